# The dual-branch CNN, with the LSTM and the HMMs behind it.
name: cnn_lstm
kind: network
encoder: cnn
components: 50
recipe: ${recipe}
