"""Patterns that no sleep stage describes: low voltage, suppression, a rhythmic discharge, and what is not EEG.

They are judged on the signal between about 0.5 and 28 Hz, whatever band a model reads, so that every model
flags the same epochs and a recorder's 35 Hz low-pass changes nothing. A flag names a pattern, not a diagnosis.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.flags import Flag
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.dsp.amplitude import SortedWindow
from sleepnet.dsp.filtering import HISTORY_SECONDS, WINDOW_SECONDS, band_power

# Whether a slow wave repeats itself, cycle after cycle, through most of an epoch.

TRACE_RATE = 64
_PIECE = 6 * TRACE_RATE  # short enough for a rhythm that speeds up or slows down
_PADDED = 10 * TRACE_RATE  # so that lags of up to 4 s do not wrap around
_LEAST_SHARE = 0.25  # of the power; a smaller rhythm is not what the epoch shows
# The slow waves of deep sleep resemble their neighbours, but have lost the beat two and three cycles on.
_CYCLES, _LEAST_CORRELATION = (1, 2, 3), 0.7
_LEAST_SPIKE_CORRELATION = 0.4

_PADDED_HERTZ = np.fft.rfftfreq(_PADDED, 1 / TRACE_RATE).astype(np.float32)
_SLOW, _FAST = (slice(*np.searchsorted(_PADDED_HERTZ, band)) for band in ((0.55, 6), (10, 28)))
_CANDIDATES_HZ = np.geomspace(0.8, 5.0, 93)  # steps of 2%
_LAGS = np.array(_CYCLES)[:, None] / _CANDIDATES_HZ
_COSINES = (np.cos(2 * np.pi * _PADDED_HERTZ[:, None, None] * _LAGS) / (1 - _LAGS * TRACE_RATE / _PIECE)).astype(
    np.float32
)


class Rhythms(NamedTuple):
    hertz: NDArray[np.float64]  # (epochs,); 0 where there is none
    spiky: NDArray[np.bool_]  # fast activity keeps the same beat, as the spikes of spike-and-wave do


def _correlations(power: NDArray[np.float32], band: slice, cycles: int) -> NDArray[np.float32]:
    """For each candidate frequency, a band's lowest autocorrelation at one to ``cycles`` periods."""
    shares = power[..., band] / np.maximum(power[..., band].sum(axis=-1, keepdims=True), 1e-30)
    size = shares.shape[-1]
    found = shares.reshape(-1, size) @ _COSINES[band, :cycles].reshape(size, -1)
    return np.asarray(found.reshape(*power.shape[:-1], cycles, len(_CANDIDATES_HZ)).min(axis=-2))


def rhythms(trace: NDArray[np.float32]) -> Rhythms:
    """Rhythms of 0.8 to 5 Hz that fill at least three fifths of an epoch.

    Parameters
    ----------
    trace : array (epochs, 1920)
        Epochs at 64 Hz, in any unit.
    """
    # The slope is free of drift. Its power over frequency leaves the EEG's background nearly white.
    spectra = np.fft.rfft(np.diff(trace.reshape(len(trace), -1, _PIECE), axis=2), _PADDED, norm="forward")
    inverse = 1 / np.maximum(_PADDED_HERTZ, _PADDED_HERTZ[1])
    power = (spectra.real**2 + spectra.imag**2) * inverse
    above = slice(_SLOW.start, None)
    dominant = power[..., _SLOW] @ inverse[_SLOW] > _LEAST_SHARE * (power[..., above] @ inverse[above])

    correlations = _correlations(power, _SLOW, len(_CYCLES))
    pieces = dominant & (correlations.max(axis=2) > _LEAST_CORRELATION)
    found = Rhythms(np.zeros(len(trace)), np.zeros(len(trace), dtype=bool))
    for epoch in np.flatnonzero(pieces.mean(axis=1) > 0.5):
        own = correlations[epoch, pieces[epoch]]
        fitting = own >= 0.75 * own.max(axis=1, keepdims=True)
        # A rhythm repeats at twice its period too, so the fastest candidate that fits is taken.
        found.hertz[epoch] = np.where(fitting, _CANDIDATES_HZ, 0).max(axis=1).mean()
        fast = _correlations(power[epoch, pieces[epoch]], _FAST, 2)
        found.spiky[epoch] = np.where(fitting, fast, -1).max(axis=1).mean() > _LEAST_SPIKE_CORRELATION
    return found


