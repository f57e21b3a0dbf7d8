# Intensive care: often one side only, or one side much cleaner than the other.
defaults:
  - psg
  - _self_

name: picu
cleaner_side: true
