"""The features of one epoch that YASA's classifiers read (Vallat and Walker 2021), for many epochs at once."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import EPOCH_SAMPLES, RATE
from sleepnet.features.fractals import higuchi_dimension

_BANDS_HZ = {
    "sdelta": (0.4, 1),
    "fdelta": (1, 4),
    "theta": (4, 8),
    "alpha": (8, 12),
    "sigma": (12, 16),
    "beta": (16, 30),
}
_BROAD_HZ = (0.4, 30)
_WELCH_SECONDS = 5
_OF_ANY_SIGNAL = ("std", "iqr", "skew", "kurt", "nzc", "hmob", "hcomp", "abspow", "perm", "higuchi", "petrosian")
# The names are YASA's, since its classifiers ask for their inputs by name.
FEATURES = {
    "eeg": (*_OF_ANY_SIGNAL, *_BANDS_HZ, "dt", "ds", "db", "at"),
    "eog": (*_OF_ANY_SIGNAL, *_BANDS_HZ),
    "emg": _OF_ANY_SIGNAL,
}
NAMES = tuple(f"{kind}_{name}" for kind, names in FEATURES.items() for name in names)
# The columns in `Epochs.features`. Those of a lead that is absent or dead are NaN.
COLUMNS = tuple(f"pretrained_{name}" for name in NAMES)

Values = dict[str, NDArray[np.floating]]


def pretrained_features(signal: NDArray[np.float32], kind: str) -> NDArray[np.float32]:
    """Compute ``FEATURES[kind]`` of (epochs, 3000) samples in µV, filtered with the design ``"yasa"``."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a flat epoch has no features
        values = _of_amplitudes(signal) | _of_slopes(signal) | _of_spectrum(signal)
        values["higuchi"] = higuchi_dimension(signal)
    return np.column_stack([values[name] for name in FEATURES[kind]]).astype(np.float32)


def _mean(rows: NDArray[np.float32]) -> NDArray[np.float32]:
    """Average each row by a dot product, which takes a third of the time of ``mean``."""
    return np.asarray(np.vecdot(rows, np.ones(rows.shape[1], dtype=np.float32)) / rows.shape[1])


def _variance(rows: NDArray[np.float32]) -> NDArray[np.float32]:
    """Take each row's variance in one pass. The rows are high-passed, so their means cost no precision."""
    return np.asarray(np.vecdot(rows, rows) / rows.shape[1] - _mean(rows) ** 2)


def _count(marks: NDArray[np.bool_]) -> NDArray[np.float64]:
    return np.bitwise_count(np.packbits(marks, axis=1)).sum(axis=1).astype(np.float64)


def _of_amplitudes(signal: NDArray[np.float32]) -> Values:
    centred = signal - _mean(signal)[:, None]
    variance = np.vecdot(centred, centred) / EPOCH_SAMPLES
    centred *= variance[:, None] ** -0.5
    squares, negative = centred * centred, np.signbit(signal)
    skew, kurtosis = np.vecdot(squares, centred) / EPOCH_SAMPLES, np.vecdot(squares, squares) / EPOCH_SAMPLES - 3
    ordered = squares  # its memory is in the cache
    ordered[:] = signal
    ordered.sort(axis=1)

    def quantile(share: float) -> NDArray[np.float32]:
        below, part = divmod(share * (EPOCH_SAMPLES - 1), 1)
        return np.asarray((1 - part) * ordered[:, int(below)] + part * ordered[:, int(below) + 1])

    return {
        "std": np.sqrt(variance * EPOCH_SAMPLES / (EPOCH_SAMPLES - 1)),
        "iqr": quantile(0.75) - quantile(0.25),
        "skew": skew,
        "kurt": kurtosis,
        "nzc": _count(negative[:, 1:] != negative[:, :-1]),
    }


def _of_slopes(signal: NDArray[np.float32]) -> Values:
    """Compute Hjorth's mobility and complexity, permutation entropy of order 3, and Petrosian's dimension."""
    slope = np.diff(signal, axis=1)
    variances = [_variance(rows) for rows in (signal, slope, np.diff(slope, axis=1))]
    mobility = np.sqrt(variances[1] / variances[0])
    first, second, overall = slope[:, :-1] >= 0, slope[:, 1:] >= 0, signal[:, 2:] >= signal[:, :-2]
    peak, trough = first & ~second, second & ~first
    turns = (peak & overall, peak & ~overall, trough & overall, trough & ~overall)
    counts = np.stack([_count(order) for order in (first & second, ~(first | second), *turns)])
    shares, digits = counts / (EPOCH_SAMPLES - 2), np.log10(EPOCH_SAMPLES)
    return {
        "hmob": mobility,
        "hcomp": np.sqrt(variances[2] / variances[1]) / mobility,
        "perm": -(shares * np.log(np.maximum(shares, 1e-300))).sum(axis=0) / np.log(len(shares)),
        "petrosian": digits / (digits - np.log10(1 + 0.4 * counts[2:].sum(axis=0) / EPOCH_SAMPLES)),
    }


def _of_spectrum(signal: NDArray[np.float32]) -> Values:
    """Compute band powers from the median of Welch's half-overlapping 5 s Hamming windows."""
    size, integrals = _WELCH_SECONDS * RATE, _integrals()
    segments = np.lib.stride_tricks.sliding_window_view(signal, size, axis=1)[:, :: size // 2]
    window = np.hamming(size + 1)[:-1].astype(np.float32)
    # A segment's mean reaches only the two lowest bins of a Hamming window, and those are not used.
    spectra = np.fft.rfft(segments * window, norm="forward")[..., : len(integrals)]
    median = _middle([part.real**2 + part.imag**2 for part in spectra.swapaxes(0, 1)])
    bias = sum((-1) ** (term + 1) / term for term in range(1, segments.shape[1] + 1))  # of a median of so many
    density = median.astype(np.float64) * (2 * size**2 / (RATE * float(window @ window) * bias))
    *bands, total, absolute = np.einsum("ef,fb->be", density, integrals)
    values = {name: power / total for name, power in zip(_BANDS_HZ, bands, strict=True)}
    delta = values["sdelta"] + values["fdelta"]
    ratios = {f"d{band[0]}": delta / values[band] for band in ("theta", "sigma", "beta")}
    return values | ratios | {"at": values["alpha"] / values["theta"], "abspow": absolute}


def _middle(arrays: list[NDArray[np.float32]]) -> NDArray[np.float32]:
    """Take the median of an odd number of arrays. Whole-array swaps beat sorting many short rows."""
    for done in range(len(arrays) // 2 + 1):
        for at in range(len(arrays) - 1 - done):
            arrays[at], arrays[at + 1] = np.minimum(*arrays[at : at + 2]), np.maximum(*arrays[at : at + 2])
    return arrays[len(arrays) // 2]


@cache
def _integrals() -> NDArray[np.float64]:
    """Weigh the bins by Simpson's rule for each band and the broad band, and by the trapezoid rule for that."""
    edges = [[round(hertz * _WELCH_SECONDS) for hertz in band] for band in (*_BANDS_HZ.values(), _BROAD_HZ)]
    weights = np.zeros((edges[-1][1] + 1, len(edges) + 1))
    for column, (low, high) in enumerate(edges):
        for first in range(low, high - 1, 2):
            weights[first : first + 3, column] += np.array([1, 4, 1]) / 3
        if (high - low) % 2:  # the odd interval lies under a parabola through the last three bins
            weights[high - 2 : high + 1, column] += np.array([-1, 8, 5]) / 12
    weights[low : high + 1, -1], weights[[low, high], -1] = 1, 0.5
    return weights / _WELCH_SECONDS
