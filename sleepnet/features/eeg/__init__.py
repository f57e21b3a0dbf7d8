"""Features of EEG, EOG and EMG epochs."""

from sleepnet.features.eeg.relative import relative_features
from sleepnet.features.eeg.table import epoch_features

__all__ = ["epoch_features", "relative_features"]
