# @package _global_
# The same, with pulse transit time as well.
defaults:
  - override /dataset: psg
  - override /model: heart_xgboost

model:
  age: true
  features: [heart, ptt]
decoders: [weights, youden]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scheme: two,three,four,five
      model: heart_logistic,heart_forest,heart_xgboost

published:
  source: Meester 2023, Table 3
  cohorts:
    psg: {subjects: 90}
  by: [scheme.name, model.name, variant]
  scores: [accuracy, balanced_accuracy, kappa, auroc]
  rows:
    - [two, heart_logistic, logistic, 0.76, 0.73, 0.32, 0.82]
    - [two, heart_forest, random_forest, 0.78, 0.73, 0.34, 0.82]
    - [two, heart_xgboost, xgboost_weights, 0.77, 0.76, 0.36, 0.83]
    - [three, heart_logistic, logistic, 0.62, 0.61, 0.35, 0.79]
    - [three, heart_forest, random_forest, 0.61, 0.61, 0.34, 0.78]
    - [three, heart_xgboost, xgboost_weights, 0.63, 0.62, 0.36, 0.80]
    - [four, heart_logistic, logistic, 0.48, 0.52, 0.31, 0.75]
    - [four, heart_forest, random_forest, 0.46, 0.51, 0.28, 0.74]
    - [four, heart_xgboost, xgboost_weights, 0.47, 0.52, 0.31, 0.76]
    - [five, heart_logistic, logistic, 0.44, 0.43, 0.29, 0.74]
    - [five, heart_forest, random_forest, 0.42, 0.41, 0.26, 0.73]
    - [five, heart_xgboost, xgboost_weights, 0.45, 0.42, 0.29, 0.74]
