"""Whether a slow wave repeats itself, cycle after cycle, through most of an epoch."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

TRACE_RATE = 64
_PIECE = 6 * TRACE_RATE  # short enough for a rhythm that speeds up or slows down
_PADDED = 10 * TRACE_RATE  # so that lags of up to 4 s do not wrap around
_BAND_HZ = (0.6, 6.0)
_LEAST_SHARE = 0.25  # of the power from 0.6 to 28 Hz; a smaller rhythm is not what the epoch shows
# The slow waves of deep sleep resemble their neighbours, but have lost the beat two and three cycles on.
_CYCLES, _LEAST_CORRELATION = (1, 2, 3), 0.6

_HERTZ = np.fft.rfftfreq(_PADDED, 1 / TRACE_RATE)
_BINS = slice(*np.searchsorted(_HERTZ, _BAND_HZ))
_CANDIDATES_HZ = np.geomspace(0.8, 5.0, 93)  # steps of 2%
_LAGS = np.array(_CYCLES)[:, None] / _CANDIDATES_HZ
_OVERLAP = 1 - _LAGS * TRACE_RATE / _PIECE
_COSINES = (np.cos(2 * np.pi * _HERTZ[_BINS, None, None] * _LAGS) / _OVERLAP).reshape(-1, _LAGS.size).astype("f4")


def rhythm_frequency(trace: NDArray[np.float32]) -> NDArray[np.float64]:
    """The frequency of a rhythm of 0.8 to 5 Hz that fills at least three fifths of each epoch; else 0.

    Parameters
    ----------
    trace : array (epochs, 1920)
        Epochs at 64 Hz, in any unit.
    """
    pieces = sliding_window_view(trace, _PIECE, axis=1)[:, ::_PIECE]
    # The slope is free of drift. Its power over frequency leaves the EEG's background nearly white.
    spectra = np.fft.rfft(np.diff(pieces, axis=2), _PADDED, norm="forward")[:, :, _BINS.start :]
    power = (spectra.real**2 + spectra.imag**2) / _HERTZ[_BINS.start :].astype(np.float32)
    slow = power[:, :, : _BINS.stop - _BINS.start]
    plain = power / _HERTZ[_BINS.start :].astype(np.float32)
    dominant = plain[:, :, : slow.shape[2]].sum(axis=2) > _LEAST_SHARE * plain.sum(axis=2)

    shares = (slow / np.maximum(slow.sum(axis=2, keepdims=True), 1e-30)).reshape(-1, slow.shape[2])
    correlations = (shares @ _COSINES).reshape(*dominant.shape, *_LAGS.shape).min(axis=2)
    best = correlations.max(axis=2, keepdims=True)
    # A rhythm repeats at twice its period too, so the fastest candidate that does nearly as well is taken.
    hertz = np.where(correlations >= 0.75 * best, _CANDIDATES_HZ, 0).max(axis=2)
    rhythmic = dominant & (best[:, :, 0] > _LEAST_CORRELATION)
    count = rhythmic.sum(axis=1)
    return np.where(2 * count > rhythmic.shape[1], (hertz * rhythmic).sum(axis=1) / np.maximum(count, 1), 0.0)
