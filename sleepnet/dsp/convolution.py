"""Filters for long signals, as matrix products and batched Fourier transforms.

They give what ``scipy.signal`` gives, and the tests hold them to that. With SciPy's own filters and their
import, finding a day's heartbeats takes over twice as long.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_ROW_OUTPUTS, _GROUP_OUTPUTS = 256, 32
_BLOCK = 8192
_SETTLING_CYCLES = 8  # of the band's lower edge, after which a filter's response is under 1e-9


class Polyphase:
    """A symmetric FIR filter that also changes the rate by ``up / down``. A signal's end values go on for ever."""

    def __init__(self, taps: NDArray[np.float64], up: int = 1, down: int = 1) -> None:
        self._up, self._down, half = up, down, len(taps) // 2
        repeats = -(-_ROW_OUTPUTS // up)
        self._outputs, self._step, self._margin = up * repeats, down * repeats, half // up + 1
        # A row of the signal times a banded matrix. Each group of columns keeps only the rows that reach it.
        self._groups = []
        for first in range(0, self._outputs, _GROUP_OUTPUTS):
            outputs = np.arange(first, min(first + _GROUP_OUTPUTS, self._outputs))
            inputs = np.arange(-((half - first * down) // up), (outputs[-1] * down + half) // up + 1)
            places = outputs * down - inputs[:, None] * up + half
            matrix = np.where((places >= 0) & (places < len(taps)), taps.take(places, mode="clip"), 0)
            self._groups.append((first, int(inputs[0]) + self._margin, matrix))

    def __call__(self, samples: NDArray[Any]) -> NDArray[Any]:
        count = -(-len(samples) * self._up // self._down)
        rows = -(-count // self._outputs)
        padded = np.pad(samples, (self._margin, rows * self._step - len(samples) + self._margin), mode="edge")
        windows = sliding_window_view(padded, self._step + 2 * self._margin)[:: self._step]
        result = np.empty((rows, self._outputs), dtype=samples.dtype)
        for first, start, matrix in self._groups:
            columns = result[:, first : first + matrix.shape[1]]
            np.matmul(windows[:, start : start + len(matrix)], matrix.astype(samples.dtype, copy=False), out=columns)
        return result.reshape(-1)[:count]


@lru_cache(maxsize=8)
def resampler(up: int, down: int) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """Make the equal of ``scipy.signal.resample_poly`` with ``window=("kaiser", 8)`` and ``padtype="edge"``."""
    most = max(up, down)
    taps = np.sinc(np.arange(-10 * most, 10 * most + 1) / most) * np.kaiser(20 * most + 1, 8.0)
    return Polyphase(taps * (up / taps.sum()), up, down)


class BandPasses:
    """Butterworth band-pass filters, run forward and backward, that share one transform of a signal.

    ``lowest`` is the lowest edge, in Hz, of any band that will be asked for.
    """

    def __init__(self, samples: NDArray[np.float64], rate: float, lowest: float) -> None:
        self._count, self._rate, self._margin = len(samples), rate, int(_SETTLING_CYCLES * rate / lowest)
        size = max(_BLOCK, 1 << (8 * self._margin).bit_length())
        step = size - 2 * self._margin
        padded = np.pad(samples, (self._margin, -len(samples) % step + self._margin), mode="edge")
        self._spectra = np.fft.rfft(sliding_window_view(padded, size)[::step])
        self._warped = np.tan(np.pi * np.clip(np.fft.rfftfreq(size), 1e-9, 0.5 - 1e-9))

    def __call__(self, band: tuple[float, float], order: int, *, single: bool = False) -> NDArray[Any]:
        """Filter the signal; in ``single`` precision it takes half the time."""
        low, high = np.tan(np.pi * np.array(band) / self._rate)
        squared = ((self._warped**2 - low * high) / (self._warped * (high - low))) ** 2
        passed = self._spectra.view(np.float64) * np.repeat(1 / (1 + squared**order), 2)
        blocks = np.fft.irfft(passed.astype(np.float32).view(np.complex64) if single else passed.view(np.complex128))
        return blocks[:, self._margin : -self._margin].reshape(-1)[: self._count]
