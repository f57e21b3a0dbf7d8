# A short, fixed schedule with augmentation. It does not stop early, so it needs few validation subjects.
name: default
cnn:
  learning_rate: 2e-3
  batch: 64
  passes: 5
  balance: 1
  patience: null
  one_cycle: true
  weight_decay: 0.05
  min_steps: 300
  max_steps: 10000
lstm:
  learning_rate: 1e-3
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
