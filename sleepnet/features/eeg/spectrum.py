"""Welch spectra of epochs, and the features read from them."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.epochs import RATE
from sleepnet.features.columns import Columns

BANDS = {"delta": (0.5, 4.0), "theta": (4.0, 8.0), "alpha": (8.0, 13.0), "beta": (13.0, 30.0), "gamma": (30.0, 48.0)}
SIGMA_BAND = (11.0, 15.0)
WHOLE_BAND = (0.5, 48.0)
EOG_BANDS = {"slow": (0.1, 0.35), "middle": (0.35, 0.5), "rapid": (0.35, 2.0)}


def eeg_spectral_features(eeg: NDArray[np.float32]) -> Columns:
    frequencies, power = _welch(eeg, seconds=2)
    bands = _band_powers(frequencies, power, {"total": WHOLE_BAND, **BANDS, "sigma": SIGMA_BAND})
    columns = {f"{name}_power_uv2": values for name, values in bands.items()}
    columns |= {f"{name}_relative_power": bands[name] / bands["total"] for name in BANDS}
    for fast in ("gamma", "beta", "alpha"):
        columns |= {f"{fast}_{slow}_ratio": bands[fast] / bands[slow] for slow in ("delta", "theta")}
    whole = _bins(frequencies, WHOLE_BAND)
    return columns | _shape(frequencies[whole], power[:, whole] / bands["total"][:, None])


def eog_spectral_features(eog: NDArray[np.float32]) -> Columns:
    bands = _band_powers(*_welch(eog, seconds=10), EOG_BANDS)
    return {f"{name}_power_uv2": values for name, values in bands.items()}


def segment_powers(signals: NDArray[np.float32], seconds: int) -> NDArray[np.float32]:
    """The power in each bin, as (epochs, segments, bins): Hann windows, half overlap, each less its mean."""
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
    """A band holds its lower edge but not its upper, so that neighbours add up to the whole."""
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
    return 0.0 - (shares * np.log2(np.where(shares > 0, shares, 1))).sum(axis=1)
