# @package _global_
# Three classifiers on heart rate variability and the age group, for two to five classes, with both decision rules.
defaults:
  - override /dataset: psg
  - override /model: heart_xgboost

model:
  age: true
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
    - [two, heart_logistic, logistic, 0.74, 0.70, 0.28, 0.79]
    - [two, heart_forest, random_forest, 0.77, 0.71, 0.30, 0.80]
    - [two, heart_xgboost, xgboost_weights, 0.73, 0.72, 0.28, 0.80]
    - [three, heart_logistic, logistic, 0.62, 0.59, 0.34, 0.78]
    - [three, heart_forest, random_forest, 0.61, 0.59, 0.32, 0.78]
    - [three, heart_xgboost, xgboost_weights, 0.62, 0.61, 0.35, 0.79]
    - [four, heart_logistic, logistic, 0.47, 0.50, 0.29, 0.74]
    - [four, heart_forest, random_forest, 0.46, 0.50, 0.28, 0.74]
    - [four, heart_xgboost, xgboost_weights, 0.48, 0.51, 0.30, 0.75]
    - [five, heart_logistic, logistic, 0.43, 0.42, 0.27, 0.74]
    - [five, heart_forest, random_forest, 0.42, 0.41, 0.26, 0.73]
    - [five, heart_xgboost, xgboost_weights, 0.45, 0.41, 0.28, 0.74]
  external:
    source: Meester 2023, Table 4
    cohorts:
      picu: {subjects: 8}
    rows:
      - [two, heart_logistic, logistic, 0.51, 0.57, 0.13, null]
      - [two, heart_forest, random_forest, 0.64, 0.62, 0.23, null]
      - [two, heart_xgboost, xgboost_weights, 0.53, 0.56, 0.11, null]
      - [three, heart_logistic, logistic, 0.41, 0.43, 0.10, null]
      - [three, heart_forest, random_forest, 0.54, 0.47, 0.20, null]
      - [three, heart_xgboost, xgboost_weights, 0.46, 0.46, 0.12, null]
      - [four, heart_logistic, logistic, 0.28, 0.27, 0.06, null]
      - [four, heart_forest, random_forest, 0.30, 0.28, 0.09, null]
      - [four, heart_xgboost, xgboost_weights, 0.25, 0.27, 0.05, null]
      - [five, heart_logistic, logistic, 0.26, 0.22, 0.05, null]
      - [five, heart_forest, random_forest, 0.26, 0.22, 0.06, null]
      - [five, heart_xgboost, xgboost_weights, 0.25, 0.23, 0.05, null]
