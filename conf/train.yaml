defaults:
  - common
  - dataset: simulated
  - scheme: five
  - folds: kfold
  - model: cnn_lstm
  - recipe: default
  - loss: default
  - optimizer: default
  - augmentation: default
  - callbacks: default
  - logger: tensorboard
  - trainer: auto
  - _self_
  - experiment: null

fold: null  # train only this fold, counted from 0
decoders: []  # any of argmax, youden, weights and hmm; the first becomes the default variant
init: null  # a model file to start a network from
prior: null  # pretrained or ensemble: blend the model's evidence with that published model's
covariates: []  # what the model is told besides the signals: age_years, columns of the manifest, and events such as a drug
events: null  # the event table for those; null is events.csv in the cohort's folder
finetune:  # also score each test recording after fine-tuning on it
  hours: []  # on its first hours, such as [2,4]
  epochs: []  # on so many epochs spread over it, such as [40,120]; and on those of the subject's previous recording
  method: default  # or thesis, or no_labels
  variant: null  # the variant to score, before and after; null is the default one
  steps: null  # this and the next two replace the method's own schedule for a network
  batch: null
  learning_rate: null
published: null  # set by an experiment: the paper's figures
