"""Periodic discharges, rhythmic delta activity and seizure-like runs in one lead.

The terms are those of the ACNS's critical care EEG terminology (Hirsch et al. 2021). Each pattern repeats one
waveform, at uneven intervals too, so the first test is how alike an epoch's largest waves are. The others set
aside what repeats in health: slow waves, blinks, alpha and a drowsy child's hypersynchrony.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.core.flags import Flag
from sleepnet.dsp.filtering import TRACE_HERTZ, TRACE_RATE, WINDOW_SECONDS, band_power, trace

Values = NDArray[np.float32]
Mask = NDArray[np.bool_]

# It flattens the slow end of the EEG's spectrum and damps muscle, so that a sharp wave stands out.
_EMPHASIS = (TRACE_HERTZ**3 / np.hypot(TRACE_HERTZ, 2) / (TRACE_HERTZ**2 + 0.4) / (1 + (TRACE_HERTZ / 18) ** 4)).astype(
    np.float32
)
_WAVES = 12  # the largest of an epoch: twice the six cycles that the ACNS asks for
_BLOCK, _REACH = TRACE_RATE // 4, 28  # samples: at most one wave is taken from a block, with this many to each side
_MEAN = np.full(2 * _REACH + 1, 1 / (2 * _REACH + 1), dtype=np.float32)
_LEAST_LIKENESS = 0.45  # 4 in 5 epochs of real sleep and wake stay under it, and are not looked at further
_PIECE, _PADDED = 6 * TRACE_RATE, 10 * TRACE_RATE  # a rhythm is steady for a piece; the padding allows lags of 4 s
FASTEST_RHYTHM_HZ = 7.0
_CANDIDATES_HZ = np.geomspace(0.8, FASTEST_RHYTHM_HZ, 110)  # steps of 2%
_RUN_PIECES = 3  # they overlap by half, so these span 12 s
SEIZURE_HZ = 2.5  # the ACNS calls faster discharges a seizure once they last 10 s
_EVOLUTION_HZ = 0.5  # it calls a pattern evolving after two such changes in one direction


class Waves(NamedTuple):
    """What an epoch's largest waves have in common. Each field has a value for each epoch."""

    likeness: Values  # their mean correlation, for peaks or for troughs, whichever is higher
    opposite: Values  # the same for the other sign; low for a wave with one phase, such as a blink
    one_sided: Values  # the share by which the largest waves have one sign: near 0 for noise, and at most 1
    template: Values  # (epochs, samples): their mean shape


class Rhythm(NamedTuple):
    """The most rhythmic 12 s of each epoch."""

    strength: Values  # autocorrelation at whole cycles less that at half cycles, halved; 1 for a sine
    persistence: Values  # the least autocorrelation at one, two and three cycles, in most of the epoch
    hertz: Values
    evolving: Mask


def _largest(signal: Values, heights: Values, sign: int) -> tuple[Values, Values, Values]:
    """Find the highest separate peaks of one sign, and give their likeness, their mean shape and their heights."""
    inner = heights[:, 2:-2]
    inner = inner * ((inner >= heights[:, 1:-3]) & (inner > heights[:, 3:-1]))
    chosen, rows = np.argpartition(inner, -_WAVES, axis=1)[:, -_WAVES:] + 2, np.arange(len(signal))[:, None]
    places = chosen * _BLOCK + (sign * signal.reshape(len(signal), -1, _BLOCK)[rows, chosen]).argmax(axis=2)
    waves = sliding_window_view(signal, len(_MEAN), axis=1)[rows, places - _REACH]
    waves -= (waves @ _MEAN)[..., None]
    total = ((np.vecdot(waves, waves)[:, None] + np.float32(1e-20)) ** -0.5 @ waves)[:, 0]
    return (np.vecdot(total, total) - _WAVES) / (_WAVES * (_WAVES - 1)), total / _WAVES, heights[rows, chosen]


def largest_waves(signal: Values) -> Waves:
    """Compare the largest waves of each epoch, given as (epochs, 1920) at 64 Hz."""
    blocks = signal.reshape(len(signal), -1, _BLOCK).swapaxes(1, 2).copy()  # NumPy is slow along a short last axis
    up, peak, tops = _largest(signal, blocks.max(axis=1), 1)
    down, trough, bottoms = _largest(signal, -blocks.min(axis=1), -1)
    upward = np.argpartition(np.hstack([bottoms, tops]), _WAVES, axis=1)[:, _WAVES:] >= _WAVES
    one_sided = np.abs(2 * upward.mean(axis=1, dtype=np.float32) - 1)
    return Waves(np.maximum(up, down), np.minimum(up, down), one_sided, np.where((up > down)[:, None], peak, trough))


