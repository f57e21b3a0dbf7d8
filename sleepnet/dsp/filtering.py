"""Filtering and resampling in one Fourier step per epoch.

An epoch is computed from its own samples and the 5 s before it, and from nothing later. So it is
the same however a recording is cut into chunks, and it is ready as soon as its last sample is.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.dsp.hum import MAINS_HZ, continue_hum, tone_power
from sleepnet.epochs import EPOCH_SAMPLES, RATE
from sleepnet.stages import EPOCH_SECONDS

HISTORY_SECONDS = 5  # the high-pass forgets its start in this time
_TAIL_SECONDS = 1  # a mirror image stands in for the future, for the low-pass to settle on
WINDOW_SECONDS = HISTORY_SECONDS + int(EPOCH_SECONDS) + _TAIL_SECONDS
_HIGH_PASS_ORDER, _LOW_PASS_ORDER = 4, 16
_GUARD_HZ = (48.5, 49.7)  # the gain falls to zero here, which stops aliasing and 50 Hz hum


class Filtered(NamedTuple):
    signal: NDArray[np.float32]  # (epochs, 3000)
    line_power: NDArray[np.float32]  # (epochs,), power of a narrow 50 or 60 Hz peak before filtering
    spectrum: NDArray[np.complex64]  # (epochs, bins up to 50 Hz), of the whole window before filtering


def _response(low: float | None, high: float | None, rate: float, bins: int) -> NDArray[np.complex64]:
    """A causal Butterworth high-pass times a zero-phase Butterworth low-pass."""
    hertz = np.arange(bins) / WINDOW_SECONDS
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


def continued(windows: NDArray[np.float32], rate: float, size: int) -> NDArray[np.float32]:
    """Windows of 5 s or more, lengthened to ``size`` samples by their mirror image, with any hum kept in phase."""
    known = windows.shape[1]
    padded = np.concatenate([windows, windows[:, -2::-1][:, : size - known]], axis=1, dtype=np.float32)
    last = windows[:, -round(HISTORY_SECONDS * rate) :]
    tapered = (last - last.mean(axis=1, keepdims=True)) * np.hanning(last.shape[1]).astype(np.float32)
    continue_hum(padded, known, rate, np.fft.rfft(tapered, norm="forward"), HISTORY_SECONDS)
    return padded


class LeadFilter:
    """Turns windows of one lead, at its own rate, into epochs at 100 Hz."""

    def __init__(self, rate: float, low: float | None, high: float | None) -> None:
        self.history = round(HISTORY_SECONDS * rate)
        self.epoch = int(EPOCH_SECONDS * rate + 1e-6)
        self._size = max(round(WINDOW_SECONDS * rate), self.history + self.epoch)
        self._rate = rate
        self._keeps_drift = not (low and low < rate / 2)
        output = WINDOW_SECONDS * RATE
        self._gain = _response(low, high, rate, min(self._size, output) // 2 + 1) * np.float32(output)
        self._ramp_spectrum = np.fft.rfft(np.arange(self._size) / self._size, norm="forward").astype(np.complex64)

    def __call__(self, windows: NDArray[np.float32], mirrored: int = 0) -> Filtered:
        """``windows`` is (epochs, history + epoch). The first ``mirrored`` samples of the first are a mirror image."""
        known, bins = windows.shape[1], len(self._gain)
        ends = max(1, round(self._rate / 10))
        padded = np.empty((len(windows), self._size), dtype=np.float32)
        np.subtract(windows, windows[:, :ends].mean(axis=1, keepdims=True), out=padded[:, :known])
        padded[:, known:] = padded[:, known - 2 :: -1][:, : self._size - known]
        # Without its offset and slope, the window's ends meet, as the Fourier transform assumes.
        rise = padded[:, -ends:].mean(axis=1, keepdims=True)
        whole = np.fft.rfft(padded, norm="forward")
        spectrum = whole[:, :bins] - rise * self._ramp_spectrum[:bins]

        line_power = np.zeros(len(windows), dtype=np.float32)
        for mains in (mains for mains in MAINS_HZ if mains + 0.5 < self._rate / 2):
            line_power = np.maximum(line_power, tone_power(whole, WINDOW_SECONDS, mains))
        if (humming := continue_hum(padded, known, self._rate, whole, WINDOW_SECONDS, mirrored)).any():
            again = np.fft.rfft(padded[humming], norm="forward")
            spectrum[humming] = again[:, :bins] - rise[humming] * self._ramp_spectrum[:bins]

        resampled = np.fft.irfft(spectrum * self._gain, WINDOW_SECONDS * RATE)
        signal: NDArray[Any] = resampled[:, HISTORY_SECONDS * RATE :][:, :EPOCH_SAMPLES]
        if self._keeps_drift:
            signal = signal + rise * (np.arange(EPOCH_SAMPLES, dtype=np.float32) / (WINDOW_SECONDS * RATE))
            signal -= signal.mean(axis=1, keepdims=True)
        return Filtered(signal, line_power, spectrum)
