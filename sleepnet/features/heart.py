"""Meester's 99 cardiac features, from beat times."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from math import isqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.core.epochs import HEART_BANDS
from sleepnet.core.errors import InputError
from sleepnet.core.flags import Flag
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.features.columns import Columns, assemble, prefixed
from sleepnet.features.fractals import fluctuation_exponent
from sleepnet.features.windows import CONTEXT_SECONDS, WINDOW_SECONDS, Windows, row_mean, row_sd, twelve_statistics

Floats = NDArray[np.float64]

TACHOGRAM_RATE = 4
TACHOGRAM_SAMPLES = int(WINDOW_SECONDS * TACHOGRAM_RATE)
WELCH_SAMPLES = 540  # three half-overlapping segments fill the window
AR_ORDER = 32
STEP_HZ = 1 / 512  # about half the resolution of a window
AR_STEP_HZ = STEP_HZ / 4  # the model's peaks can be far narrower
BAND_NAMES = ("vlf", "lf", "hf")

SHORTEST_MS, LONGEST_MS = 250.0, 2000.0
LEAST_EPOCH_SECONDS = 15.0  # of plausible intervals, for an epoch to be usable
LEAST_WINDOW_SECONDS = 60.0
SHORT_BOXES = tuple(range(4, 17))
LONG_BOXES = tuple(range(16, 65, 4))
BATCH = 64
SPLINE_MARGIN = 64  # beats; a spline feels nothing from further away


def sample_entropy(series: Floats, counts: NDArray[np.intp], tolerances: Floats) -> Floats:
    """Compute each row's sample entropy, with templates of two values. Only its first ``counts`` values are real.

    The table of matching pairs is packed into bits.
    """
    rows, width = series.shape
    real = np.arange(width) < counts[:, None]
    padded = np.where(real, series, np.inf)
    order = np.argsort(padded, axis=1)
    ordered, row = np.take_along_axis(padded, order, axis=1), np.arange(rows)[:, None]
    # The values that match one are a run of the sorted values, so their set is the difference of two running sets.
    lowest, highest = np.zeros((2, rows, width), dtype=np.intp)
    for at, (values, count) in enumerate(zip(ordered, counts.tolist(), strict=True)):
        values, places = values[:count], order[at, :count]
        lowest[at, places] = np.searchsorted(values, values - tolerances[at])
        highest[at, places] = np.searchsorted(values, values + tolerances[at], side="right")
    # Value j is bit j // words of word j % words, so that the next value lies in the next word.
    words = max(-(-width // 64), 2)
    running = np.zeros((words, rows, width + 1), dtype=np.uint64)
    running[order % words, row, np.arange(1, width + 1)] = np.uint64(1) << (order // words).astype(np.uint64)
    running = np.cumsum(running, axis=2).reshape(words, -1)
    matches = running.take(highest + row * (width + 1), axis=1) - running.take(lowest + row * (width + 1), axis=1)
    matches = np.concatenate([matches, matches[:2] >> np.uint64(1)])

    templates = np.maximum(counts - 2, 0)
    bits = np.clip(-((np.arange(words)[:, None] - templates) // words), 0, 64).astype(np.uint64)
    within = (np.uint64(1) << bits) - np.uint64(1)  # the templates that have a next value
    two = matches[:-2, :, :-2] & matches[1:-1, :, 1:-1] & within[..., None]
    two *= real[:, 2:]
    pairs, triples = (
        np.bitwise_count(table).sum(axis=(0, 2), dtype=np.int64) - templates
        for table in (two, two & matches[2:, :, 2:])
    )
    defined = (counts >= 4) & (tolerances > 0) & (triples > 0)
    return np.log(np.divide(pairs, triples, out=np.full(rows, np.nan), where=defined))


class Spectra(NamedTuple):
    """The spectrum of each window's R-R intervals, in ms²/Hz."""

    step: float  # Hz between bins, the first being at 0
    density: NDArray[np.float64]  # (windows, bins)


class Tachogram(NamedTuple):
    """Evenly sampled intervals per window, less their mean, and zero where no beats were seen."""

    values: NDArray[np.float64]
    seen: NDArray[np.bool_]


