"""Spectra of R-R intervals by Welch, Lomb-Scargle and an autoregressive model, each in ms²/Hz."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from math import isqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.features.columns import Columns
from sleepnet.features.heart.spline import cubic_spline
from sleepnet.features.windows import WINDOW_SECONDS, Windows

TACHOGRAM_RATE = 4
TACHOGRAM_SAMPLES = int(WINDOW_SECONDS * TACHOGRAM_RATE)
WELCH_SAMPLES = 540  # three half-overlapping segments fill the window
AR_ORDER = 32
STEP_HZ = 1 / 512  # about half the resolution of a window
AR_STEP_HZ = STEP_HZ / 4  # the model's peaks can be far narrower
BAND_NAMES = ("vlf", "lf", "hf")


class Spectra(NamedTuple):
    step: float  # Hz between bins, the first being at 0
    density: NDArray[np.float64]  # (windows, bins)


class Tachogram(NamedTuple):
    """Evenly sampled intervals per window, less their mean, and zero where no beats were seen."""

    values: NDArray[np.float64]
    seen: NDArray[np.bool_]


def tachogram(times: NDArray[np.float64], intervals: NDArray[np.float64], starts: NDArray[np.float64]) -> Tachogram:
    """Sample a cubic spline through the intervals, each placed at the beat that ends it."""
    shape = (len(starts), TACHOGRAM_SAMPLES)
    if len(times) < 2:
        return Tachogram(np.zeros(shape), np.zeros(shape, dtype=np.bool_))
    # Windows overlap, so where they lie on one grid each of its times is worked out once.
    steps = (starts - starts[0]) * TACHOGRAM_RATE
    if np.abs(steps - steps.round()).max() < 1e-6 and steps.min() >= 0 and steps.max() < np.prod(shape):
        grid = starts[0] + np.arange(round(steps.max()) + TACHOGRAM_SAMPLES) / TACHOGRAM_RATE
        firsts = steps.round().astype(np.intp)
    else:
        grid = (starts[:, None] + np.arange(TACHOGRAM_SAMPLES) / TACHOGRAM_RATE).ravel()
        firsts = np.arange(len(starts)) * TACHOGRAM_SAMPLES
    # Across a gap a spline invents waves, so that part is left out.
    unbroken = np.diff(times) < intervals[1:] / 1000 + 1e-4
    seen = np.concatenate([[False], unbroken, [False]])[np.searchsorted(times, grid, side="right")]
    values = np.where(seen, cubic_spline(times, intervals, grid), 0)
    values, seen = (sliding_window_view(whole, TACHOGRAM_SAMPLES)[firsts] for whole in (values, seen))
    mean = values.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)
    return Tachogram(np.where(seen, values - mean, 0), seen)


def welch(series: Tachogram, highest: float) -> Spectra:
    """Up to ``highest`` Hz."""
    window = np.hanning(WELCH_SAMPLES + 1)[:-1]
    values = sliding_window_view(series.values, WELCH_SAMPLES, axis=1)[:, :: WELCH_SAMPLES // 2]
    seen = sliding_window_view(series.seen, WELCH_SAMPLES, axis=1)[:, :: WELCH_SAMPLES // 2]
    transform = np.fft.rfft(values * window, n=round(TACHOGRAM_RATE / STEP_HZ), axis=2)[
        ..., : int(highest / STEP_HZ) + 2
    ]
    power = (transform.real**2 + transform.imag**2).sum(axis=1)
    weight = seen.sum(axis=1) @ window**2
    return Spectra(STEP_HZ, 2 * power / (TACHOGRAM_RATE * weight[:, None]))


def autoregressive(series: Tachogram, highest: float) -> Spectra:
    """Yule-Walker, solved for all windows at once by Levinson's recursion, up to ``highest`` Hz."""
    values = series.values
    lags = [np.vecdot(values[:, lag:], values[:, : TACHOGRAM_SAMPLES - lag]) for lag in range(AR_ORDER + 1)]
    covariance = np.stack(lags, axis=1) / series.seen.sum(axis=1, keepdims=True)
    error = covariance[:, 0].copy()
    polynomial = np.zeros_like(covariance)
    polynomial[:, 0] = 1
    for order in range(1, AR_ORDER + 1):
        unexplained = (polynomial[:, :order] * covariance[:, order:0:-1]).sum(axis=1)
        reflection = np.where(error > 0, -unexplained / error, 0)
        polynomial[:, : order + 1] += reflection[:, None] * polynomial[:, order::-1]
        error *= 1 - reflection**2
    real, imaginary = polynomial @ _waves(int(highest / AR_STEP_HZ) + 2)
    return Spectra(AR_STEP_HZ, (2 / TACHOGRAM_RATE) * error[:, None] / (real**2 + imaginary**2))


