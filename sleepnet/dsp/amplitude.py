"""A running measure of a channel's size, for networks that must not depend on gain or unit."""

from bisect import bisect_left, insort
from collections import deque

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.core.stages import EPOCH_SECONDS

MEMORY_EPOCHS = 720  # 6 h: longer than any stage lasts, short enough to follow a new electrode
STEADY_BAND_HZ = (4, 16)  # changes far less with the stage than delta does, and muscle hardly reaches it
_MAY_BE_HEALTHY, _RHYTHMIC = int(Flag.HIGH_AMPLITUDE | Flag.MAINS_HUM), int(Flag.RHYTHMIC_DISCHARGE)
_HEEDED = NOT_SLEEP | _MAY_BE_HEALTHY | int(Flag.MISSING | Flag.FLAT)  # other artefacts hardly reach the band
LEAST_UNFLAGGED = 0.05
_SETTLED_EPOCHS = 20


def epoch_amplitudes(signal: NDArray[np.float32], kind: str) -> NDArray[np.float32]:
    """Measure filtered epochs: an EEG's root mean square at 4 to 16 Hz, and another signal's mean absolute value."""
    if kind != "eeg":
        return np.abs(signal).mean(axis=1)
    low, high = (round(hertz * EPOCH_SECONDS) for hertz in STEADY_BAND_HZ)
    band = np.fft.rfft(signal, norm="forward")[:, low:high].view(np.float32)
    return np.asarray(np.sqrt(2 * np.vecdot(band, band)))


class SortedWindow:
    """The values of the last six hours' worth of epochs, in order of size."""

    def __init__(self) -> None:
        self._recent: deque[float | None] = deque()
        self._sorted: list[float] = []

    def __len__(self) -> int:
        return len(self._sorted)

    def add(self, value: float | None) -> None:
        """Add the next epoch's value. None takes its place without counting."""
        self._recent.append(value)
        if value is not None:
            insort(self._sorted, value)
        if len(self._recent) > MEMORY_EPOCHS and (oldest := self._recent.popleft()) is not None:
            del self._sorted[bisect_left(self._sorted, oldest)]

    def quantile(self, share: float) -> float:
        """Give the value under which this share of the others lies."""
        return self._sorted[int(share * (len(self._sorted) - 1))]


class RunningAmplitude:
    """The median over recent unflagged epochs, the present one included, and never under a floor.

    A child's every epoch can be of high amplitude, and a lead can hum all day. So epochs with only those
    flags stand in while hardly any is unflagged. Otherwise they cannot raise the median. They can lower
    it, because on a humming lead it is the largest epochs that escape the flag. A rhythmic discharge
    only adds to the EEG, so it is treated likewise until there are ten minutes of unflagged epochs.
    """

    def __init__(self, floor: float = 0.0) -> None:
        self._floor = floor
        self._unflagged, self._healthy = SortedWindow(), SortedWindow()

    def __call__(self, amplitudes: NDArray[np.float32], flags: NDArray[np.uint32]) -> NDArray[np.float32]:
        """Give the running amplitude at each of the next epochs, from their `epoch_amplitudes` and flags."""
        unflagged, healthy, scales = self._unflagged, self._healthy, []
        for amplitude, bits in zip(amplitudes.tolist(), (flags & _HEEDED).tolist(), strict=True):
            allowed = _MAY_BE_HEALTHY | (_RHYTHMIC if bits and len(unflagged) < _SETTLED_EPOCHS else 0)
            if amplitude > 0 and not bits & ~allowed:
                healthy.add(amplitude)
                unflagged.add(None if bits else amplitude)
            count = len(healthy)
            scale = healthy.quantile(0.5) if count else amplitude
            if count > len(unflagged) >= LEAST_UNFLAGGED * count:
                scale = min(scale, unflagged.quantile(0.5))
            scales.append(max(scale, self._floor) or 1.0)
        return np.array(scales, dtype=np.float32)
