# @package _global_
# The CNN, LSTM and HMMs on Sleep-EDF-20, which is downloaded if dataset.root is not given.
defaults:
  - override /dataset: sleep_edf
  - override /folds: loso
  - override /model: cnn_lstm
  - override /recipe: thesis

dataset:
  subjects: 20

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scheme: five,three

published:
  source: Jager 2025, Table 3
  cohorts:
    sleep_edf: {subjects: 20, recordings: 39}
  by: [scheme.name, variant]
  scores: [accuracy, macro_f1, kappa, auroc]
  macro_f1: all_classes
  rows:
    - [five, cnn, 0.802, 0.740, 0.728, 0.951]
    - [five, lstm, 0.816, 0.740, 0.745, 0.951]
    - [five, hmm_s, 0.835, 0.765, 0.771, 0.932]
    - [five, hmm_f, 0.801, 0.732, 0.727, 0.945]
    - [three, cnn, 0.883, 0.854, 0.780, 0.968]
    - [three, lstm, 0.883, 0.852, 0.779, 0.968]
    - [three, hmm_s, 0.902, 0.878, 0.817, 0.952]
    - [three, hmm_f, 0.864, 0.837, 0.756, 0.949]
