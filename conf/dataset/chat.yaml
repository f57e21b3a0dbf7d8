# The Childhood Adenotonsillectomy Trial: children of 5 to 9 years, most with two visits. Give the download as root.
defaults:
  - psg
  - _self_

name: chat
eeg: C4-M1
