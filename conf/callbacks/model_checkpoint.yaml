# Also keeps each phase's best pass as a Lightning checkpoint, beside its logs.
model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: validation/loss
