defaults:
  - common
  - dataset: simulated
  - scheme: null  # for model_file=pretrained, which has five classes otherwise
  - _self_

model_file: null  # or pretrained
