"""Hydra configuration, shipped as ``sleepnet.conf``."""
