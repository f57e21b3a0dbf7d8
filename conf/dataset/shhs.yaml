# The Sleep Heart Health Study: adults, some with two visits. Give the download as root.
defaults:
  - psg
  - _self_

name: shhs
eeg: C4-M1  # its channel EEG
