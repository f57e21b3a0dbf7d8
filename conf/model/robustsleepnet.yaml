# RobustSleepNet, trained further from its published weights. Run `sleepnet download robustsleepnet` first.
name: robustsleepnet
kind: robustsleepnet
networks: 1  # how many of the seven published networks to train; the model is their mean
schedule:
  learning_rate: 5e-4
  batch: 8  # windows of 21 epochs
  passes: 3
  balance: 0
  patience: null
  one_cycle: true
  weight_decay: 0
  min_steps: 60
  max_steps: null
