"""R peaks from an ECG of either polarity, at 30 to 240 beats a minute.

In the manner of Pan and Tompkins: peaks of the QRS band's envelope, a threshold that follows the signal,
and a second look into intervals that seem too long. Levels are medians over the seconds around a peak, not
running averages of the past, so there is nothing to learn at the start and one artefact blinds nothing.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.dsp.convolution import BandPasses, Polyphase
from sleepnet.dsp.overlap import overlapping_pieces, resampled
from sleepnet.io.recording import Derivation, Recording

LOWEST_RATE = 40.0
WORKING_RATE = 250.0
QRS_BAND = (8.0, 30.0)
SHAPE_BAND = (3.0, 40.0)
REFRACTORY_SECONDS = 0.18  # under the 250 ms of 240 bpm, so that faster beats show up as artefacts
TILE_SECONDS = 2.2  # holds a beat even at 30 bpm
CONTEXT_SECONDS = 30.0

Indices = NDArray[np.intp]
Signal = NDArray[np.float64]


def separate_peaks(values: NDArray[Any], distance: float) -> NDArray[np.intp]:
    """Find the local maxima that have no higher one within ``distance`` samples, as ``scipy.signal.find_peaks`` does.

    Staging an EEG needs this, and importing ``scipy.signal`` would take about as long as staging a day.
    """
    rising = values[1:] > values[:-1]
    left = np.flatnonzero(rising[:-1] & ~rising[1:]) + 1
    taken = [left[:0]]
    while len(left):
        heights, highest, near = values[left], np.ones(len(left), dtype=bool), []
        for apart in range(1, len(left)):
            if not (close := left[apart:] - left[:-apart] < distance).any():
                break
            later_wins = heights[apart:] >= heights[:-apart]
            highest[:-apart] &= ~(close & later_wins)
            highest[apart:] &= ~(close & ~later_wins)
            near.append(close)
        settled = highest.copy()
        for apart, close in enumerate(near, 1):
            settled[:-apart] |= close & highest[apart:]
            settled[apart:] |= close & highest[:-apart]
        taken.append(left[highest])
        left = left[~settled]
    return np.sort(np.concatenate(taken))


def centred_median(values: NDArray[np.float64], size: int) -> NDArray[np.float64]:
    """Take the median of the ``size`` values around each, with the ends mirrored."""
    from scipy.ndimage import median_filter

    return np.asarray(median_filter(values, min(size, len(values)), mode="mirror"))


def detect_beats(recording: Recording, derivation: Derivation) -> NDArray[np.float64]:
    """Find each R peak, in seconds from the recording's start. Flat lines and bare noise give none."""
    if derivation.rate < LOWEST_RATE:
        raise InputError(
            f"{recording.name}: '{derivation.name}' is sampled at {derivation.rate:g} Hz, too slowly to show "
            f"heartbeats. Name an ECG channel of at least {LOWEST_RATE:g} Hz, or give the beats as a table."
        )
    found, polarity = [np.empty(0)], 0
    for piece in overlapping_pieces(recording, derivation, CONTEXT_SECONDS):
        seconds, polarity = find_r_peaks(piece.samples, derivation.rate, polarity)
        seconds += piece.onset
        # A beat on a seam is taken from both sides, and its double dropped below.
        found.append(seconds[(seconds >= piece.first - 0.02) & (seconds < piece.last + 0.02)])
    beats = np.sort(np.concatenate(found))
    return beats[np.diff(beats, prepend=-np.inf) > REFRACTORY_SECONDS / 2]


def find_r_peaks(samples: NDArray[Any], rate: float, polarity: int = 0) -> tuple[NDArray[np.float64], int]:
    """Find the beat times in unbroken ECG, and the sign of its R wave. ``polarity`` is the sign so far, or 0."""
    if len(samples) < rate or np.ptp(samples) == 0:
        return np.empty(0), polarity
    ecg, rate = resampled(samples.astype(np.float64), rate, WORKING_RATE)
    filtered = BandPasses(ecg, rate, SHAPE_BAND[0])
    qrs = filtered(QRS_BAND, 3, single=True)  # it only picks the beats; their times come from `shape`
    envelope = _smoother(int(0.12 * rate) | 1)(np.square(qrs, out=qrs))
    np.sqrt(envelope, out=envelope)
    peaks = separate_peaks(envelope, REFRACTORY_SECONDS * rate)
    level, floor = _levels(envelope, peaks, rate)
    # Where a lead is off, rounding error and the filter's ringing have peaks too.
    alive = (level > 0.02 * np.max(level, initial=0, where=level <= _typical(level))) & (level > 1.8 * floor)
    peaks, level, floor = peaks[alive], level[alive], floor[alive]
    strength = (envelope[peaks] - floor) / (level - floor)
    chosen = _search_back(peaks, strength, _clear_beats(peaks / rate, strength))
    if chosen.sum() < 2:
        return np.empty(0), polarity
    shape = filtered(SHAPE_BAND, 3)
    places, polarity = _summits(shape, peaks[chosen], rate, polarity)
    genuine = _alike(shape, np.rint(places).astype(np.intp), rate) | (level > 6 * floor)[chosen]
    return places[genuine] / rate, polarity


