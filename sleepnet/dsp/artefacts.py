"""Artefact tests on one lead, after Hiemstra 2021."""

import numpy as np
from numpy.typing import NDArray

HIGH_AMPLITUDE_MICROVOLTS = {"eeg": 68.0, "eog": 152.0, "emg": 152.0}
FLAT_MICROVOLTS = 0.2  # peak to peak; below any amplifier's own noise
_FLAT_SECONDS = 2.0
_PIECE_SECONDS = 0.25
_SLOWEST_TESTED_HZ = 20  # a slower channel is an envelope, and may rightly stand still
_HUM_SHARE = 0.25  # of the power in the pass band


def flat_stretches(
    raw: NDArray[np.float32], rate: float, in_microvolts: bool
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Per epoch: is the lead flat for over 2 s at a stretch, and is it flat for most of the epoch?"""
    if rate < _SLOWEST_TESTED_HZ:
        never = np.zeros(len(raw), dtype=bool)
        return never, never
    size = round(_PIECE_SECONDS * rate)
    pieces = raw[:, : raw.shape[1] // size * size].reshape(len(raw), -1, size)
    limit = FLAT_MICROVOLTS if in_microvolts else 0.0
    # Two samples rule out nearly every piece, at a fraction of the cost of its range.
    flat = np.abs(pieces[:, :, 0] - pieces[:, :, size // 2]) <= limit
    flat[flat] = np.ptp(pieces[flat], axis=1) <= limit
    runs = np.lib.stride_tricks.sliding_window_view(flat, round(_FLAT_SECONDS / _PIECE_SECONDS), axis=1)
    return np.asarray(runs.all(axis=2)).sum(axis=1) > 0, flat.mean(axis=1) > 0.5


def high_amplitude(signal: NDArray[np.float32], kind: str) -> NDArray[np.bool_]:
    """Find the filtered epochs, in µV, whose mean absolute amplitude is over the limit for their kind."""
    return np.asarray(np.abs(signal).mean(axis=1) > HIGH_AMPLITUDE_MICROVOLTS.get(kind, np.inf))


def mains_hum(signal: NDArray[np.float32], hum_power: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Find the epochs whose hum, before it was filtered out, was large beside the filtered signal."""
    return np.asarray(hum_power > _HUM_SHARE * np.vecdot(signal, signal) / signal.shape[1])
