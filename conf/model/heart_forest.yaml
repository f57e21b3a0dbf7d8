# A random forest on heart rate variability (Meester 2023).
name: heart_forest
kind: classical
classifier: random_forest
parameters:
  n_estimators: 120
  max_depth: 8
  min_samples_split: 2
features: [heart]  # any of eeg (or eeg_relative, which ignores gain and filters), heart, ptt
age: false  # add the age group
context: 0  # earlier epochs averaged into further features
balance: 1.0  # 0: the stages' own shares; 1: all weigh the same
sample: 30000  # most training epochs; null for all
pca: 0.99  # share of the variance to keep
mrmr: null  # features to keep
forward_selection: false
search: 0.5  # share of the grid to try
objective: auroc  # of selection and search: accuracy, kappa or auroc
learning_curve: false
