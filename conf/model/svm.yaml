# An RBF support vector machine on EEG features (Hiemstra 2021).
name: svm
kind: classical
classifier: svm
parameters:
  C: 1.0
  gamma: null  # null: 1 over the features' total variance
features: [eeg]  # any of eeg (or eeg_relative, which ignores gain and filters), heart, ptt
age: false  # add the age group
context: 4  # earlier epochs averaged into further features
balance: 0.0  # 0: the stages' own shares; 1: all weigh the same
sample: 8000  # most training epochs; null for all
pca: null  # share of the variance to keep
mrmr: null  # features to keep
forward_selection: false
search: 0.0  # share of the grid to try
objective: kappa  # of selection and search: accuracy, kappa or auroc
learning_curve: false
