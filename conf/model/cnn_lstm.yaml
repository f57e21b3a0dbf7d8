# The dual-branch CNN, with the LSTM and the HMMs behind it.
name: cnn_lstm
kind: network
encoder: cnn  # or your own class, such as mylab.Tiny
encoder_args: {}  # its further arguments
sequence: lstm  # or bilstm, which also sees later epochs, or your own class
sequence_args: {}
components: 50
recipe: ${recipe}
