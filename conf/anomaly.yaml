defaults:
  - common
  - dataset: simulated
  - folds: kfold
  - _self_
  - experiment: null

target:
  root: null  # the cohort to judge, scored or not; null: the reference's table alone
  eeg: null  # null: as dataset.eeg
  layout: folder  # or sleep_edf
  codes: null  # as dataset.codes and dataset.column, for the target's scorings
  column: null
  unit: null  # as dataset.unit, for the target's recordings
model_file: null  # a network or a pretrained encoder, whose features replace the EEG features
components: null  # principal components to use; null: all EEG features, or 20 of an encoder's
percentile: 90  # of a stage's own distances, beyond which an epoch is anomalous
gaussians: 1  # per stage; more make a mixture
by_age: false  # a model for each age group
log_powers: false  # take the logarithm of powers, amplitudes and their ratios
smooth: 1  # epochs in a running median of the distances; odd
