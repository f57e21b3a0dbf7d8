# @package _global_
# EEG, EOG and EMG on the PICU cohort, less the patients in dataset.exclude. experiments/jager_refit.py fills that in
# with those whose macro-F1 was under 0.35. They are chosen by their test scores, so the result flatters.
defaults:
  - override /dataset: picu
  - override /scheme: three
  - override /model: cnn_lstm
  - override /recipe: thesis

dataset:
  eog: true
  emg: true

published:
  source: Jager 2025, Table 6
  cohorts:
    picu: {subjects: 21}
  by: [scheme.name, variant]
  scores: [accuracy, macro_f1, kappa, auroc]
  macro_f1: all_classes
  rows:
    - [three, cnn, 0.670, 0.531, 0.417, 0.763]
