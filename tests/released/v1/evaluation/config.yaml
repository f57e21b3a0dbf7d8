out: evaluation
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
model_file: models/lda.sleepnet
