"""Hiemstra's features of EEG, EOG and EMG epochs."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import RATE
from sleepnet.features.columns import Columns, Features, assemble, prefixed
from sleepnet.features.eeg.spectrum import eeg_spectral_features, entropy_bits, eog_spectral_features
from sleepnet.features.fractals import fluctuation_exponent, higuchi_dimension

BATCH = 48  # epochs whose working arrays still fit the processor's cache
AMPLITUDE_BINS = 64
DFA_BOXES = tuple(sorted({int(4 * 1.2**step) for step in range(24)}))  # 4 samples to a tenth of the epoch
WAVELET_LEVELS = ("d1", "d2", "d3", "d4", "d5", "a5")


def epoch_features(signals: NDArray[np.float32], kinds: Sequence[str]) -> Features:
    """Every feature of every epoch. A row depends on its own epoch alone.

    Parameters
    ----------
    signals : array (epochs, channels, 3000)
        µV at 100 Hz.
    kinds : sequence of str
        ``eeg``, ``eog`` or ``emg`` for each channel.

    Returns
    -------
    values : array (epochs, features)
        NaN where a value does not exist, such as a ratio of a flat epoch.
    names : tuple of str
        Each ends in its unit, if it has one.
    """
    batches = []
    with np.errstate(all="ignore"):
        for first in range(0, max(len(signals), 1), BATCH):
            columns: Columns = {}
            for channel, kind in enumerate(kinds):
                batch = np.array(signals[first : first + BATCH, channel], dtype=np.float32, order="C")
                broken = ~np.isfinite(batch).all(axis=1)
                batch[broken] = 0
                found = prefixed(kind, _FEATURES_OF[kind](batch))
                if broken.any():
                    found = {name: np.where(broken, np.nan, values) for name, values in found.items()}
                columns |= found
            batches.append(columns)
    return assemble(batches)


def _eeg_features(eeg: NDArray[np.float32]) -> Columns:
    centred = _centred(eeg)
    return _time_features(eeg, centred) | eeg_spectral_features(centred) | _wavelet_features(eeg)


def _eog_features(eog: NDArray[np.float32]) -> Columns:
    centred = _centred(eog)
    return eog_spectral_features(centred) | {"variance_uv2": _mean_square(centred)}


def _emg_features(emg: NDArray[np.float32]) -> Columns:
    return {"mean_absolute_uv": np.abs(emg).mean(axis=1), "energy_uv2": _mean_square(emg)}


_FEATURES_OF: dict[str, Callable[[NDArray[np.float32]], Columns]] = {
    "eeg": _eeg_features,
    "eog": _eog_features,
    "emg": _emg_features,
}


def _time_features(eeg: NDArray[np.float32], centred: NDArray[np.float32]) -> Columns:
    samples = eeg.shape[1]
    absolute_sum = np.abs(eeg).sum(axis=1)
    variance = _mean_square(centred)
    standard = centred / np.sqrt(variance)[:, None]
    squared = np.square(standard)
    slope = np.diff(eeg, axis=1)
    slope_variance = _mean_square(_centred(slope))
    mobility = np.sqrt(slope_variance / variance)
    positive = eeg > 0
    crossings = (positive[:, 1:] != positive[:, :-1]).sum(axis=1, dtype=np.uint16)
    ordered = np.sort(eeg, axis=1)
    return {
        "mean_absolute_uv": absolute_sum / samples,
        "variance_uv2": variance,
        "zero_crossing_rate_hz": crossings * (RATE / samples),
        "interquartile_range_uv": _quantile(ordered, 0.75) - _quantile(ordered, 0.25),
        "absolute_sum_uv": absolute_sum,
        "energy_uv2": _mean_square(eeg),
        "kurtosis": _mean_square(squared),
        "skewness": np.vecdot(squared, standard) / samples,
        "shannon_entropy_bits": _amplitude_entropy(ordered),
        "hjorth_activity_uv2": variance,
        "hjorth_mobility": mobility,
        "hjorth_complexity": np.sqrt(_mean_square(_centred(np.diff(slope, axis=1))) / slope_variance) / mobility,
        "higuchi_dimension": higuchi_dimension(eeg),
        "dfa_exponent": fluctuation_exponent(centred, DFA_BOXES),
    }


def _wavelet_features(eeg: NDArray[np.float32]) -> Columns:
    import pywt

    columns: Columns = {}
    for level, values in zip(WAVELET_LEVELS, reversed(pywt.wavedec(eeg, "db4", level=5, axis=1)), strict=True):
        columns[f"wavelet_{level}_mean_absolute_uv"] = np.abs(values).mean(axis=1)
        columns[f"wavelet_{level}_sd_uv"] = np.sqrt(_mean_square(_centred(values)))
    return columns


def _amplitude_entropy(ordered: NDArray[np.float32]) -> NDArray[np.float64]:
    """Of a histogram over the epoch's own range, so that the gain does not matter."""
    rows, samples = ordered.shape
    lowest, extent = ordered[:, :1], ordered[:, -1:] - ordered[:, :1]
    places = (ordered - lowest) / np.where(extent > 0, extent, 1) * AMPLITUDE_BINS
    bins = np.fmin(places, AMPLITUDE_BINS - 1).astype(np.int32)
    bins += AMPLITUDE_BINS * np.arange(rows, dtype=np.int32)[:, None]
    counts = np.diff(np.searchsorted(bins.ravel(), np.arange(rows * AMPLITUDE_BINS + 1, dtype=np.int32)))
    return entropy_bits(counts.reshape(rows, AMPLITUDE_BINS) / samples)


def _quantile(ordered: NDArray[np.float32], share: float) -> NDArray[np.float32]:
    below, beyond = divmod(share * (ordered.shape[1] - 1), 1)
    return ordered[:, int(below)] + beyond * (ordered[:, int(below) + 1] - ordered[:, int(below)])


def _centred(rows: NDArray[np.float32]) -> NDArray[np.float32]:
    # In double precision, so that a constant epoch comes out as exactly zero.
    return rows - rows.mean(axis=1, keepdims=True, dtype=np.float64).astype(np.float32)


def _mean_square(rows: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.vecdot(rows, rows) / rows.shape[1]
