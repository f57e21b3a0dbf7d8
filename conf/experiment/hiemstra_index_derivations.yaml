# @package _global_
# The two chosen ratios, on each lead and derivation.
defaults:
  - override /dataset: psg
  - override /scheme: depth_three
  - override /model: index

dataset:
  drop_artefacts: true
model:
  smoothing: 1

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scheme: depth_three,depth_four
      dataset.eeg: F3,C3,O1,A1,F3-C3,F3-C4,F3-O2,F3-A2,C3-C4,C3-O2,C3-A2,O1-O2,O1-A2
      model.ratio: gamma_delta,gamma_theta_delta

published:
  source: Hiemstra 2021, Table S11
  cohorts:
    psg: {subjects: 120}
  by: [scheme.name, dataset.eeg, model.ratio]
  scores: [accuracy]
  rows:
    - [depth_three, F3, gamma_delta, 0.70]
    - [depth_four, F3, gamma_delta, 0.54]
    - [depth_three, F3, gamma_theta_delta, 0.70]
    - [depth_four, F3, gamma_theta_delta, 0.53]
    - [depth_three, C3, gamma_delta, 0.70]
    - [depth_four, C3, gamma_delta, 0.52]
    - [depth_three, C3, gamma_theta_delta, 0.69]
    - [depth_four, C3, gamma_theta_delta, 0.52]
    - [depth_three, O1, gamma_delta, 0.68]
    - [depth_four, O1, gamma_delta, 0.47]
    - [depth_three, O1, gamma_theta_delta, 0.68]
    - [depth_four, O1, gamma_theta_delta, 0.47]
    - [depth_three, A1, gamma_delta, 0.69]
    - [depth_four, A1, gamma_delta, 0.51]
    - [depth_three, A1, gamma_theta_delta, 0.68]
    - [depth_four, A1, gamma_theta_delta, 0.50]
    - [depth_three, F3-C3, gamma_delta, 0.70]
    - [depth_four, F3-C3, gamma_delta, 0.52]
    - [depth_three, F3-C3, gamma_theta_delta, 0.70]
    - [depth_four, F3-C3, gamma_theta_delta, 0.52]
    - [depth_three, F3-C4, gamma_delta, 0.71]
    - [depth_four, F3-C4, gamma_delta, 0.53]
    - [depth_three, F3-C4, gamma_theta_delta, 0.71]
    - [depth_four, F3-C4, gamma_theta_delta, 0.52]
    - [depth_three, F3-O2, gamma_delta, 0.71]
    - [depth_four, F3-O2, gamma_delta, 0.51]
    - [depth_three, F3-O2, gamma_theta_delta, 0.71]
    - [depth_four, F3-O2, gamma_theta_delta, 0.51]
    - [depth_three, F3-A2, gamma_delta, 0.70]
    - [depth_four, F3-A2, gamma_delta, 0.49]
    - [depth_three, F3-A2, gamma_theta_delta, 0.70]
    - [depth_four, F3-A2, gamma_theta_delta, 0.50]
    - [depth_three, C3-C4, gamma_delta, 0.69]
    - [depth_four, C3-C4, gamma_delta, 0.51]
    - [depth_three, C3-C4, gamma_theta_delta, 0.69]
    - [depth_four, C3-C4, gamma_theta_delta, 0.51]
    - [depth_three, C3-O2, gamma_delta, 0.68]
    - [depth_four, C3-O2, gamma_delta, 0.47]
    - [depth_three, C3-O2, gamma_theta_delta, 0.69]
    - [depth_four, C3-O2, gamma_theta_delta, 0.47]
    - [depth_three, C3-A2, gamma_delta, 0.70]
    - [depth_four, C3-A2, gamma_delta, 0.49]
    - [depth_three, C3-A2, gamma_theta_delta, 0.70]
    - [depth_four, C3-A2, gamma_theta_delta, 0.49]
    - [depth_three, O1-O2, gamma_delta, 0.66]
    - [depth_four, O1-O2, gamma_delta, 0.40]
    - [depth_three, O1-O2, gamma_theta_delta, 0.66]
    - [depth_four, O1-O2, gamma_theta_delta, 0.40]
    - [depth_three, O1-A2, gamma_delta, 0.66]
    - [depth_four, O1-A2, gamma_delta, 0.44]
    - [depth_three, O1-A2, gamma_theta_delta, 0.67]
    - [depth_four, O1-A2, gamma_theta_delta, 0.46]
