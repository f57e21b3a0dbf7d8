"""Meester's 99 cardiac features, from beat times."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import Inputs
from sleepnet.errors import InputError
from sleepnet.features.columns import Columns, assemble, prefixed
from sleepnet.features.fractals import fluctuation_exponent
from sleepnet.features.heart.entropy import sample_entropy
from sleepnet.features.heart.spectra import (
    STEP_HZ,
    TACHOGRAM_RATE,
    autoregressive,
    band_features,
    lomb_scargle,
    tachogram,
    welch,
)
from sleepnet.features.windows import CONTEXT_SECONDS, Windows, row_mean, row_sd, twelve_statistics
from sleepnet.flags import Flag
from sleepnet.stages import EPOCH_SECONDS

SHORTEST_MS, LONGEST_MS = 250.0, 2000.0
LEAST_EPOCH_SECONDS = 15.0  # of plausible intervals, for an epoch to be usable
LEAST_WINDOW_SECONDS = 60.0
SHORT_BOXES = tuple(range(4, 17))
LONG_BOXES = tuple(range(16, 65, 4))
BATCH = 64
SPLINE_MARGIN = 64  # beats; a spline feels nothing from further away


class HeartFeatures(NamedTuple):
    values: NDArray[np.float32]  # (epochs, 99)
    names: tuple[str, ...]
    usable: NDArray[np.bool_]
    flags: NDArray[np.uint16]


def heart_features(
    beats: NDArray[np.float64], onsets: NDArray[np.float64], bands: Sequence[float] = Inputs.heart_bands
) -> HeartFeatures:
    """Features of the 270 s centred on each epoch. ``beats`` and ``onsets`` are in seconds on one clock.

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
    nyquist = TACHOGRAM_RATE / 2
    apart = all(high - low >= STEP_HZ for low, high in pairwise(bands))
    if len(bands) != 4 or not apart or bands[0] < 0 or bands[-1] > nyquist:
        raise InputError(
            f"The heart bands {list(bands)} cannot be used. Give the four rising edges of VLF, LF and HF, "
            f"between 0 and {nyquist:g} Hz, such as {list(Inputs.heart_bands)}."
        )


def _beats_near(beats: NDArray[np.float64], onsets: NDArray[np.float64]) -> NDArray[np.float64]:
    if not len(onsets):
        return beats[:0]
    reach = (onsets.min() - CONTEXT_SECONDS, onsets.max() + EPOCH_SECONDS + CONTEXT_SECONDS)
    first, stop = np.searchsorted(beats, reach)
    return beats[max(first - SPLINE_MARGIN, 0) : stop + SPLINE_MARGIN]


def _quality(
    beats: NDArray[np.float64], plausible: NDArray[np.bool_], onsets: NDArray[np.float64]
) -> tuple[NDArray[np.bool_], NDArray[np.uint16]]:
    if len(beats) < 2:
        return np.zeros(len(onsets), dtype=np.bool_), np.full(len(onsets), Flag.MISSING, dtype=np.uint16)

    def covered(chosen: NDArray[np.bool_], context: float) -> NDArray[np.float64]:
        elapsed = np.concatenate([[0], np.cumsum(np.diff(beats) * chosen)])
        seconds = np.interp(onsets + EPOCH_SECONDS + context, beats, elapsed)
        return np.round(seconds - np.interp(onsets - context, beats, elapsed), 6)

    good = covered(plausible, 0)
    usable = (good >= LEAST_EPOCH_SECONDS) & (covered(plausible, CONTEXT_SECONDS) >= LEAST_WINDOW_SECONDS)
    empty = np.searchsorted(beats, onsets) == np.searchsorted(beats, onsets + EPOCH_SECONDS)
    artefact = (covered(~plausible, 0) > 0) & ~empty
    flags = artefact * int(Flag.BEAT_ARTEFACT) + (~usable & ~artefact) * int(Flag.MISSING)
    return usable, flags.astype(np.uint16)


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
    """Features of pairs of neighbouring intervals, the Poincaré plot's among them."""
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
