# A log-spectrogram encoder for laptops, with the same LSTM and HMMs.
name: compact
kind: network
encoder: compact
components: 50
recipe: ${recipe}
