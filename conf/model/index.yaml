# One ratio of EEG band powers, cut by thresholds (Hiemstra 2021).
name: index
kind: index
ratio: gamma_delta  # or gamma_theta, gamma_theta_delta, gamma_beta_theta_delta
smoothing: 3  # the median of this many epochs, up to the present one; 1 for none
thresholds: everyone  # or age_group; `finetune` fits them to one patient
objective: accuracy  # or kappa
