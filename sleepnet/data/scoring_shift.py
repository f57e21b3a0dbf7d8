"""Checking a scoring against its own signal: slow waves should be strongest where it says that sleep is deepest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs
from sleepnet.core.errors import warn
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS

_DEPTH = {"W": 0.0, "N1": 0.8, "REM": 0.8, "NSWS": 1.3, "LIGHT": 1.8, "SLEEP": 2.0, "N2": 2.0, "NREM": 2.5}
_DEPTH |= {"N3": 3.0, "SWS": 3.0}
_SLOW, _FAST = slice(15, 120), slice(480, 900)  # 0.5-4 Hz and 16-30 Hz, in steps of 1/30 Hz
_LONGEST_SHIFT = 3 * 120  # epochs
_STEP = 4  # epochs
_FEWEST_EPOCHS = 60
# In standard errors of a correlation: chance reaches about 4.5 over all offsets, and a true fit 5 to 18.
_LEAST_EVIDENCE, _CLEARLY_BETTER = 5.5, 2.5


class Shift(NamedTuple):
    seconds: float  # by which the scoring is late; negative if it is early
    fit: float  # the correlation of slow-wave power with the depth of sleep, once that is mended
    fit_as_is: float


def slow_wave_power(epochs: Epochs) -> NDArray[np.float64]:
    """Compute the log of slow over fast power in the first EEG, which ignores the gain. NaN where it is absent."""
    power = np.full(len(epochs), np.nan)
    if (eeg := epochs.eeg) and eeg.samples.size and eeg.present.any():
        spectrum = np.abs(np.fft.rfft(eeg.samples[eeg.present] * np.hanning(eeg.samples.shape[1]))) ** 2
        slow, fast = (spectrum[:, band].sum(axis=1) + 1e-30 for band in (_SLOW, _FAST))
        power[eeg.present] = np.log(slow / fast)
    return power


def find_shift(scoring: Hypnogram, first_onset: float, power: NDArray[np.float64]) -> Shift | None:
    """Find any offset at which ``power``, a value for each epoch from ``first_onset``, fits the stages much better."""
    if np.isfinite(power).sum() < _FEWEST_EPOCHS:
        return None
    reach = min(_LONGEST_SHIFT, len(power) // 2)
    stages = scoring.on_grid(first_onset - reach * EPOCH_SECONDS, len(power) + 2 * reach).stages
    depth = np.array([_DEPTH.get(stage, np.nan) for stage in stages.tolist()])
    # Power creeps up for minutes before N3 is scored, so the levels fit best a little off. Changes do not.
    fits, counts = _correlations(depth[_STEP:] - depth[:-_STEP], power[_STEP:] - power[:-_STEP])
    evidence = np.where(counts >= max(_FEWEST_EPOCHS, 0.4 * counts.max()), fits * np.sqrt(counts), 0.0)
    best = int(evidence.argmax())
    if evidence[best] < max(_LEAST_EVIDENCE, evidence[reach - 1 : reach + 2].max() + _CLEARLY_BETTER):
        return None
    levels = _correlations(depth, power)[0]
    if levels[best] <= levels[reach]:
        return None
    return Shift((best - reach) * EPOCH_SECONDS, float(levels[best]), float(levels[reach]))


def _correlations(
    depth: NDArray[np.float64], power: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Pearson's r of ``power`` with each stretch of ``depth`` of its length, and how many epochs both have there."""
    has_x, has_y = np.isfinite(depth).astype(float), np.isfinite(power).astype(float)
    x, y = np.nan_to_num(depth), np.nan_to_num(power)
    pairs = ((has_x, has_y), (x, has_y), (has_x, y), (x * x, has_y), (has_x, y * y), (x, y))
    n, sx, sy, sxx, syy, sxy = (np.correlate(long, short) for long, short in pairs)
    spread = (n * sxx - sx**2).clip(0) * (n * syy - sy**2).clip(0)
    return np.where(spread > 1e-3 * n**2, (n * sxy - sx * sy) / np.sqrt(spread + 1e-12), 0.0), n


def check_shift(name: str, scoring: Hypnogram, first_onset: float, power: NDArray[np.float64]) -> None:
    """Warn if the scoring seems shifted. It is never moved: only its maker can tell which clock was wrong."""
    if (shift := find_shift(scoring, first_onset, power)) is not None:
        seconds = abs(shift.seconds)
        warn(
            f"{name} seems shifted against its signal, by {seconds / 60:g} min ({seconds:.0f} s, "
            f"{seconds / EPOCH_SECONDS:.0f} epochs): slow-wave power fits the stages clearly better if they are moved "
            f"that much {'earlier' if shift.seconds > 0 else 'later'} (correlation {shift.fit:.2f}, against "
            f"{shift.fit_as_is:.2f} as they stand). Check both start times, summer time, and pauses in the recording."
        )
