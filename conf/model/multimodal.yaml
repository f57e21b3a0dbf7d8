# One network for whichever signals a recording has: an encoder for each, joined by attention and an LSTM.
name: multimodal
kind: multimodal
signals: [eeg, eog, emg, ecg]  # ecg also takes a table of beats; one that no training recording has is left out
encoder: compact  # of the EEG, EOG and EMG: or cnn, or your own class
encoder_args: {}
units: 64  # of the LSTM
recipe: ${recipe}  # recipe.cnn trains each encoder
joining:  # trains the attention and the LSTM, with whole signals dropped at random
  learning_rate: 4e-3
  batch: 16
  passes: 5
  balance: 0
  max_weight: null
  patience: null
  one_cycle: true
  weight_decay: 0.05
  min_steps: 300
  max_steps: ${recipe.lstm.max_steps}
