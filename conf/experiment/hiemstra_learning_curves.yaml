# @package _global_
# Seven classifiers against the number of training epochs. The curves are in each run's report.
defaults:
  - override /dataset: psg
  - override /scheme: depth_three
  - override /model: xgboost

dataset:
  drop_artefacts: true
  eog: true
  emg: true
  eeg: C3-C4
model:
  age: true
  context: 0
  mrmr: 20
  objective: accuracy
  learning_curve: true

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: decision_tree,logistic,lda,knn,svm,random_forest,xgboost
