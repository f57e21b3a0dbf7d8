kind: kfold
k: 5
validation: 0.15  # share of the training subjects
