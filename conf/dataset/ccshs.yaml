# The Cleveland Children's Sleep and Health Study: 16 to 19 years. Give the download as root.
defaults:
  - psg
  - _self_

name: ccshs
eeg: C4-M1
