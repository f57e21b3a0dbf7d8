# Several devices of one machine share each batch. Over several machines, sweep the folds instead.
defaults:
  - auto
  - _self_

devices: 2
sync_batchnorm: null  # true: batch norm sees the whole batch, not one device's part, at some cost in speed
