"""The model file, staging and live staging."""
