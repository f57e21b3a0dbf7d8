# Several cohorts as one, read with the same settings. Results are also grouped by cohort.
defaults:
  - psg
  - _self_

name: several
eeg: C4-M1
roots:  # the folder of each cohort to use; add your own as +dataset.roots.ward=DIR
  nch: null
  chat: null
  ccshs: null
  shhs: null
  mesa: null
  bch: null
weights:  # how many times as often each of a cohort's epochs is drawn in training
  nch: 1
  chat: 1
  ccshs: 1
  shhs: 1
  mesa: 1
  bch: 1
