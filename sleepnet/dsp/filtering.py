"""Filtering and resampling in one Fourier step per epoch.

An epoch is computed from its own samples and the 5 s before it, and from nothing later. So it is
the same however a recording is cut into chunks, and it is ready as soon as its last sample is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import RATE
from sleepnet.core.stages import EPOCH_SECONDS

HISTORY_SECONDS = 5  # the high-pass forgets its start in this time
_TAIL_SECONDS = 1  # a mirror image stands in for the future, for the low-pass to settle on
WINDOW_SECONDS = HISTORY_SECONDS + int(EPOCH_SECONDS) + _TAIL_SECONDS
_TWO_SIDED_SECONDS = int(EPOCH_SECONDS) + 2 * HISTORY_SECONDS  # a zero-phase high-pass needs a longer mirror image
_HIGH_PASS_ORDER, _LOW_PASS_ORDER = 4, 16
_GUARD_HZ = (48.5, 49.7)  # the gain falls to zero here, which stops aliasing and 50 Hz hum
_YASA_LOW_PASSES = ((33.75, 45, 1), (0.2, 825, -1))  # its band is one minus the other: half-gain Hz, taps, sign
_ROWS_IN_CACHE = 8
TRACE_RATE = 64  # at which patterns are looked for
TRACE_HERTZ = np.arange(WINDOW_SECONDS * TRACE_RATE // 2 + 1) / WINDOW_SECONDS

MAINS_HZ = (50, 60)
_HARMONICS = 5
DISTURBING_SHARE = 0.02  # of the signal's power; a weaker tone's spike is lost in it
_PIECE_SECONDS = 0.4  # long enough to tell hum from EEG, short enough to follow its changes


@dataclass(frozen=True)
class Filter:
    """The pass band and the sampling rate at which a model reads a signal.

    Attributes
    ----------
    low, high : float or None
        The edges of the band in Hz. None leaves that side open.
    rate : int
        The rate of the result in Hz.
    design : str
        ``"causal"``: a causal Butterworth high-pass of order 4, and a steep zero-phase low-pass.
        ``"zero_phase"``: a Butterworth band-pass of order 2, run forward and backward.
        ``"yasa"``: MNE's filter for 0.4 to 30 Hz, which YASA's classifiers learnt from. It has no other edges.
    """

    low: float | None
    high: float | None
    rate: int = RATE
    design: Literal["causal", "zero_phase", "yasa"] = "causal"

    @property
    def samples(self) -> int:
        """The length of a filtered epoch."""
        return int(self.rate * EPOCH_SECONDS)


def mains_tones(rate: float) -> list[int]:
    """List the mains frequencies and harmonics, in Hz, that a channel at this rate can hold."""
    tones = {mains * multiple for mains in MAINS_HZ for multiple in range(1, _HARMONICS + 1)}
    return sorted(tone for tone in tones if tone + 0.5 < rate / 2)


def band_power(spectrum: NDArray[Any], seconds: float, low: float, high: float) -> NDArray[np.float32]:
    """Give the mean square between two frequencies, from single-precision spectra of windows this long."""
    parts = spectrum[:, round(low * seconds) : round(high * seconds)].view(np.float32)
    return np.asarray(2 * np.vecdot(parts, parts))


def tone_power(spectrum: NDArray[Any], seconds: float, tone: float) -> NDArray[np.float32]:
    """Give the power of a narrow peak. Muscle is broad and hum is narrow, so the neighbouring band is taken off."""
    return band_power(spectrum, seconds, tone - 0.5, tone + 0.5) - 2 * band_power(spectrum, seconds, tone - 3, tone - 2)


@cache
def tone_fit(rate: float, tone: float) -> NDArray[np.complex128]:
    """Give the weights that turn 0.4 s of samples into a tone's phasor at the last of them."""
    size = round(_PIECE_SECONDS * rate)
    before = np.arange(1 - size, 1) / rate  # seconds from a piece's last sample
    weights = np.hanning(size + 2)[1:-1, None] ** 0.5
    # Least squares, since near half the sampling rate a tone overlaps its own alias.
    basis = np.stack([np.cos(2 * np.pi * tone * before), -np.sin(2 * np.pi * tone * before), before**0, before], axis=1)
    cosine, sine = (np.linalg.pinv(basis * weights) * weights.T)[:2]
    return np.asarray(cosine + 1j * sine)


