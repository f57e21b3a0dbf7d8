"""The 0.4 to 30 Hz signal that YASA's classifiers learnt from, made an epoch at a time.

YASA filters a whole night with MNE's zero-phase filter, which reaches 4 s into the future. Here the same
response is applied to each epoch with the 5 s before it, and a mirror image stands in for what follows.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import EPOCH_SAMPLES, RATE
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.dsp.filtering import continued
from sleepnet.io.recording import Channel, Derivation

_MARGIN_SECONDS = 5
_WINDOW_SECONDS = int(EPOCH_SECONDS) + 2 * _MARGIN_SECONDS
_LOW_PASSES = ((33.75, 45, 1), (0.2, 825, -1))  # the band is one minus the other: half-gain Hz, taps, sign


def _response() -> NDArray[np.float32]:
    gain = np.zeros(_WINDOW_SECONDS * RATE // 2 + 1)
    for hertz, taps, sign in _LOW_PASSES:
        kernel = np.sinc(2 * hertz / RATE * (np.arange(taps) - taps // 2)) * np.hamming(taps)
        centred = np.roll(np.pad(kernel / kernel.sum(), (0, _WINDOW_SECONDS * RATE - taps)), -(taps // 2))
        gain += sign * np.fft.rfft(centred).real
    return gain.astype(np.float32)


class _Samples:
    """A sum of channels of one rate since the last gap, kept only as far back as the next epoch needs."""

    def __init__(self, rate: float, leads: Sequence[tuple[int, float]]) -> None:
        self._rate, self._leads = rate, leads
        self._history, self._epoch = round(_MARGIN_SECONDS * rate), int(EPOCH_SECONDS * rate + 1e-6)
        self._size = max(round(_WINDOW_SECONDS * rate), self._history + self._epoch)
        self._gain = _response()[: self._size // 2 + 1] * np.float32(_WINDOW_SECONDS * RATE)
        self.restart()

    def restart(self) -> None:
        self._pieces: list[NDArray[np.float32]] = []
        self._dropped = 0

    def add(self, samples: dict[int, NDArray[np.float32]]) -> None:
        (first, sign), *others = self._leads
        total = np.float32(sign) * samples[first]
        for index, sign in others:
            (np.add if sign > 0 else np.subtract)(total, samples[index], out=total)
        self._pieces.append(total)

    def windows(self, seconds: NDArray[np.float64]) -> NDArray[np.float32]:
        """The epochs that begin at these times since the gap, each with its history."""
        samples = self._pieces[0] if len(self._pieces) == 1 else np.concatenate(self._pieces)
        starts = np.maximum(np.floor(seconds * self._rate + 1e-4), 0).astype(np.int64) - self._history - self._dropped
        before, after = max(-starts[0], 0), max(starts[-1] + self._history + self._epoch - len(samples), 0)
        self._pieces = [samples[max(starts[-1], 0) :]]
        self._dropped += max(int(starts[-1]), 0)
        if before or after:
            samples = np.pad(samples, (before, after), mode="reflect")
        return np.lib.stride_tricks.sliding_window_view(samples, self._history + self._epoch)[starts + before]

    def epochs(self, seconds: NDArray[np.float64]) -> NDArray[np.float32]:
        """Filtered, at 100 Hz; NaN where samples are lost."""
        windows = self.windows(seconds)
        lost = ~np.isfinite(windows)
        if any_lost := lost.any():
            windows[lost] = 0
        windows -= windows[:, -1:]  # a large offset would cost precision
        spectrum = np.fft.rfft(continued(windows, self._rate, self._size), self._size, norm="forward")
        spectrum = spectrum[:, : len(self._gain)] * self._gain
        signal = np.fft.irfft(spectrum, _WINDOW_SECONDS * RATE)[:, _MARGIN_SECONDS * RATE :][:, :EPOCH_SAMPLES]
        if any_lost:
            signal[lost[:, self._history :].any(axis=1)] = np.nan
        return np.asarray(signal, dtype=np.float32)


class PretrainedSignal:
    """One derivation. It is given every sample, and asked for the epochs that an `Epocher` has found whole."""

    def __init__(self, channels: Sequence[Channel], derivation: Derivation) -> None:
        rates = {channels[index].rate for index, _ in derivation.leads}
        self._parts = [
            _Samples(rate, [lead for lead in derivation.leads if channels[lead[0]].rate == rate])
            for rate in sorted(rates)
        ]

    def add(self, samples: dict[int, NDArray[np.float32]], after_gap: bool) -> None:
        """``samples`` go by the channels' indices in the recording."""
        for part in self._parts:
            if after_gap:
                part.restart()
            part.add(samples)

    def epochs(self, seconds: NDArray[np.float64]) -> NDArray[np.float32]:
        """As (epochs, 3000). ``seconds`` count from the last gap, and must rise from call to call."""
        first, *others = (part.epochs(seconds) for part in self._parts)
        return sum(others, first)
