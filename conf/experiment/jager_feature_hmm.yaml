# @package _global_
# The supervised HMM on Hiemstra's features. Add dataset=picu, or dataset=sleep_edf folds=loso, for the others.
defaults:
  - override /dataset: psg
  - override /model: feature_hmm

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scheme: three,five

published:
  source: Jager 2025, Table 30
  cohorts:
    sleep_edf: {subjects: 20, recordings: 39}
    psg: {subjects: 120}
    picu: {subjects: 28}
  by: [dataset.name, scheme.name]
  scores: [accuracy, macro_f1, kappa, auroc]
  macro_f1: all_classes
  rows:
    - [sleep_edf, three, 0.799, 0.764, 0.649, 0.924]
    - [sleep_edf, five, 0.720, 0.641, 0.618, 0.908]
    - [psg, three, 0.564, 0.540, 0.333, 0.808]
    - [picu, three, 0.525, 0.373, 0.159, 0.594]
