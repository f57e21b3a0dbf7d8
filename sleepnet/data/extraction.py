"""From a recording to what a stager is fed. Training, staging and live staging all come through here."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import EPOCH_SAMPLES, Epochs, Inputs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import Finding
from sleepnet.core.flags import Flag
from sleepnet.core.parallel import available_cores
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.data.derivations import eeg_derivations, pretrained_leads
from sleepnet.dsp.epoching import JITTER_SECONDS, Epocher
from sleepnet.dsp.pretrained import PretrainedSignal
from sleepnet.features.pretrained import COLUMNS, FEATURES, NAMES, pretrained_features
from sleepnet.io.channels.selection import find_channel
from sleepnet.io.recording import Channel, Derivation, Recording, check_duration

# Cutting epochs for each EEG derivation of a recording, with the pretrained classifiers' features if wanted.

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


_GAMMA_RATE = 96  # twice the top of the gamma band
_FULL_RATE = 80
_BLOCK_SECONDS = 3600.0  # long enough that NumPy, which frees other threads to run, does most of the work


class Source:
    """A recording, or a table of beats, with its channels chosen. Whatever it lacks is refused here.

    With several EEG derivations, `derivations` begins with the first, and `other_leads` has a source for each other.
    ``eeg`` holds the derivations, if they have been chosen already.
    """

    def __init__(
        self,
        recording: Recording | None,
        inputs: Inputs,
        beats: Path | None = None,
        ptt: Path | None = None,
        age_days: float | None = None,
        eeg: Sequence[Derivation] = (),
    ) -> None:
        self.recording, self.inputs, self.age_days = recording, inputs, age_days
        self.name = recording.name if recording else str(beats)
        self.cautions: list[str] = []  # what staging has warned of, for the recording's report  # SHIM
        self.findings: list[Finding] = []  # what reading and staging this recording have found
        self._beats_file, self._ptt_file = beats, ptt
        if inputs.eeg is not None and not eeg:
            eeg = eeg_derivations(self._needed("an EEG"), inputs)
        self.eeg = ",".join(lead.name for lead in eeg) or None  # as `Inputs.eeg` would name them
        self.derivations = [self._checked(eeg[0]) if kind == "eeg" else self._signal(kind) for kind in inputs.kinds]
        self.other_leads = [Source(recording, inputs, beats, ptt, age_days, [lead]) for lead in eeg[1:]]
        self._pretrained = pretrained_leads(recording, inputs, eeg[0]) if recording and eeg else {}
        self._ecg = self._ptt = None
        if "heart" in inputs.features and beats is None:
            self._ecg = find_channel(self._needed("an ECG"), "ecg", inputs.ecg)
        if "ptt" in inputs.features and ptt is None:
            self._ptt = find_channel(self._needed("pulse transit time"), "ptt", inputs.ptt)
        more = [one for kind, one in self._pretrained.items() if kind not in inputs.kinds]
        used = [one.name for one in (*self.derivations[1:], *more, self._ecg, self._ptt) if one is not None]
        used += ["beats table"] * (beats is not None and "heart" in inputs.features)
        self.channel = ", ".join([self.eeg, *used] if self.eeg else used)
        self.in_microvolts = all(derivation.in_microvolts for derivation in (*eeg, *self.derivations))

    def _needed(self, what: str) -> Recording:
        if self.recording is None:
            raise InputError(
                f"{self.name} is a table, and this model needs {what}. "
                "Give the recording itself. For a table of beat times, use a model such as heart_logistic."
            )
        return self.recording

    def _signal(self, kind: str) -> Derivation:
        return find_channel(self._needed(f"an {kind.upper()}"), "eog" if kind == "eog" else "emg")

    def _checked(self, eeg: Derivation) -> Derivation:
        if "eeg" in self.inputs.features and eeg.rate < _GAMMA_RATE:
            raise InputError(
                f"{self.name}: {eeg.name} is sampled at {eeg.rate:g} Hz, and gamma power (30-48 Hz) needs at least "
                f"{_GAMMA_RATE} Hz. Export it at a higher rate, or use a network such as model=cnn_lstm."
            )
        if eeg.rate < _FULL_RATE:
            warn(
                f"{self.name}: {eeg.name} is sampled at {eeg.rate:g} Hz, and holds nothing over {eeg.rate / 2:g} Hz. "
                "A model trained on faster recordings may stage it badly."
            )
        return eeg

    @cached_property
    def _beats(self) -> NDArray[np.float64]:
        if self._ecg is None:
            from sleepnet.io.beats import read_beats

            return read_beats(Path(str(self._beats_file)))
        from sleepnet.dsp.beats import detect_beats

        return detect_beats(self._needed("an ECG"), self._ecg)

    @property
    def duration(self) -> float:
        if self.recording is not None:
            return self.recording.duration
        check_duration(self.name, float(self._beats[-1]))
        return float(self._beats[-1]) + 2.0  # the next beat may fall just after the last epoch

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the first half-minute, which outlasts renaming and growth and tells nothing of the patient."""
        if self.recording is None:
            return hashlib.sha256(self._beats[:100].tobytes()).hexdigest()[:16]
        return self.recording.fingerprint

    def epocher(self, offset: float = 0.0) -> MontageEpocher:
        channels = self._needed("an EEG").channels
        return MontageEpocher(
            [
                LeadEpocher(channels, lead.derivations, lead._pretrained, self.inputs, offset)
                for lead in (self, *self.other_leads)
            ]
        )

    def with_eeg_features(self, epochs: Epochs) -> Epochs:
        """Finish what an `epocher` cut."""
        others = tuple(map(self.with_eeg_features, epochs.other_leads))
        epochs = replace(epochs, age_days=self.age_days, other_leads=others)
        if not {"eeg", "eeg_relative"} & set(self.inputs.features):
            return epochs
        from sleepnet.features.eeg import epoch_features, relative_features

        signals, kinds = epochs.signals[epochs.usable], self.inputs.kinds
        if "eeg" in self.inputs.features:
            values, names = epoch_features(signals, kinds)
        else:
            values, names = relative_features(signals, epochs.scales[epochs.usable], kinds)
        features = np.full((len(epochs), len(names)), np.nan, dtype=np.float32)
        features[epochs.usable] = values
        features = np.concatenate([features, epochs.features], axis=1)
        return replace(epochs, features=features, feature_names=(*names, *epochs.feature_names))

    def _heart_epochs(self, onsets: NDArray[np.float64]) -> Epochs:
        tables: list[tuple[NDArray[np.float32], Sequence[str]]] = []
        usable, flags = np.ones(len(onsets), dtype=bool), np.zeros(len(onsets), dtype=np.uint32)
        if "heart" in self.inputs.features:
            from sleepnet.features.heart import heart_features

            values, names, usable, flags = heart_features(self._beats, onsets, self.inputs.heart_bands)
            tables.append((values, names))
        if "ptt" in self.inputs.features:
            from sleepnet.features.ptt import ptt_features, read_ptt_channel
            from sleepnet.io.beats import read_ptt

            if self._ptt is None:
                tables.append(ptt_features(*read_ptt(Path(str(self._ptt_file))), onsets))
            else:
                tables.append(ptt_features(*read_ptt_channel(self._needed("pulse transit time"), self._ptt), onsets))
        for gap in self.recording.gaps if self.recording else []:
            lost = slice(np.searchsorted(onsets, gap.onset - EPOCH_SECONDS, "right"), np.searchsorted(onsets, gap.end))
            usable[lost], flags[lost] = False, Flag.MISSING
        return Epochs(
            onsets,
            flags,
            usable,
            signals=np.zeros((len(onsets), 0, EPOCH_SAMPLES), dtype=np.float32),
            scales=np.zeros((len(onsets), 0), dtype=np.float32),
            features=np.concatenate([values for values, _ in tables], axis=1, dtype=np.float32),
            feature_names=tuple(name for _, names in tables for name in names),
            age_days=self.age_days,
        )

    def chunks(self, offset: float = 0.0) -> Iterator[Epochs]:
        """The epochs on the grid ``offset + 30 k``, some at a time, so that memory stays flat."""
        count = math.floor((self.duration - offset + 1e-3) / EPOCH_SECONDS)
        if count < 1:
            raise InputError(
                f"{self.name} lasts {self.duration:g} s, and holds no whole 30 s epoch. Give a longer recording."
            )
        heart = None if self.inputs.causal else self._heart_epochs(offset + EPOCH_SECONDS * np.arange(count))
        if heart is not None and not self.derivations:
            yield heart
            return
        epocher, done = self.epocher(offset), 0
        for block in self._needed("an EEG").blocks(epocher.wanted, _BLOCK_SECONDS):
            for epochs in map(self.with_eeg_features, epocher.push(block.samples, block.onset)):
                yield epochs if heart is None else _with_heart(epochs, heart[done : done + len(epochs)])
                done += len(epochs)

    def epochs(self, offset: float = 0.0) -> Epochs:
        return Epochs.joined(list(self.chunks(offset)))


def _with_heart(epochs: Epochs, heart: Epochs) -> Epochs:
    return replace(
        epochs,
        features=np.concatenate([epochs.features, heart.features], axis=1),
        feature_names=epochs.feature_names + heart.feature_names,
        flags=epochs.flags | heart.flags,
        other_leads=tuple(_with_heart(lead, heart) for lead in epochs.other_leads),
    )