def _unmirror(windows: NDArray[np.float32], known: int, rate: float, tone: float) -> None:
    """Turn the mirrored tone in ``windows[:, known:]`` into its continuation, in place."""
    size = len(fit := tone_fit(rate, tone))
    earlier, latest = (windows[:, known - 2 * size : known].reshape(-1, 2, size) @ fit).T
    # The mains wander a little, which shows as a turn in phase from one piece to the next.
    turn = np.angle(latest * earlier.conj() * np.exp(-2j * np.pi * tone * size / rate))
    phasor = latest * np.exp(1j * turn * (size - 1) / (2 * size))
    radians = (2 * np.pi * tone / rate + turn[:, None] / size) * np.arange(1, windows.shape[1] - known + 1)
    windows[:, known:] -= 2 * phasor.imag[:, None] * np.sin(radians)


def _disturbing_hum(spectrum: NDArray[np.complex64], seconds: float, rate: float) -> dict[int, NDArray[np.bool_]]:
    """Find the windows that each mains tone disturbs, from spectra of ``seconds`` of them."""
    disturbing = DISTURBING_SHARE * band_power(spectrum, seconds, 1, 45)
    found = {tone: tone_power(spectrum, seconds, tone) > disturbing for tone in mains_tones(rate)}
    return {tone: humming for tone, humming in found.items() if humming.any()}


def _mirrored(windows: NDArray[np.float32], level: NDArray[np.float32], size: int) -> NDArray[np.float32]:
    """Take each window's level off, and lengthen it to ``size`` samples by its mirror image."""
    known, padded = windows.shape[1], np.empty((len(windows), size), dtype=np.float32)
    np.subtract(windows, level, out=padded[:, :known])
    padded[:, known:] = padded[:, known - 2 :: -1][:, : size - known]
    return padded


