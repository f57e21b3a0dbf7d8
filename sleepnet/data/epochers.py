"""Cutting epochs for each EEG derivation of a recording, with the pretrained classifiers' features if wanted."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from sleepnet.cores import available_cores
from sleepnet.dsp.epoching import JITTER_SECONDS, Epocher
from sleepnet.dsp.pretrained import PretrainedSignal
from sleepnet.epochs import Epochs, Inputs
from sleepnet.features.pretrained import COLUMNS, FEATURES, NAMES, pretrained_features
from sleepnet.io.recording import Channel, Derivation

_DEAD_MICROVOLTS = 0.1  # an EOG or EMG with a smaller interquartile range is flat for much of the epoch
_TYPICAL_MICROVOLTS = 8.0  # an adult's running amplitude, to which an EEG of unknown unit is scaled
_EPOCHS_AT_ONCE = 60  # few enough to stay in the processor's cache


class LeadEpocher:
    """One EEG derivation, with the EOG and EMG that go with it."""

    def __init__(
        self,
        channels: Sequence[Channel],
        derivations: Sequence[Derivation],
        pretrained: Mapping[str, Derivation],
        inputs: Inputs,
        offset: float,
    ) -> None:
        self.epocher = Epocher(channels, derivations, inputs, offset)
        self.wanted = {*self.epocher.wanted, *(index for one in pretrained.values() for index, _ in one.leads)}
        self._signals = {kind: PretrainedSignal(channels, derivation) for kind, derivation in pretrained.items()}
        self._in_microvolts, self._segment = derivations[0].in_microvolts, 0.0

    def push(self, samples: dict[int, NDArray[np.float32]], onset: float | None) -> Iterator[Epochs]:
        """``samples`` go by the channels' indices in the recording."""
        after_gap = onset is not None and abs(onset - self.epocher.seconds) > JITTER_SECONDS
        if onset is not None and after_gap:
            self._segment = onset
        for signal in self._signals.values():
            signal.add(samples, after_gap)
        for epochs in self.epocher.push([samples[index] for index in self.epocher.wanted], onset):
            yield replace(epochs, features=self._features(epochs), feature_names=COLUMNS) if self._signals else epochs

    def _features(self, epochs: Epochs) -> NDArray[np.float32]:
        table, kinds = np.full((len(epochs), len(COLUMNS)), np.nan, dtype=np.float32), list(self._signals)
        if len(kinds) > 1 and len(epochs) >= _EPOCHS_AT_ONCE and available_cores() > 1:
            with ThreadPoolExecutor(len(kinds)) as threads:
                found = list(threads.map(self._features_of, kinds, repeat(epochs)))
        else:
            found = [self._features_of(kind, epochs) for kind in kinds]
        for kind, values in zip(kinds, found, strict=True):
            table[:, [NAMES.index(f"{kind}_{name}") for name in FEATURES[kind]]] = values
        return table

    def _features_of(self, kind: str, epochs: Epochs) -> NDArray[np.float32]:
        values = np.full((len(epochs), len(FEATURES[kind])), np.nan, dtype=np.float32)
        seconds = epochs.onsets - self._segment  # negative in a gap
        for at in range(int(np.searchsorted(seconds, -JITTER_SECONDS)), len(epochs), _EPOCHS_AT_ONCE):
            span = slice(at, at + _EPOCHS_AT_ONCE)
            samples = self._signals[kind].epochs(seconds[span])
            if kind == "eeg" and not self._in_microvolts:
                samples *= _TYPICAL_MICROVOLTS / epochs.scales[span, :1]
            values[span] = pretrained_features(samples, kind)
        dead = values[:, FEATURES[kind].index("iqr")] < (0 if kind == "eeg" else _DEAD_MICROVOLTS)
        values[dead | ~epochs.usable | ~np.isfinite(values).all(axis=1)] = np.nan
        return values


class MontageEpocher:
    """Like an `Epocher`, for one derivation or more. The first one's epochs carry the others' as ``other_leads``."""

    def __init__(self, leads: Sequence[LeadEpocher]) -> None:
        self._leads = leads
        self._waiting: list[Epochs | None] = [None] * len(leads)  # leads of other rates can end an epoch later
        self.wanted = sorted({index for lead in leads for index in lead.wanted})

    @property
    def seconds(self) -> float:
        """The time up to which every lead has arrived."""
        return min(lead.epocher.seconds for lead in self._leads)

    def push(self, samples: Sequence[NDArray[np.float32]], onset: float | None = None) -> Iterator[Epochs]:
        """Take the next samples of the `wanted` channels, and yield the epochs that they complete."""
        by_channel = dict(zip(self.wanted, samples, strict=True))
        streams = [lead.push(by_channel, onset) for lead in self._leads]
        while True:
            self._waiting = [held or next(stream, None) for held, stream in zip(self._waiting, streams, strict=True)]
            ready = [held for held in self._waiting if held]
            if len(ready) < len(streams):
                break
            count = min(map(len, ready))
            self._waiting = [held[count:] or None for held in ready]
            yield replace(ready[0][:count], other_leads=tuple(held[:count] for held in ready[1:]))
        for lead, (held, stream) in enumerate(zip(self._waiting, streams, strict=True)):
            if held:
                self._waiting[lead] = Epochs.joined([held, *stream])
