"""The interval between heartbeats as an evenly sampled signal, made from nothing later than each epoch."""

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.flags import Flag
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.dsp.amplitude import RunningAmplitude
from sleepnet.dsp.beats import find_r_peaks

ECG_RATE = 250  # Hz
_PLAUSIBLE_SECONDS = (0.25, 2.0)
_HISTORY_SECONDS = 6  # holds the two beats before an epoch's first sample, at any plausible heart rate
_DELAY_SECONDS = 0.4  # a beat at the very end of the samples cannot be placed yet

Series = tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.uint32]]


def interval_series(
    beats: NDArray[np.float64], onsets: NDArray[np.float64], rate: float
) -> tuple[NDArray[np.float32], NDArray[np.uint32]]:
    """Sample the latest interval between beats.

    Parameters
    ----------
    beats, onsets : array
        The times of the beats, in order, and of the epochs, in seconds on one clock.
    rate : float
        Of the result, in Hz.

    Returns
    -------
    intervals : array (epochs, 30 * rate)
        In seconds; 0 where there is no plausible one.
    flags : array (epochs,)
        ``MISSING`` if most of an epoch has none, else ``BEAT_ARTEFACT`` if any of it has none
        after the first two beats.

    Examples
    --------
    >>> intervals, flags = interval_series(np.arange(0, 60, 0.5), np.array([30.0, 60.0]), rate=2)
    >>> intervals[0, :3], flags
    (array([0.5, 0.5, 0.5], dtype=float32), array([0, 1], dtype=uint32))
    """
    times = onsets[:, None] + np.arange(1, round(EPOCH_SECONDS * rate) + 1) / rate - _DELAY_SECONDS
    shortest, longest = _PLAUSIBLE_SECONDS
    beats = np.concatenate([[-2e9, -1e9], beats])
    latest = np.searchsorted(beats, times, side="right") - 1
    intervals = beats[latest] - beats[latest - 1]
    known = (intervals >= shortest) & (intervals <= longest) & (times - beats[latest] <= longest)
    # The two made-up beats come first, so a real interval ends at index 3 or later.
    flags = np.select(
        [known.mean(axis=1) < 0.5, (~known & (latest > 2)).any(axis=1)], [Flag.MISSING, Flag.BEAT_ARTEFACT], 0
    )
    return np.where(known, intervals, 0).astype(np.float32), flags.astype(np.uint32)


class HeartIntervals:
    """Turns back-to-back epochs of a heart into `interval_series`, and carries what the next epoch needs.

    Each method gives the intervals, their running median in seconds, and the flags.
    """

    def __init__(self, rate: float) -> None:
        self._rate, self._polarity = rate, 0
        self._history, self._median = np.zeros(0, np.float32), RunningAmplitude()

    def of_beats(self, beats: NDArray[np.float64], onsets: NDArray[np.float64]) -> Series:
        """Take the epochs that begin at ``onsets`` from the times of the beats."""
        return self._scaled(*interval_series(beats, onsets, self._rate))

    def of_ecg(self, ecg: NDArray[np.float32], whole: NDArray[np.bool_]) -> Series:
        """Find the beats in (epochs, samples) of ECG at `ECG_RATE`. ``whole`` is false where samples were lost."""
        found = []
        for samples, recorded in zip(ecg, whole, strict=True):
            beats, onset = np.zeros(0), len(self._history) / ECG_RATE
            if recorded:
                beats, self._polarity = find_r_peaks(np.concatenate([self._history, samples]), ECG_RATE, self._polarity)
            self._history = samples[-_HISTORY_SECONDS * ECG_RATE :].copy() if recorded else samples[:0]
            found.append(interval_series(beats, np.array([onset]), self._rate))
        return self._scaled(*(np.concatenate(parts) for parts in zip(*found, strict=True)))

    def _scaled(self, intervals: NDArray[np.float32], flags: NDArray[np.uint32]) -> Series:
        means = intervals.sum(axis=1) / np.maximum((intervals > 0).sum(axis=1), 1)
        return intervals, self._median(means, flags & np.uint32(Flag.MISSING)), flags