@cache
def _waves(bins: int) -> NDArray[np.float64]:
    radians = (2 * np.pi * AR_STEP_HZ / TACHOGRAM_RATE) * np.outer(np.arange(AR_ORDER + 1), np.arange(bins))
    return np.stack([np.cos(radians), np.sin(radians)])


def lomb_scargle(
    times: NDArray[np.float64],
    intervals: NDArray[np.float64],
    windows: Windows,
    means: NDArray[np.float64],
    highest: float,
) -> Spectra:
    """The classical periodogram of each window's intervals less their mean, up to ``highest`` Hz."""
    # Windows overlap, so the sums are taken once between their edges, and then added up.
    firsts = windows.index[:, 0]
    edges = np.unique(np.concatenate([firsts, firsts + windows.counts]))
    places = np.arange(np.diff(edges).max(initial=1))
    parts = Windows(np.zeros(0), edges[:-1, None] + places, places < np.diff(edges)[:, None])
    holds = ((edges[:-1] >= firsts[:, None]) & (edges[1:] <= (firsts + windows.counts)[:, None])).astype(np.float64)
    level, began = (intervals.mean(), times[0]) if len(times) else (0.0, 0.0)

    # Bin a·side + b has the phasor coarse[a]·fine[b], so matrix products give every bin with no further sines.
    side = isqrt(int(highest / STEP_HZ)) + 1
    step = np.exp(2j * np.pi * STEP_HZ * parts.gather(times - began, 0))
    fine = _powers(step, side)
    coarse = _powers(fine[:, -1] * step, side) * parts.real[:, None]

    def summed(left: NDArray[Any], right: NDArray[Any]) -> NDArray[np.complex128]:
        products = (left @ right.mT).reshape(len(left), side * side)
        return np.asarray(holds @ products.view(np.float64)).view(np.complex128)

    signal = summed(coarse * parts.gather(intervals - level, 0)[:, None], fine)
    signal -= (means - level)[:, None] * summed(coarse, fine)
    doubled = summed(coarse * coarse, fine * fine)
    signal *= np.exp(-0.5j * np.angle(doubled))  # Lomb's shift in time, which makes sine and cosine orthogonal
    count, imbalance = windows.counts[:, None], np.abs(doubled)
    power = signal.real**2 / (count + imbalance) + signal.imag**2 / np.maximum(count - imbalance, 1e-6)
    return Spectra(STEP_HZ, 2 * power * means[:, None] / 1000)


def band_features(spectra: Spectra, edges: Sequence[float]) -> Columns:
    """The 16 features of one method. A band holds its lower edge but not its upper."""
    power, peaks = {}, {}
    for name, (low, high) in zip(BAND_NAMES, pairwise(edges), strict=True):
        first, stop = int(np.ceil(low / spectra.step)), int(np.ceil(high / spectra.step))
        band = spectra.density[:, first:stop]
        total = band.sum(axis=1) * spectra.step
        power[name] = np.where(total < 1e-9, 0, total)  # all that a paced heart leaves is rounding error
        peaks[name] = np.where(power[name] > 0, (first + band.argmax(axis=1)) * spectra.step, np.nan)
    total = power["vlf"] + power["lf"] + power["hf"]
    columns = {f"{name}_peak_hz": values for name, values in peaks.items()}
    columns |= {f"{name}_power_ms2": values for name, values in power.items()}
    columns |= {f"{name}_relative_percent": 100 * values / total for name, values in power.items()}
    columns |= {f"{name}_power_log_ms2": np.log(values) for name, values in power.items()}
    columns |= {f"{name}_normalised_percent": 100 * power[name] / (power["lf"] + power["hf"]) for name in ("lf", "hf")}
    return columns | {"lf_hf_ratio": power["lf"] / power["hf"], "total_power_ms2": total}


def _powers(base: NDArray[np.complex128], count: int) -> NDArray[np.complex128]:
    powers = np.empty((len(base), count, base.shape[1]), dtype=np.complex128)
    powers[:, 0] = 1
    for exponent in range(1, count):
        np.multiply(powers[:, exponent - 1], base, out=powers[:, exponent])
    return powers
