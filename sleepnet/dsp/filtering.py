"""Filtering and resampling in one Fourier step per epoch.

An epoch is computed from its own samples and the 5 s before it, and from nothing later. So it is
the same however a recording is cut into chunks, and it is ready as soon as its last sample is.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import EPOCH_SAMPLES, RATE
from sleepnet.core.stages import EPOCH_SECONDS

# Mains hum: finding it in a spectrum, and carrying it past the end of the samples.
#
# A filter needs samples beyond an epoch's end, and is given a mirror image. Hum that is mirrored jumps in
# phase, and the jump passes the filter as a spike. So the hum goes on in phase, and only the rest is mirrored.

MAINS_HZ = (50, 60)
_HARMONICS = 5
_DISTURBING_SHARE = 0.02  # of the signal's power; a weaker tone's spike is lost in it
_PIECE_SECONDS = 0.4  # long enough to tell hum from EEG, short enough to follow its changes


def _tones(rate: float) -> list[int]:
    """The mains frequencies and harmonics, in Hz, that a channel at this rate can hold."""
    tones = {mains * multiple for mains in MAINS_HZ for multiple in range(1, _HARMONICS + 1)}
    return sorted(tone for tone in tones if tone + 0.5 < rate / 2)


def band_power(spectrum: NDArray[Any], seconds: float, low: float, high: float) -> NDArray[np.float32]:
    """The mean square between two frequencies, from single-precision spectra of windows this long."""
    parts = spectrum[:, round(low * seconds) : round(high * seconds)].view(np.float32)
    return np.asarray(2 * np.einsum("ij,ij->i", parts, parts))


def tone_power(spectrum: NDArray[Any], seconds: float, tone: float) -> NDArray[np.float32]:
    """Muscle is broad and hum is narrow, so the neighbouring band is taken off."""
    return band_power(spectrum, seconds, tone - 0.5, tone + 0.5) - 2 * band_power(spectrum, seconds, tone - 3, tone - 2)


def _unmirror(windows: NDArray[np.float32], known: int, rate: float, tone: float) -> None:
    """Turn the mirrored tone in ``windows[:, known:]`` into its continuation, in place."""
    size = round(_PIECE_SECONDS * rate)
    before = np.arange(1 - size, 1) / rate  # seconds from a piece's last sample
    weights = np.hanning(size + 2)[1:-1, None] ** 0.5
    # Least squares, since near half the sampling rate a tone overlaps its own alias.
    basis = np.stack([np.cos(2 * np.pi * tone * before), -np.sin(2 * np.pi * tone * before), before**0, before], axis=1)
    cosine, sine = (np.linalg.pinv(basis * weights) * weights.T)[:2]
    earlier, latest = (windows[:, known - 2 * size : known].reshape(-1, 2, size) @ (cosine + 1j * sine)).T
    # The mains wander a little, which shows as a turn in phase from one piece to the next.
    turn = np.angle(latest * earlier.conj() * np.exp(-2j * np.pi * tone * size / rate))
    phasor = latest * np.exp(1j * turn * (size - 1) / (2 * size))
    radians = (2 * np.pi * tone / rate + turn[:, None] / size) * np.arange(1, windows.shape[1] - known + 1)
    windows[:, known:] -= 2 * phasor.imag[:, None] * np.sin(radians)


def continue_hum(
    padded: NDArray[np.float32],
    known: int,
    rate: float,
    spectrum: NDArray[Any],
    seconds: float,
    lead_in: int = 0,
) -> NDArray[np.bool_]:
    """Put the hum in phase in the mirrored ends of windows, in place, and say which windows had any.

    Parameters
    ----------
    padded : array (windows, samples)
        Real samples up to ``known``, then their mirror image.
    spectrum : array (windows, bins)
        Of ``seconds`` of each window, to find the hum in.
    lead_in : int
        The first window also begins with this many mirrored samples.
    """
    humming = np.zeros(len(padded), dtype=bool)
    disturbing = _DISTURBING_SHARE * band_power(spectrum, seconds, 1, 45)
    for tone in _tones(rate):
        if (strong := tone_power(spectrum, seconds, tone) > disturbing).any():
            rows = padded[strong]
            _unmirror(rows, known, rate, tone)
            if lead_in and strong[0]:
                _unmirror(rows[:1, ::-1], padded.shape[1] - lead_in, rate, tone)
            padded[strong] = rows
            humming |= strong
    return humming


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
