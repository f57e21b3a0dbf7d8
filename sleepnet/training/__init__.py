"""Fitting stagers, cross-validation and fine-tuning."""
