"""The one signal path: samples in, in chunks of any size; filtered and flagged epochs out."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import EPOCH_SAMPLES, Epochs, Inputs
from sleepnet.core.flags import Flag
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.dsp.amplitude import FLOOR_MICROVOLTS, RunningAmplitude, epoch_amplitudes
from sleepnet.dsp.artefacts import amplitude_flags, flat_stretches
from sleepnet.dsp.filtering import LeadFilter
from sleepnet.dsp.patterns import PatternFlags
from sleepnet.io.recording import Channel, Derivation

_BANDS = {"eog": (None, 30.0), "emg": (5.0, 40.0)}
JITTER_SECONDS = 0.02  # a smaller jump in time is rounding in the file, not a gap
_CHUNK_EPOCHS = 120
_CANCELLED = 1e-4  # two leads this much alike are bridged, or are one signal twice


class _Lead:
    """One channel's samples since the last gap, kept only as far back as the next epoch needs."""

    def __init__(self, rate: float, band: tuple[float | None, float | None], in_microvolts: bool) -> None:
        self.rate, self.in_microvolts = rate, in_microvolts
        self.filter = LeadFilter(rate, *band)
        self.restart()

    def restart(self) -> None:
        self.received = 0
        self._pieces: list[NDArray[np.float32]] = []
        self._dropped = 0

    def add(self, samples: NDArray[np.float32]) -> None:
        self._pieces.append(samples)
        self.received += len(samples)

    def firsts(self, seconds: NDArray[np.float64]) -> NDArray[np.int64]:
        return np.maximum(np.floor(seconds * self.rate + 1e-4), 0).astype(np.int64)

    def windows(self, seconds: NDArray[np.float64]) -> tuple[NDArray[np.float32], int]:
        """The epochs that begin at these times, each with its history, and how much of the first's is mirrored."""
        samples = self._pieces[0] if len(self._pieces) == 1 else np.concatenate(self._pieces)
        starts = self.firsts(seconds) - self.filter.history - self._dropped
        mirrored = max(0, -int(starts[0]))
        if mirrored:
            samples = np.pad(samples, (mirrored, 0), mode="reflect")
            self._dropped -= mirrored
            starts += mirrored
        everywhere = np.lib.stride_tricks.sliding_window_view(samples, self.filter.history + self.filter.epoch)
        self._pieces = [samples[starts[-1] :]]
        self._dropped += int(starts[-1])
        if (np.diff(starts) == self.filter.epoch).all():  # a view, which spares a copy
            return everywhere[starts[0] : starts[-1] + 1 : self.filter.epoch], mirrored
        return everywhere[starts], mirrored


