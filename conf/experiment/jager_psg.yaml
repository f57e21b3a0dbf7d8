# @package _global_
# The CNN, LSTM and HMMs on children who are not critically ill, with results per age group.
defaults:
  - override /dataset: psg
  - override /scheme: three
  - override /model: cnn_lstm
  - override /recipe: thesis

published:
  source: Jager 2025, Tables 3 and 5
  cohorts:
    psg: {subjects: 120}
  by: [scheme.name, variant, age_group]
  scores: [accuracy, macro_f1, kappa, auroc]
  macro_f1: all_classes
  rows:
    - [three, cnn, null, 0.713, 0.692, 0.542, 0.894]
    - [three, lstm, null, 0.774, 0.735, 0.614, 0.911]
    - [three, hmm_s, null, 0.731, 0.688, 0.547, 0.856]
    - [three, hmm_f, null, 0.677, 0.649, 0.490, 0.863]
    - [three, cnn, 0-2 months, 0.607, 0.593, null, null]
    - [three, cnn, 2-6 months, 0.670, 0.632, null, null]
    - [three, cnn, 6-12 months, 0.753, 0.730, null, null]
    - [three, cnn, 1-3 years, 0.774, 0.732, null, null]
    - [three, cnn, 3-5 years, 0.783, 0.684, null, null]
    - [three, cnn, 5-9 years, 0.776, 0.682, null, null]
    - [three, cnn, 9-13 years, 0.709, 0.631, null, null]
    - [three, cnn, 13-18 years, 0.706, 0.638, null, null]
