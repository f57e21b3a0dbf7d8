# Leave one subject out.
kind: loso
validation: 0.15
