# @package _global_
# EEG alone, and with EOG and EMG. Add dataset=picu for the other cohort.
defaults:
  - override /dataset: psg
  - override /scheme: three
  - override /model: cnn_lstm
  - override /recipe: thesis

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset.eog: false,true
      dataset.emg: false,true

published:
  source: Jager 2025, Tables 6 and 15
  cohorts:
    psg: {subjects: 120}
    picu: {subjects: 28}
  by: [dataset.name, scheme.name, dataset.eog, dataset.emg, variant]
  scores: [accuracy, macro_f1]
  macro_f1: all_classes
  rows:
    - [psg, three, false, false, cnn, 0.713, 0.692]
    - [psg, three, true, false, cnn, 0.720, 0.684]
    - [psg, three, true, true, cnn, 0.711, 0.679]
    - [picu, three, false, false, cnn, 0.591, 0.459]
    - [picu, three, true, true, cnn, 0.632, 0.501]
