# Several devices of one machine share each batch. Over several machines, sweep the folds instead.
defaults:
  - auto
  - _self_

devices: 2
