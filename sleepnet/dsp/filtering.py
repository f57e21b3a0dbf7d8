"""Filtering and resampling in one Fourier step per epoch.

An epoch is computed from its own samples and the 5 s before it, and from nothing later. So it is
the same however a recording is cut into chunks, and it is ready as soon as its last sample is.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import EPOCH_SAMPLES, RATE
from sleepnet.stages import EPOCH_SECONDS

HISTORY_SECONDS = 5  # the high-pass forgets its start in this time
_TAIL_SECONDS = 1  # a mirror image stands in for the future, for the low-pass to settle on
_WINDOW_SECONDS = HISTORY_SECONDS + int(EPOCH_SECONDS) + _TAIL_SECONDS
_HIGH_PASS_ORDER, _LOW_PASS_ORDER = 4, 16
_GUARD_HZ = (48.5, 49.7)  # the gain falls to zero here, which stops aliasing and 50 Hz hum


class Filtered(NamedTuple):
    signal: NDArray[np.float32]  # (epochs, 3000)
    line_power: NDArray[np.float32]  # (epochs,), power of a narrow 50 or 60 Hz peak before filtering


def _response(low: float | None, high: float | None, rate: float, bins: int) -> NDArray[np.complex64]:
    """A causal Butterworth high-pass times a zero-phase Butterworth low-pass."""
    hertz = np.arange(bins) / _WINDOW_SECONDS
    gain = np.ones(bins, dtype=complex)
    if low and low < rate / 2:
        order = _HIGH_PASS_ORDER
        for pole in np.exp(1j * np.pi * (2 * np.arange(1, order + 1) + order - 1) / (2 * order)):
            gain *= 1j * hertz / (1j * hertz - low * pole)
    if high:
        gain /= np.sqrt(1 + (hertz / high) ** (2 * _LOW_PASS_ORDER))
    if high or rate > RATE:
        gain *= np.cos(np.pi / 2 * np.interp(hertz, _GUARD_HZ, (0, 1))) ** 2
    return gain.astype(np.complex64)


class LeadFilter:
    """Turns windows of one lead, at its own rate, into epochs at 100 Hz."""

    def __init__(self, rate: float, low: float | None, high: float | None) -> None:
        self.history = round(HISTORY_SECONDS * rate)
        self.epoch = int(EPOCH_SECONDS * rate + 1e-6)
        self._size = max(round(_WINDOW_SECONDS * rate), self.history + self.epoch)
        self._rate = rate
        self._keeps_drift = not (low and low < rate / 2)
        output = _WINDOW_SECONDS * RATE
        self._gain = _response(low, high, rate, min(self._size, output) // 2 + 1) * np.float32(output)
        self._ramp = np.arange(self._size, dtype=np.float32) / self._size

    def __call__(self, windows: NDArray[np.float32]) -> Filtered:
        """``windows`` is (epochs, history + epoch)."""
        known = windows.shape[1]
        padded = np.empty((len(windows), self._size), dtype=np.float32)
        padded[:, :known] = windows
        padded[:, known:] = windows[:, -2::-1][:, : self._size - known]
        # Without its offset and slope, the window's ends meet, as the Fourier transform assumes.
        ends = max(1, round(self._rate / 10))
        first = padded[:, :ends].mean(axis=1, keepdims=True)
        rise = padded[:, -ends:].mean(axis=1, keepdims=True) - first
        padded -= first
        padded -= rise * self._ramp
        spectrum = np.fft.rfft(padded, norm="forward")
        resampled = np.fft.irfft(spectrum[:, : len(self._gain)] * self._gain, _WINDOW_SECONDS * RATE)
        signal: NDArray[Any] = resampled[:, HISTORY_SECONDS * RATE :][:, :EPOCH_SAMPLES]
        if self._keeps_drift:
            signal = signal + rise * (np.arange(EPOCH_SAMPLES, dtype=np.float32) / (_WINDOW_SECONDS * RATE))
            signal -= signal.mean(axis=1, keepdims=True)
        return Filtered(signal, self._line_power(spectrum))

    def _line_power(self, spectrum: NDArray[np.complexfloating]) -> NDArray[np.float32]:
        def power(low: float, high: float) -> NDArray[np.float32]:
            part = spectrum[:, round(low * _WINDOW_SECONDS) : round(high * _WINDOW_SECONDS)]
            return np.asarray(2 * (part.real**2 + part.imag**2).sum(axis=1))

        strongest = np.zeros(len(spectrum), dtype=np.float32)
        for mains in (50, 60):
            if mains + 0.5 < self._rate / 2:
                # Muscle is broad and hum is narrow, so the neighbouring band is taken off.
                strongest = np.maximum(strongest, power(mains - 0.5, mains + 0.5) - 2 * power(mains - 3, mains - 2))
        return strongest
