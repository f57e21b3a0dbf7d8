# A few passes with augmentation, so the schedule grows with the cohort.
# It does not stop early, so it needs few validation subjects.
name: default
cnn:
  learning_rate: 2e-3
  batch: 64
  passes: 5
  balance: 1
  max_weight: 20
  patience: null
  one_cycle: true
  weight_decay: 0.05
  min_steps: 300
  max_steps: null
lstm:
  learning_rate: 1e-3
  batch: 16
  passes: 3
  balance: 1
  max_weight: 20
  patience: null
  one_cycle: true
  weight_decay: 0.05
  min_steps: 120
  max_steps: null
augmentation:
  shift_seconds: 15
  gain: 1.4
  polarity: true
  noise: 0
  stretch: 0.15
  equaliser_db: 3
  low_pass: 0.5
  line_noise: 0.25
sequence_length: 32
lstm_units: 128
lstm_residual: true
carry_state: true
scale_amplitude: true
first_layer_l2: 0
simulated_share: 0.5  # the most; it fades to nothing as real subjects cover every stage
absent_stage_offset: 0  # has no effect
remeasure_batch_norm: true  # after the encoder's training, without dropout
freeze_encoder: false  # with init=, train only the classifiers
joint: false  # at the end, train the encoder and the sequence head together, as joint_phase says
joint_phase:
  learning_rate: 2e-4
  batch: 4
  passes: 2
  balance: 1
  max_weight: 20
  patience: null
  one_cycle: true
  weight_decay: 0.05
  min_steps: 60
  max_steps: null
