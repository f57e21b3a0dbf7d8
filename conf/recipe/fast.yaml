# The default recipe with a short schedule that has a ceiling. With model=compact, it suits many folds on a CPU.
defaults:
  - default
  - _self_

name: fast
cnn:
  passes: 2
  max_steps: 1500
lstm:
  passes: 1
  min_steps: 50
  max_steps: 200
