defaults:
  - common
  - dataset: simulated
  - _self_

model_file: null
