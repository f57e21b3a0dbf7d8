# @package _global_
# For `sleepnet cluster`: the same on the features of a trained CNN, given as model_file.
defaults:
  - jager_clusters
  - _self_

model_file: ???

published:
  source: Jager 2025, Tables 10 and 27 to 29
  cohorts:
    sleep_edf: {subjects: 20, recordings: 39}
    psg: {subjects: 120}
    picu: {subjects: 28}
  by: [dataset.name, states]
  scores: [accuracy, macro_f1, all_states_used]
  rows:
    - [sleep_edf, 3, 0.586, 0.527, 0.950]
    - [sleep_edf, 4, 0.717, 0.651, 0.875]
    - [sleep_edf, 5, 0.780, 0.716, 0.815]
    - [sleep_edf, 6, 0.767, 0.712, 0.780]
    - [sleep_edf, 7, 0.769, 0.701, 0.705]
    - [sleep_edf, 8, 0.783, 0.718, 0.445]
    - [sleep_edf, 9, 0.779, 0.730, 0.320]
    - [sleep_edf, 10, 0.781, 0.736, 0.155]
    - [psg, 3, 0.546, 0.517, 1.000]
    - [psg, 4, 0.440, 0.355, 1.000]
    - [psg, 5, 0.607, 0.520, 0.960]
    - [psg, 6, 0.632, 0.605, 0.800]
    - [psg, 7, 0.678, 0.617, 0.720]
    - [psg, 8, 0.681, 0.638, 0.620]
    - [psg, 9, 0.701, 0.655, 0.620]
    - [psg, 10, 0.646, 0.565, 0.200]
    - [picu, 3, 0.502, 0.370, 0.640]
    - [picu, 4, 0.539, 0.363, 0.280]
    - [picu, 5, 0.562, 0.392, 0.180]
    - [picu, 6, 0.556, 0.380, 0.140]
    - [picu, 7, 0.577, 0.401, 0.080]
    - [picu, 8, 0.542, 0.394, 0.000]
    - [picu, 9, 0.561, 0.394, 0.000]
    - [picu, 10, 0.558, 0.395, 0.000]
