# The Boston Children's Hospital Sleep Corpus. Give the download as root.
defaults:
  - psg
  - _self_

name: bch
eeg: C4-M1
