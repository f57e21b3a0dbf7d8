"""From a recording to what a stager is fed. Training, staging and live staging all come through here."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import PRETRAINED, Epochs, Inputs, Signal, Trace
from sleepnet.core.errors import InputError
from sleepnet.core.flags import Flag
from sleepnet.core.parallel import available_cores
from sleepnet.core.signal_kinds import KINDS
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.data.covariates import covariate_findings, covariate_values
from sleepnet.data.derivations import eeg_findings, find_leads
from sleepnet.dsp.epoching import Lead, LeadEpochs, SignalPath, side_channels
from sleepnet.dsp.filtering import Filter
from sleepnet.features.pretrained import FEATURES, pretrained_features
from sleepnet.io.recording import Derivation, Recording, check_duration

if TYPE_CHECKING:
    from sleepnet.dsp.heart_intervals import HeartIntervals, Series
    from sleepnet.io.events import Event

_BLOCK_SECONDS = 3600.0  # long enough that NumPy, which frees other threads to run, does most of the work
_EPOCHS_AT_ONCE = 60  # few enough to stay in the processor's cache
_PRETRAINED_FILTER = Filter(0.4, 30, design="yasa")
_DEAD_MICROVOLTS = 0.1  # an EOG or EMG with a smaller interquartile range is flat for much of the epoch
_TYPICAL_MICROVOLTS = 8.0  # an adult's running amplitude, to which an EEG of unknown unit is scaled

Columns = tuple[NDArray[np.float32], Sequence[str]]  # (epochs, features), and the features' names
Hearts = Mapping[str, "HeartIntervals"]  # by the signal's name


class Source:
    """A recording, or a table of beats, with a derivation found for each of a model's signals.

    Parameters
    ----------
    recording : Recording or None
    inputs : Inputs
        A required signal that the recording lacks is refused here, and so is a recording with none of the signals.
    beats, ptt : Path, optional
        Tables of beat times and of pulse transit times, which stand in for those channels.
    age_days : float, optional
    eeg : sequence of Derivation
        The leads of every EEG signal, if they have been chosen already.
    columns : mapping, optional
        Values of covariates, by name.
    events : sequence of Event, optional
        The patient's, for covariates that are exposures.

    Attributes
    ----------
    leads : dict of str to tuple of Derivation
        By the signal's name. Empty for a signal that is absent, or that comes from a table.
    channel : str
        The derivations used, for people to read.
    findings : list of Finding
        What reading and staging this recording have found.
    """

    def __init__(
        self,
        recording: Recording | None,
        inputs: Inputs,
        beats: Path | None = None,
        ptt: Path | None = None,
        age_days: float | None = None,
        eeg: Sequence[Derivation] = (),
        *,
        columns: Mapping[str, object] | None = None,
        events: Sequence["Event"] | None = None,
    ) -> None:
        self.recording, self.inputs, self.age_days = recording, inputs, age_days
        self.name = recording.name if recording else str(beats)
        self._covariates = partial(
            covariate_values, inputs.covariates, age_days=age_days, columns=columns or {}, events=events
        )
        self.findings = covariate_findings(inputs.covariates, self._covariates(np.zeros(1)))
        self.signals = [signal for signal in inputs.signals if signal.read]
        self._tables = {kind: path for kind, path in (("ecg", beats), ("ptt", ptt)) if path is not None}
        self.leads: dict[str, tuple[Derivation, ...]] = {}
        found: dict[Signal, tuple[Derivation, ...]] = {}  # an ensemble's members often ask for the same
        for signal in self.signals:
            if (asked := replace(signal, name="")) not in found:
                found[asked] = self._find(signal, eeg)
            self.leads[signal.name] = found[asked]
        if not any(map(self.lead_count, self.signals)):
            raise self._has_none()

        self.eeg_leads = next((self.leads[signal.name] for signal in self.signals if signal.kind == "eeg"), ())
        self.eeg = ",".join(lead.name for lead in self.eeg_leads) or None  # as `Signal.derivation` would name them
        named = {lead.name: signal.kind for signal in self.signals for lead in self.leads[signal.name]}
        used = [
            ",".join(name for name in named if named[name] == "eeg"),
            *(one for one in named if named[one] != "eeg"),
        ]
        if beats is not None and any(signal.kind == "ecg" for signal in self.signals):
            used.append("beats table")
        self.channel = ", ".join(filter(None, used))
        waveforms = [signal for signal in self.signals if signal.channel or signal.kind == "eeg"]
        self.in_microvolts = all(lead.in_microvolts for signal in waveforms for lead in self.leads[signal.name])

    def _find(self, signal: Signal, eeg: Sequence[Derivation]) -> tuple[Derivation, ...]:
        if signal.kind in self._tables or (self.recording is None and not signal.required):
            return ()
        recording = self._opened(signal.kind)
        leads = find_leads(recording, signal, eeg)
        if signal.kind == "eeg":
            self.findings += eeg_findings(recording, signal, leads, chosen=bool(eeg))
        return leads

    def lead_count(self, signal: Signal) -> int:
        """How many traces a signal will have. A table gives one."""
        return len(self.leads[signal.name]) or int(signal.kind in self._tables)

    def _has_none(self) -> InputError:
        kinds = ", ".join(dict.fromkeys(KINDS[signal.kind].title for signal in self.signals))
        labels = [channel.label or "(blank)" for channel in self.recording.channels] if self.recording else []
        return InputError(
            f"{self.name} has none of this model's signals ({kinds}). Its channels are: {', '.join(labels[:60])}. "
            "Name the channel with --eeg or --ecg (dataset.eeg= or dataset.ecg= for a cohort)."
        )

    def _opened(self, kind: str) -> Recording:
        if self.recording is None:
            raise InputError(
                f"{self.name} is a table, and this model needs {'' if kind == 'ptt' else 'an '}{KINDS[kind].title}. "
                "Give the recording itself. For a table of beat times, use a model such as heart_logistic."
            )
        return self.recording

    @cached_property
    def _beats(self) -> NDArray[np.float64]:
        if "ecg" in self._tables:
            from sleepnet.io.beats import read_beats

            return read_beats(self._tables["ecg"])
        from sleepnet.dsp.beats import detect_beats

        ecg = next(lead for signal in self.signals if signal.kind == "ecg" for lead in self.leads[signal.name])
        return detect_beats(self._opened("ecg"), ecg)

    @cached_property
    def _transit_times(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        from sleepnet.features.ptt import read_ptt_channel
        from sleepnet.io.beats import read_ptt

        if "ptt" in self._tables:
            return read_ptt(self._tables["ptt"])
        ptt = next(lead for signal in self.signals if signal.kind == "ptt" for lead in self.leads[signal.name])
        return read_ptt_channel(self._opened("ptt"), ptt)

    @property
    def duration(self) -> float:
        """In seconds, gaps included."""
        if self.recording is not None:
            return self.recording.duration
        check_duration(self.name, float(self._beats[-1]))
        return float(self._beats[-1]) + 2.0  # the next beat may fall just after the last epoch

    @cached_property
    def fingerprint(self) -> str:
        """A digest that knows the recording under another name, and tells nothing of the patient."""
        if self.recording is None:
            return hashlib.sha256(self._beats[:100].tobytes()).hexdigest()[:16]
        return self.recording.fingerprint

    def streamed(self, signal: Signal) -> bool:
        """Whether a signal is cut from samples as they come. The others are read whole, from tables or channels."""
        return bool(self.leads[signal.name]) and (KINDS[signal.kind].waveform or not signal.features)

    def epocher(self, offset: float = 0.0) -> "EpochCutter":
        """Make something that cuts epochs from samples as they come, on the grid ``offset + 30 k``."""
        return EpochCutter(self, self._opened("eeg"), offset)

    def chunks(self, offset: float = 0.0) -> Iterator[Epochs]:
        """Yield the epochs on the grid ``offset + 30 k``, some at a time, so that memory stays flat."""
        count = math.floor((self.duration - offset + 1e-3) / EPOCH_SECONDS)
        if count < 1:
            raise InputError(
                f"{self.name} lasts {self.duration:g} s, and holds no whole 30 s epoch. Give a longer recording."
            )
        if self.recording is None or not any(map(self.streamed, self.signals)):
            yield self.completed(offset + EPOCH_SECONDS * np.arange(count), {}, self.hearts())
            return
        cutter = self.epocher(offset)
        for block in self.recording.blocks(cutter.wanted, _BLOCK_SECONDS):
            yield from cutter.push(block.samples, block.onset)

    def epochs(self, offset: float = 0.0) -> Epochs:
        """All the epochs at once."""
        return Epochs.joined(list(self.chunks(offset)))

    def hearts(self) -> Hearts:
        """Start, for one pass through the recording, each signal that is the intervals between beats."""
        if not (own := [signal for signal in self.signals if signal.kind == "ecg" and not signal.features]):
            return {}
        from sleepnet.dsp.heart_intervals import HeartIntervals

        return {signal.name: HeartIntervals(signal.rate) for signal in own}

    def completed(self, onsets: NDArray[np.float64], cut: Mapping[str, tuple[Trace, ...]], hearts: Hearts) -> Epochs:
        """Make epochs of the traces that were ``cut`` from samples, and of the signals that are read whole."""
        traces = {
            signal.name: cut.get(signal.name)
            or ((self._series(signal, onsets, hearts),) if self.lead_count(signal) else ())
            for signal in self.signals
        }
        return Epochs.of(onsets, traces, self.age_days, self._covariates(onsets))

    def _series(self, signal: Signal, onsets: NDArray[np.float64], hearts: Hearts) -> Trace:
        name = next((lead.name for lead in self.leads[signal.name]), "table")
        trace = Trace.of(signal, name, np.zeros((len(onsets), 0), np.float32))
        if signal.kind == "ptt":
            from sleepnet.features.ptt import ptt_features

            trace = _with_features(trace, [ptt_features(*self._transit_times, onsets)])
        elif signal.features:
            from sleepnet.features.heart import heart_features

            values, names, usable, flags = heart_features(self._beats, onsets, signal.heart_bands)
            trace = _with_features(replace(trace, flags=flags, present=usable), [(values, names)])
        else:
            trace = _of_intervals(signal, name, hearts[signal.name].of_beats(self._beats, onsets))
        for gap in self.recording.gaps if self.recording else []:
            lost = slice(np.searchsorted(onsets, gap.onset - EPOCH_SECONDS, "right"), np.searchsorted(onsets, gap.end))
            trace.present[lost], trace.flags[lost] = False, Flag.MISSING
        return trace


class EpochCutter:
    """Cuts a source's epochs from samples as they come. A lead that several signals share is filtered once.

    Attributes
    ----------
    wanted : list of int
        The channels whose samples `push` takes.
    """

    def __init__(self, source: Source, recording: Recording, offset: float) -> None:
        self._source = source
        filters: dict[tuple[str, Derivation, Filter], dict[Filter, None]] = {}
        self._reads: list[tuple[Signal, Derivation, int]] = []  # with the number of its lead in the signal path
        self._hearts = source.hearts()
        for signal in filter(source.streamed, source.signals):
            own = _filters(signal)
            for derivation in source.leads[signal.name]:
                key = signal.kind, derivation, own[0]
                filters.setdefault(key, {}).update(dict.fromkeys(own))
                self._reads.append((signal, derivation, list(filters).index(key)))
        self._leads = [Lead(kind, derivation, tuple(own)) for (kind, derivation, _), own in filters.items()]
        ecg, other_eeg = side_channels(recording) if source.eeg_leads else (None, [])
        self._path = SignalPath(
            recording.channels, self._leads, offset, clean=source.inputs.clean, ecg=ecg, other_eeg=other_eeg
        )
        self.wanted = self._path.wanted

    @property
    def seconds(self) -> float:
        """The time up to which every channel has arrived."""
        return self._path.seconds

    def push(self, samples: Sequence[NDArray[np.float32]], onset: float | None = None) -> Iterator[Epochs]:
        """Take the next samples of the `wanted` channels, and yield the epochs that they complete.

        An ``onset`` (in seconds) later than the end of the last samples marks a gap.
        """
        for cut in self._path.push(samples, onset):
            jobs = [(signal, derivation, self._leads[lead], cut[lead]) for signal, derivation, lead in self._reads]
            busy = sum(bool(signal.features) for signal, *_ in jobs)
            if busy > 1 and len(cut[0].onsets) >= _EPOCHS_AT_ONCE and available_cores() > 1:
                with ThreadPoolExecutor(min(busy, available_cores() + 1)) as threads:
                    made = list(threads.map(lambda job: self._trace(*job), jobs))
            else:
                made = [self._trace(*job) for job in jobs]
            traces: dict[str, tuple[Trace, ...]] = {}
            for trace in made:
                traces[trace.signal.name] = (*traces.get(trace.signal.name, ()), trace)
            yield self._source.completed(cut[0].onsets, traces, self._hearts)

    def _trace(self, signal: Signal, derivation: Derivation, lead: Lead, cut: LeadEpochs) -> Trace:
        if signal.kind == "ecg":
            return _of_intervals(signal, derivation.name, self._hearts[signal.name].of_ecg(cut.signals[0], cut.usable))
        samples = cut.signals[0] if signal.rate else np.zeros((len(cut.onsets), 0), np.float32)
        known: dict[str, Any] = {"scales": cut.scale, "flags": cut.flags, "measures": cut.measures}
        # A model that can do without a signal should, when its electrode is off.
        off = 0 if signal.required else Flag.NOT_EEG if signal.kind == "eeg" else Flag.FLAT
        trace = Trace.of(signal, derivation.name, samples, present=cut.usable & (cut.flags & int(off) == 0), **known)
        tables = [_eeg_features(trace)] if {"eeg", "eeg_relative"} & set(signal.features) else []
        if PRETRAINED in signal.features:
            own = cut.signals[lead.filters.index(_PRETRAINED_FILTER)]
            if not derivation.in_microvolts:
                own = own * (_TYPICAL_MICROVOLTS / cut.scale[:, None])
            tables.append(_pretrained_features(own, signal.kind, cut.usable))
        return _with_features(trace, tables)


def _filters(signal: Signal) -> list[Filter]:
    """The forms in which a signal is needed. The first gives its samples, flags and running amplitude."""
    if signal.kind == "ecg":
        from sleepnet.dsp.heart_intervals import ECG_RATE

        return [Filter(None, None, ECG_RATE, "zero_phase")]
    filters = [Filter(*signal.band, int(signal.rate), signal.design)] if signal.rate else []
    return [*filters, _PRETRAINED_FILTER] if PRETRAINED in signal.features else filters


def _of_intervals(signal: Signal, name: str, series: "Series") -> Trace:
    intervals, scales, flags = series
    return Trace.of(signal, name, intervals, scales=scales, flags=flags, present=flags & Flag.MISSING == 0)


def _with_features(trace: Trace, tables: Sequence[Columns]) -> Trace:
    if not tables:
        return trace
    values = np.concatenate([values for values, _ in tables], axis=1, dtype=np.float32)
    return replace(trace, features=values, feature_names=tuple(name for _, names in tables for name in names))


def _eeg_features(trace: Trace) -> Columns:
    """Hiemstra's features of an EEG, EOG or EMG, or else those that do not depend on the gain."""
    from sleepnet.features.eeg import epoch_features, relative_features

    samples, kinds = trace.samples[trace.present][:, None], [trace.signal.kind]
    if "eeg" in trace.signal.features:
        values, names = epoch_features(samples, kinds)
    else:
        values, names = relative_features(samples, trace.scales[trace.present][:, None], kinds)
    table = np.full((len(trace.present), len(names)), np.nan, dtype=np.float32)
    table[trace.present] = values
    return table, names


def _pretrained_features(samples: NDArray[np.float32], kind: str, present: NDArray[np.bool_]) -> Columns:
    table, rows = np.full((len(samples), len(FEATURES[kind])), np.nan, dtype=np.float32), np.flatnonzero(present)
    for first in range(0, len(rows), _EPOCHS_AT_ONCE):
        some = rows[first : first + _EPOCHS_AT_ONCE]
        table[some] = pretrained_features(samples[some], kind)
    dead = table[:, FEATURES[kind].index("iqr")] < (0 if kind == "eeg" else _DEAD_MICROVOLTS)
    table[dead | ~np.isfinite(table).all(axis=1)] = np.nan
    return table, [f"{PRETRAINED}_{kind}_{name}" for name in FEATURES[kind]]
