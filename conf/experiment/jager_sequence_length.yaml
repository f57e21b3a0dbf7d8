# @package _global_
# How many epochs the LSTM sees at a time. The jobs share each fold's CNN.
# As in the study, the batch shrinks as the sequences grow; the usual 10 sequences of 20 make 200 epochs.
defaults:
  - override /dataset: psg
  - override /scheme: three
  - override /model: cnn_lstm
  - override /recipe: thesis

recipe:
  lstm:
    batch: ${sequences_in:200,${recipe.sequence_length}}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      recipe.sequence_length: 5,10,20,60,120,240

published:
  source: Jager 2025, Table 16
  cohorts:
    psg: {subjects: 120}
  by: [scheme.name, model.recipe.sequence_length, variant]
  scores: [accuracy, macro_f1]
  macro_f1: all_classes
  rows:
    - [three, 5, lstm, 0.759, 0.721]
    - [three, 10, lstm, 0.763, 0.726]
    - [three, 20, lstm, 0.774, 0.735]
    - [three, 60, lstm, 0.768, 0.730]
    - [three, 120, lstm, 0.780, 0.740]
    - [three, 240, lstm, 0.761, 0.725]
