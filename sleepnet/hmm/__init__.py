"""Hidden Markov models: counting, decoding and Baum-Welch."""
