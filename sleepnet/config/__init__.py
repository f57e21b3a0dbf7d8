"""Hydra's glue: from overrides to typed settings."""
