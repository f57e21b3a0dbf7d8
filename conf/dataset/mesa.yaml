# The Multi-Ethnic Study of Atherosclerosis: older adults. Give the download as root.
defaults:
  - psg
  - _self_

name: mesa
eeg: C4-M1  # its channel EEG3
