"""The spectrum and flags of every epoch. They are worked out in the background, while the user already scores."""

import math
import threading
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sleepnet.core.epochs import Epochs
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.data.extraction import Source
from sleepnet.inference.model import Model
from sleepnet.inference.recordings import stage_source
from sleepnet.io.recording import Recording
from sleepnet.report.spectrogram import FREQUENCIES, epoch_spectra


class Closing(Exception):
    """The server is stopping, and work in the background ends with it."""


class Overview:
    """A spectrum and the flags of each epoch on the grid ``offset + 30 k``. The first ``read`` are filled in."""

    def __init__(self, recording: Recording, offset: float, closing: threading.Event) -> None:
        self._start, self._offset, self._closing = recording.start, offset, closing
        self.count = max(math.floor((recording.duration - offset + 1e-3) / EPOCH_SECONDS), 0)
        self.read = 0
        self.spectra = np.zeros((self.count, len(FREQUENCIES)), dtype=np.uint8)  # half decibels; 0 is no signal
        self.flags = np.zeros(self.count, dtype=np.uint32)
        self._usable = np.ones(self.count, dtype=bool)
        self._reference: float | None = None

    def _take(self, epochs: Epochs) -> None:
        span = slice(self.read, self.read + len(epochs))
        self.flags[span], self._usable[span] = epochs.flags, epochs.usable
        if (eeg := epochs.eeg) is not None and (shown := epochs.usable & eeg.present).any():
            decibels = 10 * np.log10(np.maximum(epoch_spectra(eeg.samples[shown]), 1e-30))
            if self._reference is None:  # a signal without a unit may be of any size
                self._reference = float(np.median(decibels))
            self.spectra[span][shown] = np.clip(np.nan_to_num(110 + 2 * (decibels - self._reference)), 1, 255)
        self.read = span.stop

    def _chunks(self, source: Source) -> Iterator[Epochs]:
        done = 0
        for epochs in source.chunks(self._offset):
            if self._closing.is_set():
                raise Closing
            if done == self.read:
                self._take(epochs)
            done += len(epochs)
            yield epochs

    def staged(self, model: Model, source: Source, variant: str | None) -> Hypnogram:
        """Stage the recording. The first time, the spectra are filled in on the way."""
        return stage_source(model, source, self._chunks(source), variant, causal=False)

    def unstaged(self, source: Source | None) -> Hypnogram:
        """Fill in the spectra, and give a hypnogram that says only which epochs are usable."""
        for _ in self._chunks(source) if source else ():
            pass
        usable = Hypnogram.of(np.where(self._usable, "W", UNSCORED), first_onset=self._offset, start=self._start)
        return replace(usable, flags=self.flags)
