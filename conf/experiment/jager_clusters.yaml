# @package _global_
# For `sleepnet cluster`: the unsupervised HMM on Hiemstra's features.
# Add dataset=picu, or dataset=sleep_edf folds=loso, for the other cohorts.
defaults:
  - override /dataset: psg
  - override /scheme: three

states: [3, 4, 5, 6, 7, 8, 9, 10]
detail: 3
restarts: 100
finalists: 10

hydra:
  callbacks:
    published:
      _target_: sleepnet.cli.published.BesidePublished
      study: clusters

published:
  source: Jager 2025, Table 11
  cohorts:
    sleep_edf: {subjects: 20, recordings: 39}
    psg: {subjects: 120}
    picu: {subjects: 28}
  by: [dataset.name, states]
  scores: [all_states_used]
  rows:
    - [sleep_edf, 3, 1.00]
    - [psg, 3, 1.00]
    - [picu, 3, 0.14]