def _repeats(signal: Values, template: Values) -> tuple[int, float]:
    """Count an epoch's waves that match the template, and the share of intervals within 50% of the one before."""
    match = np.correlate(signal, template, "same")
    peaks = np.flatnonzero((match[1:-1] > match[:-2]) & (match[1:-1] >= match[2:])) + 1
    if len(peaks) < _WAVES:
        return 0, 0.0
    peaks = peaks[match[peaks] > 0.5 * np.sort(match[peaks])[-_WAVES // 2]]
    intervals = np.diff(peaks)
    intervals = intervals[intervals > TRACE_RATE / 5]  # a shorter one lies within a discharge
    even = np.maximum(intervals[1:], intervals[:-1]) < 1.5 * np.minimum(intervals[1:], intervals[:-1])
    return len(intervals) + 1, float(even.mean()) if len(even) >= 4 else 0.0


@cache
def _lag_cosines() -> tuple[Values, Values]:
    """Give weights on a piece's power spectrum, and the matrix that turns it into six values for each candidate.

    They are the autocorrelations at five lags, and the share of the power that lies near the candidate.
    """
    hertz = np.fft.rfftfreq(_PADDED, 1 / TRACE_RATE)[: 10 * _PADDED // TRACE_RATE]
    lags = np.array([0.5, 1, 1.5, 2, 3])[:, None] / _CANDIDATES_HZ
    cosines = np.cos(2 * np.pi * hertz[:, None, None] * lags) / (1 - lags * TRACE_RATE / _PIECE)
    near = np.abs(hertz[:, None, None] / _CANDIDATES_HZ - 1) < 0.3
    cosines = np.concatenate([cosines, near], axis=1)
    return (1 / (1 + (hertz / 7) ** 6) ** 2).astype(np.float32), cosines.reshape(len(hertz), -1).astype(np.float32)


def rhythm(signal: Values) -> Rhythm:
    """Measure how well a wave of 0.8 to 7 Hz keeps its beat, in epochs given as (epochs, 1920) at 64 Hz."""
    weights, cosines = _lag_cosines()
    pieces = sliding_window_view(signal, _PIECE, axis=1)[:, :: _PIECE // 2]
    spectra = np.fft.rfft(pieces, _PADDED)[..., : len(weights)]
    power = (spectra.real**2 + spectra.imag**2) * weights
    power /= power.sum(axis=2, keepdims=True) + 1e-30
    lagged = (power.reshape(-1, len(weights)) @ cosines).reshape(*pieces.shape[:2], 6, -1)
    half, one, one_and_half, two, three, share = np.moveaxis(lagged, 2, 0)
    present = share > 0.15  # a wave also repeats at two and three times its period
    contrasts = present * (one + two - half - one_and_half) / 4
    strength, hertz = contrasts.max(axis=2), _CANDIDATES_HZ[contrasts.argmax(axis=2)].astype(np.float32)
    persistence = np.median((present * np.minimum(np.minimum(one, two), three)).max(axis=2), axis=1)
    runs = sliding_window_view(strength, _RUN_PIECES, axis=1).mean(axis=2)
    usual = np.median(sliding_window_view(hertz, _RUN_PIECES, axis=1), axis=2)
    # Three pieces 6 s or more apart, each plainly rhythmic, whose frequency moves on in one direction.
    clear, evolving = np.where(strength > 0.7, hertz, np.nan), np.zeros(len(signal), dtype=bool)
    for apart in (2, 3, 4):
        steps = clear[:, apart:] - clear[:, :-apart]
        first, second = steps[:, :-apart], steps[:, apart:]
        evolving |= ((np.minimum(np.abs(first), np.abs(second)) >= _EVOLUTION_HZ) & (first * second > 0)).any(axis=1)
    return Rhythm(runs.max(axis=1), persistence, usual[np.arange(len(signal)), runs.argmax(axis=1)], evolving)


def kurtosis(rows: Values) -> Values:
    """Measure how peaked signals without an offset are, along the last axis: 1.5 for a sine, and 3 for noise."""
    squares = np.square(rows)
    return np.asarray(rows.shape[-1] * np.vecdot(squares, squares) / (squares.sum(axis=-1) ** 2 + 1e-30))


def _skewness(rows: Values) -> Values:
    """Measure how much signals without an offset favour one sign, whichever it is."""
    return np.asarray(np.abs(np.vecdot(rows, rows**2)) * rows.shape[1] ** 0.5 / (np.vecdot(rows, rows) ** 1.5 + 1e-30))


def discharge_flags(spectrum: NDArray[np.complex64]) -> tuple[NDArray[np.uint32], Mask]:
    """Find rhythmic and periodic patterns, in each epoch by itself.

    Parameters
    ----------
    spectrum : array (epochs, bins)
        `Windows.spectrum`, in any unit.

    Returns
    -------
    flags : array (epochs,)
        `Flag.PERIODIC_DISCHARGES`, `Flag.RHYTHMIC_DELTA`, `Flag.SEIZURE_LIKE_RUN` or 0.
    smooth : array (epochs,)
        Where there is a smooth rhythm over 2.5 Hz instead, which is normal for some minutes in a drowsy child.
    """
    flags, smooth = np.zeros(len(spectrum), dtype=np.uint32), np.zeros(len(spectrum), dtype=bool)
    signal = trace(spectrum, _EMPHASIS)
    signal /= np.sqrt(np.vecdot(signal, signal) / signal.shape[1])[:, None] + 1e-30
    waves = largest_waves(signal)
    if (rows := np.flatnonzero(waves.likeness > _LEAST_LIKENESS)).size:
        flags[rows], smooth[rows] = _classify(spectrum[rows], signal[rows], Waves(*(one[rows] for one in waves)))
    return flags, smooth


def _classify(spectrum: NDArray[np.complex64], signal: Values, waves: Waves) -> tuple[NDArray[np.uint32], Mask]:
    """Name the pattern of epochs whose waves are alike. The limits let under 2% of real sleep and wake through."""
    slowest, delta, fast = (band_power(spectrum, WINDOW_SECONDS, *band) for band in ((0.5, 1.5), (1.5, 6), (13, 28)))
    unlike_deep_sleep = slowest < delta  # the slow waves of N3 have most of their power under 1.5 Hz, at any age
    slowed = fast < 0.04 * delta  # no spindles, and none of the beta and muscle of wake
    likeness, opposite, one_sided, template = waves
    slope = np.diff(template, axis=1)
    sharpness = np.sqrt(np.vecdot(slope, slope) / np.vecdot(template, template)) * TRACE_RATE / (2 * np.pi)  # Hz
    apart = np.median(kurtosis(signal.reshape(len(signal), 10, -1)), axis=1) > 3.3  # waves with pauses between
    lopsided = (one_sided > 0.6) & (likeness > opposite + 0.08)  # as a spike and wave is
    lopsided |= _skewness(signal[:, 4:] - signal[:, :-4]) > 0.5  # or a sawtooth
    count, even = np.zeros((2, len(signal)))
    for row in np.flatnonzero(apart | lopsided):
        count[row], even[row] = _repeats(signal[row], template[row])

    # A blink has one phase, is blunt, and keeps no time. Any one of these departures from it will do.
    unlike_blinks = ((opposite > 0.55) & unlike_deep_sleep) | (sharpness > 4.1) | (even > 0.7)
    unlike_blinks |= fast < 0.015 * delta  # nor does it come without the background of wake
    plain = (likeness > 0.56) | ((slowest < 1.3 * delta) & (fast < 0.2 * delta))
    periodic = apart & unlike_blinks & plain
    continuous = (apart | lopsided) & (count >= 30) & slowed & (slowest < 0.75 * delta)

    strength, persistence, hertz, evolving = rhythm(signal)
    rhythmic = (persistence > 0.7) | ((strength > 0.62) & (slowest < 0.3 * delta))
    rhythmic |= lopsided & (strength > np.where(unlike_deep_sleep, 0.37, 0.42))
    rhythmic &= (hertz > 0.85) & (fast < delta + slowest)
    quick = hertz > SEIZURE_HZ
    spiky = _skewness(np.diff(signal, 2, axis=1)) > 0.4
    sharp = lopsided | apart | spiky | (sharpness > 1.3 * hertz)

    flags = np.zeros(len(signal), dtype=np.uint32)
    flags[rhythmic & ~quick] = Flag.RHYTHMIC_DELTA
    flags[periodic | (continuous & ~rhythmic)] = Flag.PERIODIC_DISCHARGES
    run = rhythmic & quick & sharp & (hertz < 5)
    flags[run] = Flag.PERIODIC_DISCHARGES
    flags[(run & (strength > 0.55)) | evolving] = Flag.SEIZURE_LIKE_RUN  # one such epoch raises a finding
    flags[sharpness > 8] = 0  # the heartbeat, alpha or muscle
    return flags, rhythmic & (hertz < 5) & (flags == 0)
