# @package _global_
# How many principal components hmm_f gets, on Sleep-EDF-20. The jobs share each fold's CNN.
# Table 17's caption says PSG and three classes, but the text says Sleep-EDF, and at 50 components the table's
# 80.6% and 73.7% fit Table 3's five classes on Sleep-EDF (80.1%, 73.2%), not its three on PSG (67.7%, 64.9%).
defaults:
  - override /dataset: sleep_edf
  - override /scheme: five
  - override /model: cnn_lstm
  - override /recipe: thesis
  - override /folds: loso

dataset:
  subjects: 20

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.components: 10,30,50,100,200,500

published:
  source: Jager 2025, Table 17 (its caption says PSG, but the text and the figures fit Sleep-EDF)
  cohorts:
    sleep_edf: {subjects: 20, recordings: 39}
  by: [scheme.name, model.components, variant]
  scores: [accuracy, macro_f1]
  macro_f1: all_classes
  rows:
    - [five, 10, hmm_f, 0.806, 0.734]
    - [five, 30, hmm_f, 0.806, 0.737]
    - [five, 50, hmm_f, 0.806, 0.737]
    - [five, 100, hmm_f, 0.799, 0.726]
    - [five, 200, hmm_f, 0.796, 0.722]
    - [five, 500, hmm_f, 0.793, 0.703]
