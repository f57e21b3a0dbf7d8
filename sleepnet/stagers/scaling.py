"""Picking features by name, and bringing them to one scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sleepnet.core.epochs import Epochs
from sleepnet.core.errors import InputError
from sleepnet.hmm.chain import Floats

SIGNALS = {
    "eeg": "an EEG",
    "eog": "an EOG",
    "emg": "an EMG",
    "heart": "an ECG or beat times",
    "ptt": "pulse transit time",
}
_KNEE = 4.0  # standard deviations, beyond which values grow only logarithmically


def signal_of(feature: str) -> str:
    """Give the key of `SIGNALS` for the signal that a feature comes from."""
    return feature.partition("_")[0]


def named_features(epochs: Epochs, names: Sequence[str]) -> Floats:
    """Pick features by name, as (epochs, names). Raise `InputError` if the epochs lack one."""
    if missing := sorted(set(names) - set(epochs.feature_names), key=names.index):
        raise InputError(
            f"The model needs {SIGNALS.get(signal_of(missing[0]), 'another signal')} for its feature '{missing[0]}', "
            "which this recording does not give. Use a recording that has it, or a model trained without it."
        )
    return epochs.columns(names).astype(np.float64)


def compressed(standard: Floats) -> Floats:
    """Pull in wild standard scores, and put the training mean where there is none."""
    return _KNEE * np.arcsinh(np.nan_to_num(standard, nan=0.0, posinf=0.0, neginf=0.0) / _KNEE)


@dataclass(frozen=True, eq=False)
class Scaling:
    """Turns features into standard scores."""

    floor: Floats  # positive for a feature whose logarithm is taken: the least value that counts
    centre: Floats
    spread: Floats

    @classmethod
    def fitted(cls, features: Floats) -> Scaling:
        """Fit to (epochs, features). A feature is taken by its logarithm where that makes it less skewed."""
        rows = []
        for column in features.T:
            values, floor = column[np.isfinite(column)], 0.0
            if len(values) and values.min() >= 0 and (values > 0).mean() > 0.9:
                least = float(np.percentile(values[values > 0], 1)) / 1000
                logs = np.log(np.maximum(values, least))
                if _skew(logs) < _skew(values):
                    values, floor = logs, least
            values = _trimmed(values) if len(values) else np.zeros(1)
            rows.append((floor, values.mean(), values.std() or 1.0))
        return cls(*np.array(rows).T)

    def standard(self, features: Floats) -> Floats:
        """Standard scores; NaN stays NaN."""
        values, logged = features.copy(), self.floor > 0
        values[:, logged] = np.log(np.maximum(features[:, logged], self.floor[logged]))
        return (values - self.centre) / self.spread


def _trimmed(values: Floats) -> Floats:
    low, high = np.percentile(values, [0.5, 99.5])
    return np.clip(values, low, high) if high > low else values


def _skew(values: Floats) -> float:
    values = _trimmed(values)
    return abs(float(np.mean(((values - values.mean()) / (values.std() or 1.0)) ** 3)))
