# @package _global_
# Five classes, on the 92 children of the PSG cohort whose NREM was scored by depth.
# Leave the others out with dataset.exclude=[SUBJECT,...].
defaults:
  - override /dataset: psg
  - override /scheme: five
  - override /model: cnn_lstm
  - override /recipe: thesis

published:
  source: Jager 2025, Table 3
  cohorts:
    psg: {subjects: 92}
  by: [scheme.name, variant]
  scores: [accuracy, macro_f1, kappa, auroc]
  macro_f1: all_classes
  rows:
    - [five, cnn, 0.622, 0.574, 0.520, 0.876]
    - [five, lstm, 0.660, 0.565, 0.561, 0.888]
    - [five, hmm_s, 0.640, 0.578, 0.538, 0.852]
    - [five, hmm_f, 0.617, 0.566, 0.512, 0.865]
