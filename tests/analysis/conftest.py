import numpy as np
import pytest

from sleepnet.analysis.night_features import eeg_features
from sleepnet.core.epochs import Epochs
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.data.night import Entry, Night


@pytest.fixture(scope="session")
def night_of():
    """Make a night from features and stages, without any signal."""

    def make(name, values, stages=None, usable=None, names=None, log_powers=False, subject=None, **entry):
        count, size = values.shape
        epochs = Epochs(
            30.0 * np.arange(count),
            np.zeros(count, dtype=np.uint32),
            np.ones(count, dtype=bool) if usable is None else usable,
            {},
            values.astype(np.float32),
            names or tuple(f"feature_{number}" for number in range(size)),
        )
        scoring = Hypnogram.of(["?"] * count if stages is None else stages)
        return eeg_features(Night(Entry(name, subject or name, **entry), epochs, scoring, "C3-A2", True), log_powers)

    return make
