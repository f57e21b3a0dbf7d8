# @package _global_
# The same on critically ill children, per patient, and after fine-tuning on each one's first hours.
defaults:
  - override /dataset: picu
  - override /scheme: three
  - override /model: cnn_lstm
  - override /recipe: thesis

finetune:
  hours: [2, 4]
  method: plain
  variant: cnn

published:
  source: Jager 2025, Tables 3 and 7
  cohorts:
    picu: {subjects: 28}
  by: [scheme.name, variant, hours]
  scores: [accuracy, macro_f1, kappa, auroc]
  macro_f1: all_classes
  rows:
    - [three, cnn, null, 0.591, 0.459, 0.265, 0.693]
    - [three, lstm, null, 0.614, 0.432, 0.261, 0.671]
    - [three, hmm_s, null, 0.527, 0.391, 0.175, 0.624]
    - [three, hmm_f, null, 0.446, 0.352, 0.091, 0.592]
    - [three, cnn, 2, 0.713, 0.460, 0.313, 0.729]
    - [three, cnn, 4, 0.735, 0.512, 0.380, 0.741]
