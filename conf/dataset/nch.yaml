# The NCH Sleep DataBank: children from birth, referred to a sleep laboratory. Give the download as root.
defaults:
  - psg
  - _self_

name: nch
eeg: C4-M1