def _mirrored_spectrum(
    windows: Windows, level: NDArray[np.float32], size: int, hum: dict[int, NDArray[np.bool_]], lead_in: int = 0
) -> NDArray[np.complex64]:
    """Transform the windows with their mirror image, in which any ``hum`` goes on in phase.

    Hum that is mirrored jumps in phase, and the jump would pass a filter as a spike. The first window also begins
    with ``lead_in`` mirrored samples.
    """
    samples, rate = windows.samples, windows.rate
    spectrum = np.empty((len(samples), size // 2 + 1), dtype=np.complex64)
    for first in range(0, len(samples), _ROWS_IN_CACHE):
        rows = slice(first, first + _ROWS_IN_CACHE)
        padded = _mirrored(samples[rows], level[rows], size)
        for tone, humming in hum.items():
            if len(own := padded[humming[rows]]):
                _unmirror(own, samples.shape[1], rate, tone)
                if lead_in and first == 0 and humming[0]:
                    _unmirror(own[:1, ::-1], size - lead_in, rate, tone)
                padded[humming[rows]] = own
        np.fft.rfft(padded, norm="forward", out=spectrum[rows])  # type: ignore[arg-type]
    return spectrum


def _causal_gain(band: Filter, rate: float, hertz: NDArray[np.float64]) -> NDArray[Any]:
    gain = np.ones(len(hertz), dtype=complex)
    if band.low and band.low < rate / 2:
        order = _HIGH_PASS_ORDER
        for pole in np.exp(1j * np.pi * (2 * np.arange(1, order + 1) + order - 1) / (2 * order)):
            gain *= 1j * hertz / (1j * hertz - band.low * pole)
    if band.high:
        gain /= np.sqrt(1 + (hertz / band.high) ** (2 * _LOW_PASS_ORDER))
    if band.high or rate > band.rate:
        gain *= np.cos(np.pi / 2 * np.interp(hertz * RATE / band.rate, _GUARD_HZ, (0, 1))) ** 2
    return gain.astype(np.complex64)


def _zero_phase_gain(band: Filter, rate: float, hertz: NDArray[np.float64]) -> NDArray[Any]:
    if band.design == "yasa":
        size, gain = _TWO_SIDED_SECONDS * RATE, np.zeros(len(hertz))
        for edge, taps, sign in _YASA_LOW_PASSES:
            kernel = np.sinc(2 * edge / RATE * (np.arange(taps) - taps // 2)) * np.hamming(taps)
            centred = np.roll(np.pad(kernel / kernel.sum(), (0, size - taps)), -(taps // 2))
            gain += sign * np.fft.rfft(centred).real[: len(hertz)]
        return gain.astype(np.float32)

    def warped(frequency: Any) -> Any:  # as the bilinear transform does
        return np.tan(np.pi * np.clip(frequency / rate, 1e-9, 0.5 - 1e-9))

    at, low, high = warped(hertz), warped(band.low or 0), warped(band.high or rate)
    gain = 1 / (1 + ((at**2 - low * high) / (at * (high - low))) ** 4) if band.low or band.high else np.ones(len(at))
    if rate > band.rate:
        gain *= np.cos(np.pi / 2 * np.interp(hertz / band.rate, (0.48, 0.5), (0, 1))) ** 2
    return np.asarray(gain, dtype=np.float32)


@cache
def frequency_response(band: Filter, rate: float) -> NDArray[Any]:
    """Give a filter's gain at each Fourier frequency of its window, for a channel at ``rate``."""
    seconds = WINDOW_SECONDS if band.design == "causal" else _TWO_SIDED_SECONDS
    hertz = np.arange(min(round(seconds * rate), seconds * band.rate) // 2 + 1) / seconds
    return (_causal_gain if band.design == "causal" else _zero_phase_gain)(band, rate, hertz)


@cache
def _ramp_spectrum(size: int) -> NDArray[np.complex64]:
    return np.fft.rfft(np.arange(size) / size, norm="forward").astype(np.complex64)


def window_sizes(rate: float) -> tuple[int, int]:
    """Count the samples of an epoch's history, and of the epoch itself."""
    return round(HISTORY_SECONDS * rate), int(EPOCH_SECONDS * rate + 1e-6)


class _Transform(NamedTuple):
    spectrum: NDArray[np.complex64]
    hum_power: NDArray[np.float32]
    rise: NDArray[np.float32]  # (epochs, 1): from the start of each window to its end


class Windows:
    """Epochs of one signal at its own rate, each with the 5 s before it.

    Parameters
    ----------
    samples : array (epochs, history + epoch)
    rate : float
        In Hz.
    mirrored : int
        This many samples at the start of the first window are a mirror image, as the recording had not begun.
    """

    def __init__(self, samples: NDArray[np.float32], rate: float, mirrored: int = 0) -> None:
        self.samples, self.rate, self.mirrored = samples, rate, mirrored

    @property
    def epochs(self) -> NDArray[np.float32]:
        """The samples without their history."""
        return self.samples[:, window_sizes(self.rate)[0] :]

    @property
    def spectrum(self) -> NDArray[np.complex64]:
        """The Fourier coefficients up to 50 Hz of each 36 s window, without its offset and slope."""
        return self._transform.spectrum

    @property
    def hum_power(self) -> NDArray[np.float32]:
        """The power of a narrow peak at 50 or 60 Hz in each window."""
        return self._transform.hum_power

    def rows(self, chosen: Sequence[int] | NDArray[np.intp]) -> Windows:
        """Take some of the windows, by their rising indices."""
        return Windows(self.samples[chosen], self.rate, self.mirrored if chosen[0] == 0 else 0)

    def replaced(self, samples: NDArray[np.float32], changed: NDArray[np.bool_]) -> Windows:
        """Give the windows other samples, which differ only in the ``changed`` ones. The rest is not computed again."""
        if not changed.any():
            return self
        result = Windows(samples, self.rate, self.mirrored)
        result._transform = _Transform(self.spectrum.copy(), self.hum_power.copy(), self._transform.rise.copy())
        for values, fresh in zip(result._transform, result.rows(np.flatnonzero(changed))._transform, strict=True):
            values[changed] = fresh
        return result

    @cached_property
    def _transform(self) -> _Transform:
        samples, rate = self.samples, self.rate
        known, ends = samples.shape[1], max(1, round(rate / 10))
        size = max(round(WINDOW_SECONDS * rate), known)
        bins = min(size, WINDOW_SECONDS * RATE) // 2 + 1
        level = samples[:, :ends].mean(axis=1, keepdims=True)
        whole = _mirrored_spectrum(self, level, size, {})
        hum_power = np.zeros(len(samples), dtype=np.float32)
        for mains in (mains for mains in MAINS_HZ if mains + 0.5 < rate / 2):
            hum_power = np.maximum(hum_power, tone_power(whole, WINDOW_SECONDS, mains))
        if hum := _disturbing_hum(whole, WINDOW_SECONDS, rate):
            rows = np.flatnonzero(np.any(list(hum.values()), axis=0))
            humming, hum = self.rows(rows), {tone: found[rows] for tone, found in hum.items()}
            whole[rows] = _mirrored_spectrum(humming, level[rows], size, hum, humming.mirrored)
        # Without its offset and slope, the window's ends meet, as the Fourier transform assumes.
        end = 2 * known - 1 - size  # the sample with which the mirror image ends
        rise = samples[:, end - 1 : end - 1 + ends].mean(axis=1, keepdims=True) - level
        return _Transform(whole[:, :bins] - rise * _ramp_spectrum(size)[:bins], hum_power, rise)

    @cached_property
    def _two_sided_spectrum(self) -> NDArray[np.complex64]:
        size = max(round(_TWO_SIDED_SECONDS * self.rate), self.samples.shape[1])
        last = self.samples[:, -round(HISTORY_SECONDS * self.rate) :]
        tapered = last - last.mean(axis=1, keepdims=True)
        tapered *= np.hanning(last.shape[1]).astype(np.float32)
        hum = _disturbing_hum(
            np.fft.rfft(tapered, norm="forward").astype(np.complex64, copy=False), HISTORY_SECONDS, self.rate
        )
        return _mirrored_spectrum(self, self.samples[:, -1:], size, hum)  # a large offset would cost precision

    def filtered(self, band: Filter) -> NDArray[np.float32]:
        """Filter and resample the epochs, and return them as (epochs, ``band.samples``)."""
        causal, gain = band.design == "causal", frequency_response(band, self.rate)
        size = band.rate * (WINDOW_SECONDS if causal else _TWO_SIDED_SECONDS)
        spectrum = self.spectrum if causal else self._two_sided_spectrum
        bins = min(len(gain), spectrum.shape[1])
        resampled = np.fft.irfft(spectrum[:, :bins] * (gain[:bins] * np.float32(size)), size)
        signal: NDArray[Any] = resampled[:, HISTORY_SECONDS * band.rate :][:, : band.samples]
        if not (band.low and band.low < self.rate / 2):
            if causal:  # the drift is wanted, so the slope is put back
                signal = signal + self._transform.rise * (np.arange(band.samples, dtype=np.float32) / size)
            signal -= signal.mean(axis=1, keepdims=True)
        return signal


def trace(spectrum: NDArray[np.complex64], gain: NDArray[np.float32]) -> NDArray[np.float32]:
    """Turn `Windows.spectrum` into epochs at 64 Hz, as (epochs, 1920), with a gain at each of `TRACE_HERTZ`."""
    size, bins = WINDOW_SECONDS * TRACE_RATE, min(spectrum.shape[1], len(gain))
    window = np.fft.irfft(spectrum[:, :bins] * (gain[:bins] * np.float32(size)), size)
    return np.ascontiguousarray(window[:, HISTORY_SECONDS * TRACE_RATE : -_TAIL_SECONDS * TRACE_RATE])
