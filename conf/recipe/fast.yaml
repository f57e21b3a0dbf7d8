# The default recipe with a ceiling on its steps, so that a fold's time hardly grows with the cohort.
defaults:
  - default
  - _self_

name: fast
cnn:
  max_steps: 1500
lstm:
  max_steps: 300