@cache
def _smoother(size: int) -> Polyphase:
    return Polyphase(np.hanning(size) / np.hanning(size).sum())


def _typical(level: Signal) -> float:
    return float(np.quantile(level, 0.9)) if len(level) else 0.0


def _levels(envelope: Signal, peaks: Indices, rate: float) -> tuple[Signal, Signal]:
    """Measure, around each peak, the usual height of a beat and of the envelope between beats."""
    size = min(int(TILE_SECONDS * rate), len(envelope))
    tiles = np.sort(envelope[: len(envelope) // size * size].reshape(-1, size), axis=1)
    below, beyond = divmod(0.2 * (size - 1), 1)
    lows = (1 - beyond) * tiles[:, int(below)] + beyond * tiles[:, int(below) + 1]
    tile = np.minimum(peaks // size, len(tiles) - 1)
    return centred_median(tiles[:, -1].astype(np.float64), 7)[tile], centred_median(lows.astype(np.float64), 7)[tile]


def _clear_beats(seconds: Signal, strength: Signal) -> NDArray[np.bool_]:
    """Choose the strong peaks, except the T wave after, or the P wave before, a much stronger one."""
    chosen = strength > 0.3
    strong = np.flatnonzero(chosen)
    apart, ratio = np.diff(seconds[strong]), strength[strong[1:]] / strength[strong[:-1]]
    chosen[strong[1:][(apart < 0.45) & (ratio < 0.55)]] = False
    chosen[strong[:-1][(apart < 0.3) & (ratio > 1 / 0.55)]] = False
    return _without_intruders(seconds, strength, chosen)


def _without_intruders(seconds: Signal, strength: Signal, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Drop a weaker peak that splits an interval of the usual length in two."""
    while len(beats := np.flatnonzero(chosen)) > 4:
        times, heights = seconds[beats], strength[beats]
        usual = centred_median(np.diff(times), 21)[1:]
        weak = (heights[1:-1] < np.minimum(heights[:-2], heights[2:])) & (heights[1:-1] < 0.7)
        intruders = beats[1:-1][weak & (times[2:] - times[:-2] < 1.3 * usual)]
        if not len(intruders):
            break
        chosen[intruders] = False
    return chosen


def _search_back(peaks: Indices, strength: Signal, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Accept a weak peak where the rhythm says that a beat is missing."""
    for _ in range(3):
        beats = np.flatnonzero(chosen)
        if len(beats) < 4:
            break
        intervals = np.diff(peaks[beats]).astype(np.float64)
        usual = centred_median(intervals, 21)
        for gap in np.flatnonzero(intervals > 1.6 * usual):
            before, after = beats[gap], beats[gap + 1]
            between = np.arange(before + 1, after)
            room = np.minimum(peaks[between] - peaks[before], peaks[after] - peaks[between])
            between = between[(room > 0.65 * usual[gap]) & (strength[between] > 0.15)]
            if len(between):
                chosen[between[strength[between].argmax()]] = True
    return chosen


def _snippets(signal: Signal, centres: Indices, reach: int) -> Signal:
    snippets = sliding_window_view(signal, 2 * reach + 1)[np.clip(centres - reach, 0, len(signal) - 2 * reach - 1)]
    cut = (centres < reach) | (centres >= len(signal) - reach)
    snippets[cut] = signal.take(centres[cut, None] + np.arange(-reach, reach + 1), mode="clip")
    return snippets


def _summits(shape: Signal, peaks: Indices, rate: float, polarity: int) -> tuple[Signal, int]:
    """Place each beat on its R wave, between samples."""
    reach = int(0.06 * rate)
    snippets = _snippets(shape, peaks, reach)
    up, down = np.median(snippets.max(axis=1)), np.median(-snippets.min(axis=1))
    # Hopping between R and S waves of like size would pass for variability, so a choice sticks.
    if not polarity or max(up, down) > 1.3 * min(up, down):
        polarity = 1 if up >= down else -1
    snippets *= polarity
    signs = np.where(-snippets.min(axis=1) > 2 * snippets.max(axis=1), -1, 1)[:, None]  # an ectopic beat
    summits = np.clip(peaks + (snippets * signs).argmax(axis=1) - reach, 0, len(shape) - 1)
    left, top, right = _snippets(shape, summits, 1).T
    bend = left - 2 * top + right
    shift = np.divide(left - right, 2 * bend, out=np.zeros(len(bend)), where=bend != 0)
    return np.maximum(summits + np.clip(shift, -0.5, 0.5), 0), polarity


def _alike(shape: Signal, beats: Indices, rate: float) -> NDArray[np.bool_]:
    """Tell whether the beats around each one resemble each other, as peaks of noise do not."""
    if len(beats) < 3:
        return np.zeros(len(beats), dtype=np.bool_)
    snippets = _snippets(shape, beats, int(0.12 * rate))
    snippets /= np.linalg.norm(snippets, axis=1, keepdims=True)
    likeness = np.vecdot(snippets[2:], snippets[:-2])  # with the next but one, which suits bigeminy too
    return np.pad(centred_median(likeness, 21), 1, mode="edge") > 0.65
