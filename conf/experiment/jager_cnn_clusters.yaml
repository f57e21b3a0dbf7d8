# @package _global_
# For `sleepnet cluster`: the same on the features of a trained CNN, given as model_file.
defaults:
  - jager_clusters
  - _self_

model_file: ???

published:
  source: Jager 2025, Tables 8 and 10
  cohorts:
    sleep_edf: {subjects: 20, recordings: 39}
    psg: {subjects: 120}
    picu: {subjects: 28}
  by: [dataset.name, states]
  scores: [accuracy, macro_f1, all_states_used]
  rows:
    - [sleep_edf, 3, 0.586, 0.527, 0.950]
    - [sleep_edf, 4, 0.717, 0.651, null]
    - [sleep_edf, 5, 0.780, 0.716, null]
    - [sleep_edf, 6, 0.767, 0.712, null]
    - [sleep_edf, 7, 0.769, 0.701, null]
    - [sleep_edf, 8, 0.783, 0.718, null]
    - [sleep_edf, 9, 0.779, 0.730, null]
    - [sleep_edf, 10, 0.781, 0.736, null]
    - [psg, 3, 0.546, 0.517, 1.000]
    - [psg, 4, 0.440, 0.355, null]
    - [psg, 5, 0.607, 0.520, null]
    - [psg, 6, 0.632, 0.605, null]
    - [psg, 7, 0.678, 0.617, null]
    - [psg, 8, 0.681, 0.638, null]
    - [psg, 9, 0.701, 0.655, null]
    - [psg, 10, 0.646, 0.565, null]
    - [picu, 3, 0.502, 0.370, 0.640]
    - [picu, 4, 0.539, 0.363, null]
    - [picu, 5, 0.562, 0.392, null]
    - [picu, 6, 0.556, 0.380, null]
    - [picu, 7, 0.577, 0.401, null]
    - [picu, 8, 0.542, 0.394, null]
    - [picu, 9, 0.561, 0.394, null]
    - [picu, 10, 0.558, 0.395, null]
