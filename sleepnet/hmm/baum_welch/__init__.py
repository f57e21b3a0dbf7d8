"""Batched Baum-Welch for Gaussian HMMs."""