# Root mean square. Such a second stays within about 10 µV peak to peak, the clinical limit of suppression. The
# quiet stretches of a healthy newborn's discontinuous sleep are 25 µV and more.
SUPPRESSED_MICROVOLTS = 2.5
_BURST_FACTOR = 4  # a burst stands this far above the limit of suppression
_CONTRAST = 12  # without a unit, bursts over quiet stretches; a newborn's tracé alternant stays under 6
_CONTRAST_EPOCHS = 5  # movements are as large, but do not come back in nearly every one of these
_DROP = 4  # without a unit, low voltage lies this far under the recording's own quietest epochs
_BACKGROUND_EPOCHS = 40  # needed to know those

_SLOW_BANDS_HZ, _FAST_BAND_HZ = ((1, 4), (4, 8), (8, 13)), (16, 26)
_EEG_FALL = 1.5  # EEG has a slow band whose power density is at least this much over the fast band's
_HEARTBEAT_KURTOSIS = 6.0  # EEG has about 3, an infant's ECG 8 and an adult's 20
_BETWEEN_BEATS = 0.35  # the median slope over its root mean square: 0.67 for noise, and under 0.3 for an ECG
_HYPERSYNCHRONY_HZ = 2.5  # a drowsy child has smooth rhythmic waves from about 3 Hz up ...
_HYPERSYNCHRONY_EPOCHS = 20  # ... for some minutes at most

