"""Live staging: samples in as they come, a stage out as each epoch ends."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sleepnet.data.extraction import Source
from sleepnet.epochs import Epochs
from sleepnet.errors import InputError
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.staging import Weighed
from sleepnet.io.recording import MAX_RATE, Block, Channel, Recording, check_duration
from sleepnet.io.units import microvolts_per
from sleepnet.stages import EPOCH_SECONDS

if TYPE_CHECKING:
    from sleepnet.inference.model import Model


class Amplifier(Recording):
    """Channels whose samples are yet to come."""

    def __init__(self, labels: Sequence[str], rate: float, unit: str, start: datetime | None) -> None:
        if isinstance(labels, str) or not 0 < rate <= MAX_RATE:
            raise InputError("A stream needs a list of channel labels, and a rate in Hz, such as (['C3-A2'], 256).")
        factor = microvolts_per(unit)
        self.gain = factor or 1.0
        self.path, self.name, self.start, self.segments = None, "The stream", start, ()
        self.channels = tuple(Channel(label, float(rate), unit, factor is not None) for label in labels)

    def blocks(self, channels: Sequence[int], seconds: float = 1800.0, since: float = 0.0) -> Iterator[Block]:
        return iter(())


class Stream:
    """Made by `Model.stream`. It gives what ``stage(causal=True)`` gives, however the samples are cut up.

    Examples
    --------
    >>> stream = model.stream(["EEG F3", "EEG C3"], rate=256)  # doctest: +SKIP
    >>> stream.push(np.random.default_rng(0).normal(0, 20, (2, 256 * 45))).onsets  # doctest: +SKIP
    array([0.])
    """

    def __init__(self, model: Model, source: Source, variant: str | None, gain: float = 1.0) -> None:
        self._model, self._source, self._variant, self._gain = model, source, model._variant(variant), gain
        self._start = source.recording.start if source.recording else None
        self._channels = len(source.recording.channels) if source.recording else 0
        self._epocher = source.epocher()
        self._stager_memory: dict[str, Any] = {}
        self._decoder_memory: dict[str, Any] = {}
        self._staged = 0

    def push(self, samples: ArrayLike, onset: float | None = None) -> Hypnogram:
        """Take the next samples, as (channels, samples), and return the epochs that they complete, if any.

        After a gap, give the ``onset`` of the first sample, in seconds from the start of the stream.
        """
        rows = np.atleast_2d(np.asarray(samples))
        if rows.ndim != 2 or len(rows) != self._channels:
            raise InputError(
                f"The stream has {self._channels} channel(s), one per row, but got the shape {rows.shape}."
            )
        if onset is not None:
            check_duration("The gap in the stream", onset - self._epocher.seconds)
            if onset < self._epocher.seconds - 0.02:
                raise InputError(
                    f"The stream has reached {self._epocher.seconds:g} s, so onset={onset:g} lies in its past."
                )
        wanted = (rows[self._epocher.wanted] * self._gain).astype(np.float32)
        return self._stage(list(self._cut(list(wanted), onset)))

    def _cut(self, wanted: Sequence[NDArray[np.float32]], onset: float | None) -> Iterator[Epochs]:
        return map(self._source.with_eeg_features, self._epocher.push(wanted, onset))

    def _stage(self, chunks: Sequence[Epochs]) -> Hypnogram:
        scheme, channel = self._model.scheme, self._source.channel
        if not chunks:
            onset, none = self._staged * EPOCH_SECONDS, np.zeros((0, len(scheme.classes)))
            return Hypnogram.of(
                [], first_onset=onset, start=self._start, scheme=scheme, probabilities=none, channel=channel
            )
        self._staged += sum(map(len, chunks))
        weighed = Weighed.of(self._model.fitted.stager, chunks, self._stager_memory)
        return weighed.decoded(self._variant, scheme, self._start, channel, self._decoder_memory)
