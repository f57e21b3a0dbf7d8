"""Fitted stagers and their decoders. Nothing here imports torch."""