_HERTZ = np.arange(WINDOW_SECONDS * TRACE_RATE // 2 + 1) / WINDOW_SECONDS
_LOW_PASS = (np.cos(np.pi / 2 * np.interp(_HERTZ, (25, 31), (0, 1))) ** 2 * WINDOW_SECONDS * TRACE_RATE).astype("f4")
_SECONDS = int(EPOCH_SECONDS)
_LINES = {seconds: np.linalg.qr(np.vander(np.arange(seconds * TRACE_RATE), 2))[0].astype("f4") for seconds in (1, 2)}


def _trace(spectrum: NDArray[np.complex64]) -> NDArray[np.float32]:
    """The epoch with no high-pass, which would ring on from a burst into the quiet after it."""
    bins = min(spectrum.shape[1], len(_LOW_PASS))
    window = np.fft.irfft(spectrum[:, :bins] * _LOW_PASS[:bins], WINDOW_SECONDS * TRACE_RATE)
    return np.asarray(window[:, HISTORY_SECONDS * TRACE_RATE :][:, : _SECONDS * TRACE_RATE], dtype=np.float32)


def _detrended(trace: NDArray[np.float32], seconds: int) -> NDArray[np.float32]:
    """As (epochs, pieces, samples), each piece less its own straight line."""
    size = seconds * TRACE_RATE
    pieces, line = trace.reshape(-1, size), _LINES[seconds]
    return (pieces - (pieces @ line) @ line.T).reshape(len(trace), -1, size)


def _only_heartbeats(trace: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Sharp peaks in most 2 s pieces, and little between them. EEG with an ECG artefact on it is still EEG."""
    squares = np.square(_detrended(trace, 2))
    peaked = squares.shape[2] * np.vecdot(squares, squares) > _HEARTBEAT_KURTOSIS * squares.sum(axis=2) ** 2
    found = np.asarray(peaked.mean(axis=1) > 0.5)
    if found.any():
        slope = np.abs(np.diff(trace[found], axis=1))
        found[found] = np.median(slope, axis=1) < _BETWEEN_BEATS * np.sqrt(np.mean(slope**2, axis=1))
    return found


def _without_slow_rhythms(spectrum: NDArray[np.complex64]) -> NDArray[np.bool_]:
    """The brain's power falls with frequency. That of a loose electrode, or of muscle alone, does not."""

    def density(low: float, high: float) -> NDArray[np.float32]:
        return band_power(spectrum, WINDOW_SECONDS, low, high) / (high - low)

    return np.asarray(np.max([density(*band) for band in _SLOW_BANDS_HZ], axis=0) < _EEG_FALL * density(*_FAST_BAND_HZ))


class PatternFlags:
    """Flags one derivation's epochs, in order. An epoch's flags depend on no later one.

    Parameters
    ----------
    in_microvolts : bool
        If false, the limits in µV give way to comparisons within the recording.
    """

    def __init__(self, in_microvolts: bool) -> None:
        self._in_microvolts = in_microvolts
        self._background = SortedWindow()
        self._contrasts: deque[bool] = deque(maxlen=_CONTRAST_EPOCHS)
        self._rhythmic_epochs = 0

    def __call__(self, spectrum: NDArray[np.complex64], usable: NDArray[np.bool_]) -> NDArray[np.uint32]:
        """At most one flag per epoch, from the derivation's `Filtered.spectrum`."""
        size = np.sqrt(band_power(spectrum, WINDOW_SECONDS, 1, 25))
        size[size == 0] = 1
        trace = _trace(spectrum)
        trace /= size[:, None]  # fourth powers of an unknown unit could overflow
        seconds = _detrended(trace, 1)
        levels = np.sort(np.sqrt(np.vecdot(seconds, seconds) / TRACE_RATE), axis=1) * size[:, None]
        # Half of the seconds are no louder than `quiet`, and two are at least as loud as `loud`.
        quiet, loud = levels[:, _SECONDS // 2 - 1], levels[:, -2]

        flags = np.zeros(len(trace), dtype=np.uint32)
        flags[_without_slow_rhythms(spectrum)] = Flag.NOT_EEG
        flags[self._discharges(trace, usable)] = Flag.RHYTHMIC_DISCHARGE
        flags[_only_heartbeats(trace)] = Flag.NOT_EEG
        if self._in_microvolts:
            suppressed = quiet < SUPPRESSED_MICROVOLTS
            flags[suppressed] = Flag.LOW_VOLTAGE
            flags[suppressed & (levels[:, -1] > _BURST_FACTOR * SUPPRESSED_MICROVOLTS)] = Flag.SUPPRESSION
        else:
            self._compare_within(flags, quiet, loud, usable)
        flags[~usable] = 0
        return flags

    def _discharges(self, trace: NDArray[np.float32], usable: NDArray[np.bool_]) -> NDArray[np.bool_]:
        hertz, spiky = rhythms(trace)
        rhythmic = (hertz > 0) & usable
        lasting = np.zeros(len(trace), dtype=bool)
        for epoch, goes_on in enumerate(rhythmic.tolist()):
            self._rhythmic_epochs = self._rhythmic_epochs + 1 if goes_on else 0
            lasting[epoch] = self._rhythmic_epochs > _HYPERSYNCHRONY_EPOCHS
        return np.asarray(rhythmic & ((hertz < _HYPERSYNCHRONY_HZ) | spiky | lasting))

    def _compare_within(
        self,
        flags: NDArray[np.uint32],
        quiet: NDArray[np.float32],
        loud: NDArray[np.float32],
        usable: NDArray[np.bool_],
    ) -> None:
        background = self._background
        for epoch in np.flatnonzero(usable).tolist():
            level, burst = float(quiet[epoch]), float(loud[epoch])
            contrast = burst > _CONTRAST * level
            self._contrasts.append(contrast)
            if len(background) >= _BACKGROUND_EPOCHS and level * _DROP < background.quantile(0.1):
                flags[epoch] = Flag.SUPPRESSION if burst > _BURST_FACTOR * level else Flag.LOW_VOLTAGE
            elif contrast and sum(self._contrasts) >= _CONTRAST_EPOCHS - 2:
                flags[epoch] = Flag.SUPPRESSION
            if not flags[epoch]:
                background.add(level)
