"""YASA's published classifiers (Vallat and Walker 2021), run without YASA's code."""
