# @package _global_
# The index's thresholds for everyone, per age group and per patient. A patient's own come from their
# first hours here, and from the whole recording in the study, so its figures are not quoted.
defaults:
  - override /dataset: psg
  - override /scheme: depth_three
  - override /model: index

dataset:
  drop_artefacts: true
model:
  smoothing: 1
finetune:
  hours: [4]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.thresholds: everyone,age_group
