# Boosted trees on heart rate variability (Meester 2023).
name: heart_xgboost
kind: classical
classifier: xgboost
parameters:
  n_estimators: 100
  learning_rate: 0.1
  max_depth: 5
  min_child_weight: 3.0
  subsample: 0.8
  colsample_bytree: 0.8
features: [heart]  # any of eeg (or eeg_relative, which ignores gain and filters), heart, ptt
age: false  # add the age group
context: 0  # earlier epochs averaged into further features
balance: 1.0  # 0: the stages' own shares; 1: all weigh the same
sample: 50000  # most training epochs; null for all
pca: 0.99  # share of the variance to keep
mrmr: null  # features to keep
forward_selection: false
search: 0.25  # share of the grid to try
objective: auroc  # of selection and search: accuracy, kappa or auroc
learning_curve: false
