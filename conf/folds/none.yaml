# One model on everybody, with no test subjects: the one to export.
kind: none
validation: 0.15
