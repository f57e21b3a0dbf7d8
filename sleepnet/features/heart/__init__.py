"""Features of heartbeats."""

from sleepnet.features.heart.table import HeartFeatures, check_bands, heart_features

__all__ = ["HeartFeatures", "check_bands", "heart_features"]
