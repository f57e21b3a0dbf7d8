"""EEG features that depend on neither the gain nor the recorder's low-pass filter.

Each is a ratio of powers below 24 Hz: within the epoch, or to the recording's own running amplitude.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sleepnet.features.columns import Columns, Features, assemble, prefixed
from sleepnet.features.eeg.spectrum import entropy_bits, segment_powers

_SECONDS, _BATCH = 2, 48
_EDGES_HZ = (0.5, 2, 4, 6, 8, 11, 13, 16, 20, 24)
_BANDS = {f"{low:g}_{high:g}_hz".replace(".", "p"): (low, high) for low, high in pairwise(_EDGES_HZ)}
# Sleep shows in events as much as in averages: K-complexes, sawtooth waves, alpha runs, spindles and arousals.
_EVENT_BANDS = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 11), "sigma": (11, 16), "beta": (16, 24)}
_OTHER_BANDS: dict[str, dict[str, tuple[float, float]]] = {
    "eog": {"slow": (0.5, 2), "fast": (2, 8)},
    "emg": {"tone": (10, 24)},
}


def relative_features(signals: NDArray[np.float32], scales: NDArray[np.float32], kinds: Sequence[str]) -> Features:
    """The features of ``model.features=[eeg_relative]``.

    Parameters
    ----------
    signals : array (epochs, channels, 3000)
        At 100 Hz, in any unit.
    scales : array (epochs, channels)
        Each channel's running amplitude, in the same unit.
    kinds : sequence of str
        ``eeg``, ``eog`` or ``emg`` for each channel.

    Returns
    -------
    values : array (epochs, features)
        In dB, but for the entropy and the mean frequency. NaN where a value does not exist.
    names : tuple of str
    """
    batches = []
    with np.errstate(all="ignore"):
        for first in range(0, max(len(signals), 1), _BATCH):
            columns: Columns = {}
            rows = slice(first, first + _BATCH)
            for channel, kind in enumerate(kinds):
                power = segment_powers(signals[rows, channel] / scales[rows, channel, None], _SECONDS)
                found = (
                    _spectrum(power) | _events(power, _EVENT_BANDS)
                    if kind == "eeg"
                    else _events(power, _OTHER_BANDS[kind])
                )
                columns |= prefixed(f"{kind}_relative", found)
            batches.append(columns)
    return assemble(batches)


def _band(power: NDArray[np.float32], low: float, high: float) -> NDArray[np.float32]:
    return np.asarray(power[..., round(low * _SECONDS) : round(high * _SECONDS)].sum(axis=-1))


def _spectrum(power: NDArray[np.float32]) -> Columns:
    first, stop = round(_EDGES_HZ[0] * _SECONDS), round(_EDGES_HZ[-1] * _SECONDS)
    mean = power.mean(axis=1)
    total = _band(mean, _EDGES_HZ[0], _EDGES_HZ[-1])
    shares = (mean[:, first:stop] / total[:, None]).astype(np.float64)
    columns = {f"{name}_share_db": 10 * np.log10(_band(mean, *band) / total) for name, band in _BANDS.items()}
    return columns | {
        "total_db": 10 * np.log10(total),
        "mean_frequency_hz": (shares * np.arange(first, stop)).sum(axis=1) / _SECONDS,
        "spectral_entropy": entropy_bits(shares) / np.log2(stop - first),
    }


def _events(power: NDArray[np.float32], bands: Mapping[str, tuple[float, float]]) -> Columns:
    """Each band's usual level over the 2 s segments, and how far it rises above and falls below that."""
    columns: Columns = {}
    for name, band in bands.items():
        levels = np.sort(10 * np.log10(_band(power, *band)), axis=1)
        median = levels[:, levels.shape[1] // 2]
        columns[f"{name}_median_db"] = median
        columns[f"{name}_rise_db"] = levels[:, -2] - median
        columns[f"{name}_fall_db"] = median - levels[:, 3]
    return columns
