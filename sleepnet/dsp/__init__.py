"""Filtering, resampling, artefacts, beats and aEEG."""
