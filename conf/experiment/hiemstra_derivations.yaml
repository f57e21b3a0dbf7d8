# @package _global_
# XGBoost on each of the study's bipolar derivations.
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
  sample: 10000

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset.eeg: F3-C3,F3-C4,F3-O2,F3-A2,C3-C4,C3-O2,C3-A2,O1-O2,O1-A2

published:
  source: Hiemstra 2021, Table S12
  cohorts:
    psg: {subjects: 120}
  by: [scheme.name, model.name, dataset.eeg]
  scores: [accuracy]
  rows:
    - [depth_three, xgboost, F3-C3, 0.79]
    - [depth_three, xgboost, F3-C4, 0.78]
    - [depth_three, xgboost, F3-O2, 0.79]
    - [depth_three, xgboost, F3-A2, 0.79]
    - [depth_three, xgboost, C3-C4, 0.77]
    - [depth_three, xgboost, C3-O2, 0.78]
    - [depth_three, xgboost, C3-A2, 0.79]
    - [depth_three, xgboost, O1-O2, 0.77]
    - [depth_three, xgboost, O1-A2, 0.79]
