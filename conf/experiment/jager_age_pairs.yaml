# @package _global_
# A model for each pair of neighbouring age groups.
# The macro-F1 for 3 to 9 years is not quoted, as it is illegible in the text that these figures come from.
defaults:
  - override /dataset: psg
  - override /scheme: three
  - override /model: cnn_lstm
  - override /recipe: thesis

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset.age_group: "[0-2 months,2-6 months],[6-12 months,1-3 years],[3-5 years,5-9 years],[9-13 years,13-18 years]"

published:
  source: Jager 2025, Table 5
  cohorts:
    psg: {subjects: 30}
  by: [scheme.name, dataset.age_group, variant]
  scores: [accuracy, macro_f1]
  macro_f1: all_classes
  rows:
    - [three, [0-2 months, 2-6 months], cnn, 0.701, 0.688]
    - [three, [6-12 months, 1-3 years], cnn, 0.602, 0.554]
    - [three, [3-5 years, 5-9 years], cnn, 0.735, null]
    - [three, [9-13 years, 13-18 years], cnn, 0.806, 0.756]