def tachogram(times: NDArray[np.float64], intervals: NDArray[np.float64], starts: NDArray[np.float64]) -> Tachogram:
    """Sample a cubic spline through the intervals, each placed at the beat that ends it."""
    from scipy.interpolate import CubicSpline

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
    values = np.where(seen, CubicSpline(times, intervals)(grid), 0)
    values, seen = (sliding_window_view(whole, TACHOGRAM_SAMPLES)[firsts] for whole in (values, seen))
    mean = values.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)
    return Tachogram(np.where(seen, values - mean, 0), seen)


def welch(series: Tachogram, highest: float) -> Spectra:
    """Estimate the spectra by Welch's method, up to ``highest`` Hz."""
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
    """Estimate the spectra by Yule-Walker and Levinson's recursion, up to ``highest`` Hz."""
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
    """Compute the Lomb-Scargle periodogram of each window's intervals less their mean, up to ``highest`` Hz."""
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
    """Compute the 16 features of one kind of spectrum. A band holds its lower edge but not its upper."""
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


class HeartFeatures(NamedTuple):
    """The cardiac features of each epoch, with whether it has enough beats, and its flags."""

    values: NDArray[np.float32]  # (epochs, 99)
    names: tuple[str, ...]
    usable: NDArray[np.bool_]
    flags: NDArray[np.uint32]


def heart_features(
    beats: NDArray[np.float64], onsets: NDArray[np.float64], bands: Sequence[float] = HEART_BANDS
) -> HeartFeatures:
    """Compute features of the 270 s centred on each epoch. ``beats`` and ``onsets`` are in seconds on one clock.

    An interval under 250 ms or over 2,000 ms flags the epochs that it touches, and enters no feature.
    An epoch is usable if the other intervals cover half of it and a minute of its window; if not, its row is NaN.
    """
    check_bands(bands)
    beats, onsets = np.asarray(beats, dtype=np.float64), np.asarray(onsets, dtype=np.float64)
    if not (np.isfinite(beats).all() and (beats[1:] > beats[:-1]).all()):
        beats = np.unique(beats[np.isfinite(beats)])
    batches, usable, flags = [], [], []
    with np.errstate(all="ignore"):
        for first in range(0, max(len(onsets), 1), BATCH):
            some = onsets[first : first + BATCH]
            near = _beats_near(beats, some)
            # To the microsecond, so that a difference of exactly 50 ms is not pushed over by rounding error.
            intervals = np.round(np.diff(near) * 1000, 3)
            plausible = (intervals >= SHORTEST_MS) & (intervals <= LONGEST_MS)
            batches.append(prefixed("heart", _features(near[1:], intervals, plausible, some, bands)))
            enough, bits = _quality(near, plausible, some)
            usable.append(enough)
            flags.append(bits)
    values, names = assemble(batches)
    values[~np.concatenate(usable)] = np.nan
    return HeartFeatures(values, names, np.concatenate(usable), np.concatenate(flags))


def check_bands(bands: Sequence[float]) -> None:
    """Refuse edges of the VLF, LF and HF bands that a tachogram cannot resolve."""
    nyquist = TACHOGRAM_RATE / 2
    apart = all(high - low >= STEP_HZ for low, high in pairwise(bands))
    if len(bands) != 4 or not apart or bands[0] < 0 or bands[-1] > nyquist:
        raise InputError(
            f"The heart bands {list(bands)} cannot be used. Give the four rising edges of VLF, LF and HF, "
            f"between 0 and {nyquist:g} Hz, such as {list(HEART_BANDS)}."
        )


def _beats_near(beats: NDArray[np.float64], onsets: NDArray[np.float64]) -> NDArray[np.float64]:
    if not len(onsets):
        return beats[:0]
    reach = (onsets.min() - CONTEXT_SECONDS, onsets.max() + EPOCH_SECONDS + CONTEXT_SECONDS)
    first, stop = np.searchsorted(beats, reach)
    return beats[max(first - SPLINE_MARGIN, 0) : stop + SPLINE_MARGIN]


