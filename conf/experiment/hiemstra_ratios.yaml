# @package _global_
# Four ratios of band powers, on each lead and derivation.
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
      dataset.eeg: F3,C3,O1,A1,F3-C3,F3-C4,F3-O2,F3-A2,C3-C4,C3-O2,C3-A2,O1-O2,O1-A2
      model.ratio: gamma_delta,gamma_theta,gamma_beta_theta_delta,gamma_theta_delta

published:
  source: Hiemstra 2021, Table S10 (its scores are on the 10,000 training epochs)
  cohorts:
    psg: {subjects: 120}
  by: [scheme.name, dataset.eeg, model.ratio]
  scores: [accuracy]
  rows:
    - [depth_three, F3, gamma_delta, 0.71]
    - [depth_three, F3, gamma_theta, 0.70]
    - [depth_three, F3, gamma_beta_theta_delta, 0.66]
    - [depth_three, F3, gamma_theta_delta, 0.72]
    - [depth_three, C3, gamma_delta, 0.70]
    - [depth_three, C3, gamma_theta, 0.64]
    - [depth_three, C3, gamma_beta_theta_delta, 0.60]
    - [depth_three, C3, gamma_theta_delta, 0.69]
    - [depth_three, O1, gamma_delta, 0.68]
    - [depth_three, O1, gamma_theta, 0.60]
    - [depth_three, O1, gamma_beta_theta_delta, 0.61]
    - [depth_three, O1, gamma_theta_delta, 0.68]
    - [depth_three, A1, gamma_delta, 0.71]
    - [depth_three, A1, gamma_theta, 0.63]
    - [depth_three, A1, gamma_beta_theta_delta, 0.64]
    - [depth_three, A1, gamma_theta_delta, 0.71]
    - [depth_three, F3-C3, gamma_delta, 0.70]
    - [depth_three, F3-C3, gamma_theta, 0.66]
    - [depth_three, F3-C3, gamma_beta_theta_delta, 0.64]
    - [depth_three, F3-C3, gamma_theta_delta, 0.70]
    - [depth_three, F3-C4, gamma_delta, 0.70]
    - [depth_three, F3-C4, gamma_theta, 0.68]
    - [depth_three, F3-C4, gamma_beta_theta_delta, 0.66]
    - [depth_three, F3-C4, gamma_theta_delta, 0.71]
    - [depth_three, F3-O2, gamma_delta, 0.71]
    - [depth_three, F3-O2, gamma_theta, 0.66]
    - [depth_three, F3-O2, gamma_beta_theta_delta, 0.66]
    - [depth_three, F3-O2, gamma_theta_delta, 0.71]
    - [depth_three, F3-A2, gamma_delta, 0.71]
    - [depth_three, F3-A2, gamma_theta, 0.65]
    - [depth_three, F3-A2, gamma_beta_theta_delta, 0.68]
    - [depth_three, F3-A2, gamma_theta_delta, 0.71]
    - [depth_three, C3-C4, gamma_delta, 0.67]
    - [depth_three, C3-C4, gamma_theta, 0.63]
    - [depth_three, C3-C4, gamma_beta_theta_delta, 0.63]
    - [depth_three, C3-C4, gamma_theta_delta, 0.66]
    - [depth_three, C3-O2, gamma_delta, 0.68]
    - [depth_three, C3-O2, gamma_theta, 0.61]
    - [depth_three, C3-O2, gamma_beta_theta_delta, 0.63]
    - [depth_three, C3-O2, gamma_theta_delta, 0.68]
    - [depth_three, C3-A2, gamma_delta, 0.70]
    - [depth_three, C3-A2, gamma_theta, 0.61]
    - [depth_three, C3-A2, gamma_beta_theta_delta, 0.65]
    - [depth_three, C3-A2, gamma_theta_delta, 0.69]
    - [depth_three, O1-O2, gamma_delta, 0.64]
    - [depth_three, O1-O2, gamma_theta, 0.59]
    - [depth_three, O1-O2, gamma_beta_theta_delta, 0.62]
    - [depth_three, O1-O2, gamma_theta_delta, 0.64]
    - [depth_three, O1-A2, gamma_delta, 0.68]
    - [depth_three, O1-A2, gamma_theta, 0.62]
    - [depth_three, O1-A2, gamma_beta_theta_delta, 0.65]
    - [depth_three, O1-A2, gamma_theta_delta, 0.67]
