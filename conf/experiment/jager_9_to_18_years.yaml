# @package _global_
# The CNN, LSTM and HMMs on the two oldest age groups of the PSG cohort.
defaults:
  - override /dataset: psg
  - override /scheme: three
  - override /model: cnn_lstm
  - override /recipe: thesis

dataset:
  age_group: [9-13 years, 13-18 years]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scheme: three,five

published:
  source: Jager 2025, Table 3
  cohorts:
    psg: {subjects: 30}
  by: [scheme.name, variant]
  scores: [accuracy, macro_f1, kappa, auroc]
  macro_f1: all_classes
  rows:
    - [three, cnn, 0.806, 0.756, 0.657, 0.933]
    - [three, lstm, 0.784, 0.716, 0.596, 0.916]
    - [three, hmm_s, 0.792, 0.738, 0.632, 0.894]
    - [three, hmm_f, 0.724, 0.664, 0.537, 0.887]
    - [five, cnn, 0.674, 0.624, 0.586, 0.907]
    - [five, lstm, 0.649, 0.558, 0.546, 0.885]
    - [five, hmm_s, 0.647, 0.587, 0.551, 0.869]
    - [five, hmm_f, 0.593, 0.553, 0.487, 0.869]
