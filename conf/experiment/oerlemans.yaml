# @package _global_
# For `sleepnet anomaly`: how often each stage's Gaussian rejects the epochs of each scored stage.
# Add target.root=DIR to judge a second cohort.
defaults:
  - override /dataset: psg

dataset:
  drop_artefacts: true
  eeg: C3-A2

hydra:
  callbacks:
    published:
      _target_: sleepnet.cli.published.BesidePublished
      study: anomalies

published:
  source: Oerlemans 2024, Table 6.1
  cohorts:
    psg: {subjects: 120}
  by: [gaussian]
  scores: [W, N1, N2, N3, REM, NREM]
  rows:
    - [W, 0.105, 0.086, 0.084, 0.038, 0.052, 0.030]
    - [N1, 0.885, 0.082, 0.783, 0.757, 0.468, 0.130]
    - [N2, 0.577, 0.282, 0.086, 0.388, 0.097, 0.177]
    - [N3, 0.683, 0.417, 0.238, 0.110, 0.191, 0.106]
    - [REM, 0.708, 0.413, 0.495, 0.717, 0.116, 0.184]
