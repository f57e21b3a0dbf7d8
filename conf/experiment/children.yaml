# @package _global_
# A children's model: RobustSleepNet, trained further on NCH and CHAT, and tested on CCSHS by age group.
# Run `sleepnet download robustsleepnet` first.
# Give the three downloads: dataset.roots.nch=DIR dataset.roots.chat=DIR dataset.roots.ccshs=DIR
defaults:
  - override /dataset: several
  - override /scheme: five
  - override /model: robustsleepnet
  - override /folds: cohorts

dataset:
  skip_unreadable: true  # among thousands of nights, a few lack a lead or a scoring that fits

folds:
  test: [ccshs]
  validation: 0.05
