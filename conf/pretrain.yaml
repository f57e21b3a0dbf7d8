defaults:
  - common
  - dataset: simulated
  - model: compact
  - recipe: default  # for its augmentation, scale_amplitude and remeasure_batch_norm
  - optimizer: default
  - augmentation: default
  - callbacks: default
  - logger: tensorboard
  - trainer: auto
  - _self_

pretraining:
  pairs: 16  # from one recording, among which each epoch must find its partner
  reach: 2  # a pair's epochs lie at most this many epochs apart
  temperature: 0.2  # divides the cosine similarities
  schedule:
    learning_rate: 2e-3
    batch: 2  # sets of pairs, each from one recording
    passes: 5
    one_cycle: true
    weight_decay: 0.05
    min_steps: 600
    max_steps: null
