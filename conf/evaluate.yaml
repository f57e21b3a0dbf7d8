defaults:
  - common
  - dataset: simulated
  - scheme: null  # for model_file=pretrained, which has five classes otherwise
  - _self_

model_file: null  # or pretrained, robustsleepnet, ensemble or usleep
events: null  # for a model that is told of exposures; null is events.csv in the cohort's folder
