# @package _global_
# A model for each age group. The study joined them in pairs, as jager_age_pairs does.
defaults:
  - override /dataset: psg
  - override /scheme: three
  - override /model: cnn_lstm
  - override /recipe: thesis

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset.age_group: 0-2 months,2-6 months,6-12 months,1-3 years,3-5 years,5-9 years,9-13 years,13-18 years
