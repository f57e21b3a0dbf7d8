# Stops a phase and keeps its last weights. To keep the best ones, set recipe.cnn.patience instead.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: validation/loss
  patience: 3
  strict: false  # a fold without validation subjects trains to its end
