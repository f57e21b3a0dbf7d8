defaults:
  - common
  - dataset: simulated
  - scheme: three
  - folds: kfold
  - _self_
  - experiment: null

model_file: null  # a network or a pretrained encoder, whose features replace the EEG features
states: [3, 4, 5, 6, 7, 8, 9, 10]  # or one number
detail: null  # the number of states that gets likelihood references and plots; null: the nearest to 5
components: null  # null: 20 of the EEG features, or 50 of a CNN's
restarts: 10  # the study used 100
finalists: 5  # the best of this many groups of restarts are compared; the study used 10
iterations: 50  # of Baum-Welch, at most
per_patient: false  # standardise the features within each subject
log_powers: false  # take the logarithm of powers, amplitudes and their ratios
