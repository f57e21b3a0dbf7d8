# As published in Jager 2025.
name: thesis
cnn:
  learning_rate: 1e-4
  batch: 100
  passes: 100
  balance: 1
  max_weight: null
  patience: 20
  one_cycle: false
  weight_decay: 0
  min_steps: 0
  max_steps: null
lstm:
  learning_rate: 1e-5
  batch: 10
  passes: 100
  balance: 0
  max_weight: null
  patience: 20
  one_cycle: false
  weight_decay: 0
  min_steps: 0
  max_steps: null
augmentation:
  shift_seconds: 0
  gain: 1
  polarity: false
  noise: 0
  stretch: 0
  equaliser_db: 0
  low_pass: 0
  line_noise: 0
sequence_length: 20
lstm_units: 512
lstm_residual: false
carry_state: false
scale_amplitude: false
first_layer_l2: 1e-3
simulated_share: 0
absent_stage_offset: 0  # has no effect
remeasure_batch_norm: false
freeze_encoder: false  # with init=, train only the classifiers
joint: false  # at the end, train the encoder and the sequence head together, as joint_phase says
joint_phase:
  learning_rate: 2e-4
  batch: 4
  passes: 2
  balance: 0
  max_weight: null
  patience: null
  one_cycle: true
  weight_decay: 0
  min_steps: 60
  max_steps: null