def _quality(
    beats: NDArray[np.float64], plausible: NDArray[np.bool_], onsets: NDArray[np.float64]
) -> tuple[NDArray[np.bool_], NDArray[np.uint32]]:
    if len(beats) < 2:
        return np.zeros(len(onsets), dtype=np.bool_), np.full(len(onsets), Flag.MISSING, dtype=np.uint32)

    def covered(chosen: NDArray[np.bool_], context: float) -> NDArray[np.float64]:
        elapsed = np.concatenate([[0], np.cumsum(np.diff(beats) * chosen)])
        seconds = np.interp(onsets + EPOCH_SECONDS + context, beats, elapsed)
        return np.round(seconds - np.interp(onsets - context, beats, elapsed), 6)

    good = covered(plausible, 0)
    usable = (good >= LEAST_EPOCH_SECONDS) & (covered(plausible, CONTEXT_SECONDS) >= LEAST_WINDOW_SECONDS)
    empty = np.searchsorted(beats, onsets) == np.searchsorted(beats, onsets + EPOCH_SECONDS)
    artefact = (covered(~plausible, 0) > 0) & ~empty
    flags = artefact * int(Flag.BEAT_ARTEFACT) + (~usable & ~artefact) * int(Flag.MISSING)
    return usable, flags.astype(np.uint32)


def _features(
    ends: NDArray[np.float64],
    intervals: NDArray[np.float64],
    plausible: NDArray[np.bool_],
    onsets: NDArray[np.float64],
    bands: Sequence[float],
) -> Columns:
    # An interval that follows an artefact or a gap has no predecessor to differ from.
    previous = np.concatenate([[np.nan], np.where(plausible, intervals, np.nan)])[:-1][plausible]
    ends, intervals = ends[plausible], intervals[plausible]
    windows = Windows.around(ends, onsets, CONTEXT_SECONDS)
    rr = windows.gather(intervals)
    before = windows.gather(previous)
    before[:, 0] = np.nan
    mean, sdnn = row_mean(rr), np.round(row_sd(rr), 9)
    centred = np.where(windows.real & (sdnn > 0)[:, None], rr - mean[:, None], 0)

    columns = prefixed("rr", twelve_statistics(rr, "ms"))
    columns |= prefixed("rate", twelve_statistics(60_000 / rr, "bpm"))
    columns |= prefixed(
        "rate_30s", twelve_statistics(60_000 / Windows.around(ends, onsets, 0).gather(intervals), "bpm")
    )
    columns |= {"sdnn_ms": sdnn} | _successive(rr, before)

    even = tachogram(ends, intervals, windows.starts)
    for method, spectra in (
        ("welch", welch(even, bands[-1])),
        ("lomb", lomb_scargle(ends, intervals, windows, mean, bands[-1])),
        ("ar", autoregressive(even, bands[-1])),
    ):
        columns |= prefixed(method, band_features(spectra, bands))

    return columns | {
        "sample_entropy": sample_entropy(centred, windows.counts, 0.2 * sdnn),
        "dfa_short_exponent": fluctuation_exponent(centred, SHORT_BOXES, windows.counts),
        "dfa_long_exponent": fluctuation_exponent(centred, LONG_BOXES, windows.counts),
    }


def _successive(rr: NDArray[np.float64], before: NDArray[np.float64]) -> Columns:
    """Compute features of pairs of neighbouring intervals, the Poincaré plot's among them."""
    steps = np.round(rr - before, 3)
    sizes = np.abs(steps)
    count = (~np.isnan(rr)).sum(axis=1)
    sdsd = row_sd(steps)
    sd1, sd2 = sdsd / np.sqrt(2), np.round(row_sd(rr + before), 9) / np.sqrt(2)
    return {
        "rr_difference_min_ms": np.fmin.reduce(sizes, axis=1),
        "rr_difference_max_ms": np.fmax.reduce(sizes, axis=1),
        "rr_difference_mean_ms": row_mean(sizes),
        "rmssd_ms": np.sqrt(row_mean(steps * steps)),
        "sdsd_ms": sdsd,
        "pnn20_percent": 100 * (sizes > 20).sum(axis=1) / count,
        "pnn50_percent": 100 * (sizes > 50).sum(axis=1) / count,
        "sd1_ms": sd1,
        "sd2_ms": sd2,
        "sd1_sd2_ratio": sd1 / sd2,
        "poincare_area_ms2": np.pi * sd1 * sd2,
    }
