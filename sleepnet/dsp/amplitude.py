"""A running measure of a channel's size, for networks that must not depend on gain or unit."""

from bisect import bisect_left, insort
from collections import deque

import numpy as np
from numpy.typing import NDArray

from sleepnet.stages import EPOCH_SECONDS

_MEMORY_EPOCHS = 720  # 6 h: longer than any stage lasts, short enough to follow a new electrode
_STEADY_BAND_HZ = (4, 16)  # changes far less with the stage than delta does, and muscle hardly reaches it


def epoch_amplitudes(signal: NDArray[np.float32], kind: str) -> NDArray[np.float32]:
    if kind != "eeg":
        return np.abs(signal).mean(axis=1)
    low, high = (round(hertz * EPOCH_SECONDS) for hertz in _STEADY_BAND_HZ)
    band = np.fft.rfft(signal, norm="forward")[:, low:high]
    return np.asarray(np.sqrt(2 * (band.real**2 + band.imag**2).sum(axis=1)))


class RunningAmplitude:
    """The median over recent trusted epochs, the present one included, which artefacts cannot drag."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque()
        self._sorted: list[float] = []

    def __call__(self, amplitudes: NDArray[np.float32], trusted: NDArray[np.bool_]) -> NDArray[np.float32]:
        scales = np.empty(len(amplitudes), dtype=np.float32)
        for epoch, (amplitude, counts) in enumerate(zip(amplitudes.tolist(), trusted.tolist(), strict=True)):
            if counts and amplitude > 0:
                self._recent.append(amplitude)
                insort(self._sorted, amplitude)
                if len(self._recent) > _MEMORY_EPOCHS:
                    del self._sorted[bisect_left(self._sorted, self._recent.popleft())]
            scales[epoch] = self._sorted[(len(self._sorted) - 1) // 2] if self._sorted else amplitude or 1.0
        return scales
