defaults:
  - common
  - dataset: simulated
  - scheme: five  # for the table of stages; the store serves every scheme
  - model: cnn_lstm  # decides which features are stored
  - recipe: default
  - _self_

prior: null  # pretrained or ensemble: also store what train reads with that prior
