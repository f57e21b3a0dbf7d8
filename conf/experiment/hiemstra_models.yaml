# @package _global_
# Three classifiers after mRMR, forward selection and a random search, with feature importances.
defaults:
  - override /dataset: psg
  - override /scheme: depth_three
  - override /model: xgboost

dataset:
  drop_artefacts: true
  eog: true
  emg: true
model:
  age: true
  context: 0
  mrmr: 20
  objective: accuracy
  forward_selection: true
  search: 0.1

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scheme: depth_three,depth_four
      model: decision_tree,svm,xgboost

published:
  source: Hiemstra 2021, Table S13
  cohorts:
    psg: {subjects: 120}
  by: [scheme.name, model.name]
  scores: [accuracy, auroc, kappa]
  rows:
    - [depth_three, decision_tree, 0.74, 0.78, 0.59]
    - [depth_three, svm, 0.76, 0.90, 0.60]
    - [depth_three, xgboost, 0.79, 0.93, 0.66]
    - [depth_four, decision_tree, 0.68, 0.83, 0.56]
    - [depth_four, svm, 0.73, 0.92, 0.63]
    - [depth_four, xgboost, 0.75, 0.93, 0.65]
  external:
    source: Hiemstra 2021, Table S13, external validation
    cohorts:
      picu: {subjects: 10}
    rows:
      - [depth_three, decision_tree, 0.49, 0.62, 0.25]
      - [depth_three, svm, 0.54, 0.74, 0.34]
      - [depth_three, xgboost, 0.55, 0.72, 0.34]
      - [depth_four, decision_tree, 0.40, 0.60, 0.18]
      - [depth_four, svm, 0.45, 0.70, 0.25]
      - [depth_four, xgboost, 0.45, 0.68, 0.23]