class Epocher:
    """Cuts epochs on the grid ``offset + 30 k``. An epoch that lacks any samples is missing."""

    def __init__(
        self, channels: Sequence[Channel], derivations: Sequence[Derivation], inputs: Inputs, offset: float = 0.0
    ) -> None:
        self.wanted = sorted({index for derivation in derivations for index, _ in derivation.leads})
        self._signals: list[tuple[str, list[tuple[int, float, _Lead]]]] = []
        for kind, derivation in zip(inputs.kinds, derivations, strict=True):
            band = (None, None) if inputs.band is None else _BANDS.get(kind, inputs.band)
            leads = [
                (self.wanted.index(i), sign, _Lead(channels[i].rate, band, derivation.in_microvolts))
                for i, sign in derivation.leads
            ]
            self._signals.append((kind, leads))
        self._leads = [(position, lead) for _, leads in self._signals for position, _, lead in leads]
        self._amplitudes = [
            RunningAmplitude(FLOOR_MICROVOLTS[kind] if derivation.in_microvolts else 0.0)
            for kind, derivation in zip(inputs.kinds, derivations, strict=True)
        ]
        self._patterns = [PatternFlags(derivation.in_microvolts) for derivation in derivations]
        self._offset, self._next, self._segment = offset, 0, 0.0

    @property
    def seconds(self) -> float:
        """The time up to which every lead has arrived."""
        return self._segment + min(lead.received / lead.rate for _, lead in self._leads)

    def push(self, samples: Sequence[NDArray[np.float32]], onset: float | None = None) -> Iterator[Epochs]:
        """Take the next samples of the `wanted` channels, and yield the epochs that they complete.

        An ``onset`` later than the end of the last samples marks a gap.
        """
        if onset is not None and abs(onset - self.seconds) > JITTER_SECONDS:
            self._segment = onset
            for _, lead in self._leads:
                lead.restart()
        for position, lead in self._leads:
            lead.add(samples[position])
        first_whole = math.ceil((self._segment - self._offset - JITTER_SECONDS) / EPOCH_SECONDS)
        ended = math.floor((self.seconds - self._offset + 1e-4) / EPOCH_SECONDS)
        while self._next < ended:
            stop = min(ended, self._next + _CHUNK_EPOCHS, first_whole if self._next < first_whole else ended)
            onsets = self._offset + EPOCH_SECONDS * np.arange(self._next, stop, dtype=np.float64)
            missing = self._next < first_whole
            if not missing:
                for _, lead in self._leads:
                    onsets = onsets[lead.firsts(onsets - self._segment) + lead.filter.epoch <= lead.received]
                if not len(onsets):
                    return
            self._next += len(onsets)
            yield self._blank(onsets) if missing else self._cut(onsets)

    def _blank(self, onsets: NDArray[np.float64]) -> Epochs:
        count, channels = len(onsets), len(self._signals)
        return Epochs(
            onsets,
            flags=np.full(count, Flag.MISSING, dtype=np.uint32),
            usable=np.zeros(count, dtype=bool),
            signals=np.zeros((count, channels, EPOCH_SAMPLES), dtype=np.float32),
            scales=np.ones((count, channels), dtype=np.float32),
            features=np.zeros((count, 0), dtype=np.float32),
        )

    def _cut(self, onsets: NDArray[np.float64]) -> Epochs:
        epochs = self._blank(onsets)
        epochs.flags[:], epochs.usable[:] = 0, True
        for column, (kind, leads) in enumerate(self._signals):
            signal, flags = epochs.signals[:, column], np.zeros(len(onsets), dtype=np.uint32)
            dead, lead_size = np.ones(len(onsets), dtype=bool), np.zeros(len(onsets))
            spectra = []
            for _, sign, lead in leads:
                windows, mirrored = lead.windows(onsets - self._segment)
                if not (np.isfinite(windows.min()) and np.isfinite(windows.max())):
                    lost = ~np.isfinite(windows)
                    windows = np.where(lost, np.float32(0), windows)
                    flags[lost[:, lead.filter.history :].any(axis=1)] |= np.uint32(Flag.MISSING)
                flat, mostly_flat = flat_stretches(windows[:, lead.filter.history :], lead.rate, lead.in_microvolts)
                flags[flat] |= np.uint32(Flag.FLAT)
                dead &= mostly_flat
                filtered = lead.filter(windows, mirrored)
                flags |= amplitude_flags(filtered, kind, lead.in_microvolts)
                signal += np.float32(sign) * filtered.signal
                spectra.append(np.float32(sign) * filtered.spectrum)
                lead_size += np.abs(filtered.signal[:, ::10]).mean(axis=1)
            dead |= np.abs(signal[:, ::10]).mean(axis=1) < _CANCELLED * lead_size
            flags[dead] |= np.uint32(Flag.FLAT)
            epochs.usable[flags & np.uint32(Flag.MISSING) != 0] = False
            if kind == "eeg":
                epochs.usable[dead] = False
                bins = min(spectrum.shape[1] for spectrum in spectra)
                flags |= self._patterns[column](reduce(np.add, (one[:, :bins] for one in spectra)), epochs.usable)
            epochs.flags[:] |= flags
            flags[~epochs.usable] |= np.uint32(Flag.MISSING)
            epochs.scales[:, column] = self._amplitudes[column](epoch_amplitudes(signal, kind), flags)
        return epochs
