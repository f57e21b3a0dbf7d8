# Made on first use, or read from a root that `sleepnet simulate` wrote.
defaults:
  - psg
  - _self_

name: simulated
profile: adult  # or child, or picu
hours: 4
seed: 0
