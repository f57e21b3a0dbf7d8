defaults:
  - common
  - dataset: simulated
  - scheme: five
  - folds: kfold
  - model: cnn_lstm
  - recipe: default
  - trainer: auto
  - _self_
  - experiment: null

fold: null  # train only this fold, counted from 0
decoders: []  # any of argmax, youden, weights and hmm; the first becomes the default variant
finetune:
  hours: []  # such as [2,4]: also score each test recording after fine-tuning on its first hours
  method: default  # or thesis, or no_labels
published: null  # set by an experiment: the paper's figures
