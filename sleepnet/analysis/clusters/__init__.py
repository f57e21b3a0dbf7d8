"""States found without labels, by an unsupervised HMM."""
