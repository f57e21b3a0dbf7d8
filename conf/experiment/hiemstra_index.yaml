# @package _global_
# The two ratios of band powers, unsmoothed, with one set of thresholds for everyone.
defaults:
  - override /dataset: psg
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
      model.ratio: gamma_delta,gamma_theta_delta

published:
  source: Hiemstra 2021, Table S13
  cohorts:
    psg: {subjects: 120}
  by: [scheme.name, model.ratio]
  scores: [accuracy, auroc, kappa]
  rows:
    - [depth_three, gamma_delta, 0.69, 0.82, 0.50]
    - [depth_three, gamma_theta_delta, 0.70, 0.82, 0.51]
    - [depth_four, gamma_delta, 0.52, 0.79, 0.34]
    - [depth_four, gamma_theta_delta, 0.52, 0.79, 0.34]
  external:
    source: Hiemstra 2021, Table S13, external validation
    cohorts:
      picu: {subjects: 10}
    rows:
      - [depth_three, gamma_delta, 0.60, 0.78, 0.40]
      - [depth_three, gamma_theta_delta, 0.60, 0.78, 0.40]
      - [depth_four, gamma_delta, 0.55, 0.76, 0.36]
      - [depth_four, gamma_theta_delta, 0.55, 0.76, 0.35]
