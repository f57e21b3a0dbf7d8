# A log-spectrogram encoder for laptops, with the same LSTM and HMMs.
name: compact
kind: network
encoder: compact  # or your own class, such as mylab.Tiny
encoder_args: {}  # its further arguments
sequence: lstm  # or bilstm, which also sees later epochs, or your own class
sequence_args: {}
components: 50
recipe: ${recipe}
