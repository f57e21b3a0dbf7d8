"""Background pattern and sleep-wake cycling in the amplitude-integrated EEG."""
