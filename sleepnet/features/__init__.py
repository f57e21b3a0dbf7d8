"""EEG, EOG, EMG and heart features."""
