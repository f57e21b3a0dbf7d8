out: unfinished_lda
seed: 0
dataset:
  name: psg
  root: cohort
  eeg: F3-C3
  eog: false
  emg: false
  ecg: null
  ptt: null
  band:
  - 0.5
  - 48
  heart_bands:
  - 0.003
  - 0.04
  - 0.15
  - 0.4
  cleaner_side: false
  codes: null
  column: null
  subjects: null
  age_group: null
  wake_minutes: null
  skip_unreadable: false
  store: null
scheme:
  name: five
folds:
  kind: kfold
  k: 2
  validation: 0.15
model:
  name: lda
  kind: classical
  classifier: lda
  parameters:
    shrinkage: 0.01
  features:
  - eeg
  age: false
  context: 4
  balance: 0.0
  sample: 50000
  pca: null
  mrmr: null
  forward_selection: false
  search: 0.0
  objective: kappa
  learning_curve: false
recipe:
  name: default
  cnn:
    learning_rate: 0.002
    batch: 64
    passes: 5
    balance: 1
    patience: null
    one_cycle: true
    weight_decay: 0.05
    min_steps: 300
    max_steps: 10000
  lstm:
    learning_rate: 0.001
    batch: 16
    passes: 8
    balance: 1
    patience: null
    one_cycle: true
    weight_decay: 0.05
    min_steps: 120
    max_steps: 2000
  augmentation:
    shift_seconds: 15
    gain: 1.4
    polarity: true
    noise: 0.1
    stretch: 0.15
  sequence_length: 32
  lstm_units: 128
  lstm_residual: true
  carry_state: true
  scale_amplitude: true
  first_layer_l2: 0
trainer:
  accelerator: auto
  devices: 1
  precision: auto
  threads: null
  resident: null
  checkpoint_seconds: 20
fold: 0
decoders: []
finetune:
  hours: []
  method: default
published: null
