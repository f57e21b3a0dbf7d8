out: unfinished
seed: 0
dataset:
  name: psg
  root: cohort
  eeg: C3-A2
  unit: null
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
  epoch_seconds: null
  times: null
  pauses: null
  subjects: null
  age_group: null
  exclude: []
  drop_artefacts: false
  name_by_subject: false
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
  name: compact
  kind: network
  encoder: compact
  encoder_args: {}
  sequence: lstm
  sequence_args: {}
  components: 3
  recipe:
    name: default
    cnn:
      learning_rate: 0.002
      batch: 8
      passes: 5
      balance: 1
      max_weight: 20
      patience: null
      one_cycle: true
      weight_decay: 0.05
      min_steps: 300
      max_steps: 20
    lstm:
      learning_rate: 0.001
      batch: 16
      passes: 3
      balance: 1
      max_weight: 20
      patience: null
      one_cycle: true
      weight_decay: 0.05
      min_steps: 120
      max_steps: 4
    augmentation:
      shift_seconds: 15
      gain: 1.4
      polarity: true
      noise: 0.1
      stretch: 0.15
      equaliser_db: 3
      low_pass: 0.5
      line_noise: 0.25
    sequence_length: 32
    lstm_units: 2
    lstm_residual: true
    carry_state: true
    scale_amplitude: true
    first_layer_l2: 0
    simulated_share: 0.5
    absent_stage_offset: 1
    remeasure_batch_norm: true
    freeze_encoder: false
    joint: false
    joint_phase:
      learning_rate: 0.0002
      batch: 4
      passes: 2
      balance: 1
      max_weight: 20
      patience: null
      one_cycle: true
      weight_decay: 0.05
      min_steps: 60
      max_steps: null
recipe:
  name: default
  cnn:
    learning_rate: 0.002
    batch: 8
    passes: 5
    balance: 1
    max_weight: 20
    patience: null
    one_cycle: true
    weight_decay: 0.05
    min_steps: 300
    max_steps: 20
  lstm:
    learning_rate: 0.001
    batch: 16
    passes: 3
    balance: 1
    max_weight: 20
    patience: null
    one_cycle: true
    weight_decay: 0.05
    min_steps: 120
    max_steps: 4
  augmentation:
    shift_seconds: 15
    gain: 1.4
    polarity: true
    noise: 0.1
    stretch: 0.15
    equaliser_db: 3
    low_pass: 0.5
    line_noise: 0.25
  sequence_length: 32
  lstm_units: 2
  lstm_residual: true
  carry_state: true
  scale_amplitude: true
  first_layer_l2: 0
  simulated_share: 0.5
  absent_stage_offset: 1
  remeasure_batch_norm: true
  freeze_encoder: false
  joint: false
  joint_phase:
    learning_rate: 0.0002
    batch: 4
    passes: 2
    balance: 1
    max_weight: 20
    patience: null
    one_cycle: true
    weight_decay: 0.05
    min_steps: 60
    max_steps: null
loss:
  _target_: null
optimizer:
  _target_: null
augmentation:
  _target_: null
callbacks: {}
logger:
  _target_: lightning.pytorch.loggers.TensorBoardLogger
trainer:
  accelerator: auto
  devices: 1
  precision: auto
  threads: null
  resident: null
  checkpoint_seconds: 0
  gradient_clip_val: null
  accumulate_grad_batches: null
fold: null
decoders: []
init: null
prior: null
finetune:
  hours: []
  epochs: []
  method: default
  variant: null
  steps: null
  batch: null
  learning_rate: null
published: null
