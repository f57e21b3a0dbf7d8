"""Whether a slow wave repeats itself, cycle after cycle, through most of an epoch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

TRACE_RATE = 64
_PIECE = 6 * TRACE_RATE  # short enough for a rhythm that speeds up or slows down
_PADDED = 10 * TRACE_RATE  # so that lags of up to 4 s do not wrap around
_LEAST_SHARE = 0.25  # of the power; a smaller rhythm is not what the epoch shows
# The slow waves of deep sleep resemble their neighbours, but have lost the beat two and three cycles on.
_CYCLES, _LEAST_CORRELATION = (1, 2, 3), 0.7
_LEAST_SPIKE_CORRELATION = 0.4

_HERTZ = np.fft.rfftfreq(_PADDED, 1 / TRACE_RATE).astype(np.float32)
_SLOW, _FAST = (slice(*np.searchsorted(_HERTZ, band)) for band in ((0.55, 6), (10, 28)))
_CANDIDATES_HZ = np.geomspace(0.8, 5.0, 93)  # steps of 2%
_LAGS = np.array(_CYCLES)[:, None] / _CANDIDATES_HZ
_COSINES = (np.cos(2 * np.pi * _HERTZ[:, None, None] * _LAGS) / (1 - _LAGS * TRACE_RATE / _PIECE)).astype(np.float32)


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
    inverse = 1 / np.maximum(_HERTZ, _HERTZ[1])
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
