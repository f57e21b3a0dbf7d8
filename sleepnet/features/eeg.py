"""Features of EEG, EOG and EMG epochs: Hiemstra's, and those that do not depend on the recorder's gain."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.core.epochs import RATE
from sleepnet.features.columns import Columns, Features, assemble, prefixed
from sleepnet.features.fractals import fluctuation_exponent, higuchi_dimension

BANDS = {"delta": (0.5, 4.0), "theta": (4.0, 8.0), "alpha": (8.0, 13.0), "beta": (13.0, 30.0), "gamma": (30.0, 48.0)}
SIGMA_BAND = (11.0, 15.0)
WHOLE_BAND = (0.5, 48.0)
EOG_BANDS = {"slow": (0.1, 0.35), "middle": (0.35, 0.5), "rapid": (0.35, 2.0)}
BATCH = 48  # epochs whose working arrays still fit the processor's cache
AMPLITUDE_BINS = 64
DFA_BOXES = tuple(sorted({int(4 * 1.2**step) for step in range(24)}))  # 4 samples to a tenth of the epoch
WAVELET_LEVELS = ("d1", "d2", "d3", "d4", "d5", "a5")

# The relative features are ratios of powers below 24 Hz: within the epoch, or to the running amplitude.
_SECONDS, _BATCH = 2, 48
_EDGES_HZ = (0.5, 2, 4, 6, 8, 11, 13, 16, 20, 24)
_BANDS = {f"{low:g}_{high:g}_hz".replace(".", "p"): (low, high) for low, high in pairwise(_EDGES_HZ)}
# Sleep shows in events as much as in averages: K-complexes, sawtooth waves, alpha runs, spindles and arousals.
_EVENT_BANDS = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 11), "sigma": (11, 16), "beta": (16, 24)}
_OTHER_BANDS: dict[str, dict[str, tuple[float, float]]] = {
    "eog": {"slow": (0.5, 2), "fast": (2, 8)},
    "emg": {"tone": (10, 24)},
}


def eeg_spectral_features(eeg: NDArray[np.float32]) -> Columns:
    """Compute an EEG's band powers, their ratios and the shape of its spectrum."""
    frequencies, power = _welch(eeg, seconds=2)
    bands = _band_powers(frequencies, power, {"total": WHOLE_BAND, **BANDS, "sigma": SIGMA_BAND})
    columns = {f"{name}_power_uv2": values for name, values in bands.items()}
    columns |= {f"{name}_relative_power": bands[name] / bands["total"] for name in BANDS}
    for fast in ("gamma", "beta", "alpha"):
        columns |= {f"{fast}_{slow}_ratio": bands[fast] / bands[slow] for slow in ("delta", "theta")}
    whole = _bins(frequencies, WHOLE_BAND)
    return columns | _shape(frequencies[whole], power[:, whole] / bands["total"][:, None])


def eog_spectral_features(eog: NDArray[np.float32]) -> Columns:
    """Compute an EOG's power in the bands of slow and rapid eye movements."""
    bands = _band_powers(*_welch(eog, seconds=10), EOG_BANDS)
    return {f"{name}_power_uv2": values for name, values in bands.items()}


def segment_powers(signals: NDArray[np.float32], seconds: int) -> NDArray[np.float32]:
    """Compute the power in half-overlapping Hann windows less their means, as (epochs, segments, bins)."""
    size = seconds * RATE
    window = np.hanning(size + 1)[:-1]
    segments = sliding_window_view(signals, size, axis=1)[:, :: size // 2]
    segments = segments - segments.mean(axis=2, keepdims=True)
    segments *= (window * np.sqrt(2 * size / (window @ window))).astype(np.float32)
    parts = np.fft.rfft(segments, norm="forward").view(np.float32)
    np.square(parts, out=parts)
    return np.asarray(parts[..., ::2] + parts[..., 1::2])


def _welch(signals: NDArray[np.float32], seconds: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    power = segment_powers(signals, seconds)
    return np.arange(power.shape[2]) / seconds, power.mean(axis=1).astype(np.float64)


def _bins(frequencies: NDArray[np.float64], band: tuple[float, float]) -> slice:
    """Find a band's bins. It holds its lower edge but not its upper, so that neighbours add up to the whole."""
    return slice(*np.searchsorted(frequencies, band))


def _band_powers(
    frequencies: NDArray[np.float64], power: NDArray[np.float64], bands: Mapping[str, tuple[float, float]]
) -> Columns:
    return {name: power[:, _bins(frequencies, band)].sum(axis=1) for name, band in bands.items()}


def _shape(frequencies: NDArray[np.float64], shares: NDArray[np.float64]) -> Columns:
    """Describe each spectrum as a distribution over frequency."""
    cumulative = shares.cumsum(axis=1)
    mean = (shares * frequencies).sum(axis=1)
    distance = frequencies - mean[:, None]
    second = shares * distance * distance
    spread = second.sum(axis=1)

    def edge(share: float) -> NDArray[np.float64]:
        return np.where(np.isnan(mean), np.nan, frequencies[(cumulative >= share).argmax(axis=1)])

    return {
        "spectral_edge_hz": edge(0.95),
        "median_frequency_hz": edge(0.5),
        "mean_frequency_hz": mean,
        "spectral_kurtosis": (second * distance * distance).sum(axis=1) / spread**2,
        "spectral_skewness": (second * distance).sum(axis=1) / spread**1.5,
        "spectral_entropy": entropy_bits(shares) / np.log2(len(frequencies)),
    }


def entropy_bits(shares: NDArray[np.float64]) -> NDArray[np.float64]:
    """Compute the Shannon entropy of each row's shares, in bits."""
    return 0.0 - (shares * np.log2(np.where(shares > 0, shares, 1))).sum(axis=1)


def relative_features(signals: NDArray[np.float32], scales: NDArray[np.float32], kinds: Sequence[str]) -> Features:
    """Compute the features that depend on neither the gain nor the recorder's low-pass filter.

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
    """Measure each band's usual level over the 2 s segments, and how far it rises above and falls below that."""
    columns: Columns = {}
    for name, band in bands.items():
        levels = np.sort(10 * np.log10(_band(power, *band)), axis=1)
        median = levels[:, levels.shape[1] // 2]
        columns[f"{name}_median_db"] = median
        columns[f"{name}_rise_db"] = levels[:, -2] - median
        columns[f"{name}_fall_db"] = median - levels[:, 3]
    return columns


def epoch_features(signals: NDArray[np.float32], kinds: Sequence[str]) -> Features:
    """Compute Hiemstra's features of each epoch. A row depends on its own epoch alone.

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
    """Compute the entropy of a histogram over the epoch's own range, so that the gain does not matter."""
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
