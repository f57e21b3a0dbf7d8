"""What a stager is fed: `Inputs` declares signals by name, and `Epochs` carries them, 30 s at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import accumulate
from typing import Any, Literal, get_type_hints

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.core.flags import Flag
from sleepnet.core.signal_kinds import KINDS, Band
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.core.validation import build, converted

RATE = 100
EPOCH_SAMPLES = int(RATE * EPOCH_SECONDS)
HEART_BANDS = (0.003, 0.04, 0.15, 0.4)  # edges of VLF, LF and HF in Hz
# Words for `Signal.derivation`: every lead of the kind; a central EEG lead against a mastoid; a single eye's EOG.
ALL, CENTRAL, ONE_EYE = "all", "central", "one eye"
# Families of features. With the second, the pretrained classifiers also get an EOG and an EMG where those exist.
PRETRAINED, PRETRAINED_POLYGRAPHY = "pretrained", "pretrained_polygraphy"

_FAMILIES = {
    "eeg": ("eeg", "eeg_relative", PRETRAINED),
    "eog": ("eeg", "eeg_relative"),
    "emg": ("eeg", "eeg_relative"),
    "ecg": ("heart",),
    "ptt": ("ptt",),
}
_MEMBER = "/"  # in a union, between the number of a later member and its signal's name
INPUT_SCALE, INPUT_LIMIT = 4.0, 8.0  # slow waves reach about 4, and artefacts are cut at 8
_TRACE_ARRAYS = ("samples", "scales", "flags", "present", "features")


@dataclass(frozen=True)
class Signal:
    """One signal that a model reads.

    Attributes
    ----------
    name : str
        Its key in `Epochs.traces`.
    kind : str
        A key of `sleepnet.core.signal_kinds.KINDS`.
    derivation : str or None
        A channel or a pair such as ``"C3-A2"``, several with commas between, `ALL`, `CENTRAL` or `ONE_EYE`.
        None takes the usual channel of its kind.
    band : (float or None, float or None)
        The pass band, in Hz.
    rate : float
        Of the samples that epochs carry, in Hz; 0 for none. An ECG's samples are the intervals between its beats.
    required : bool
        Whether a recording without it is refused.
    features : tuple of str
        The families of features to compute from it. With neither these nor a rate, the signal is not read.
    design : str
        The filter's design; see `sleepnet.dsp.filtering.Filter`.
    cleaner_side : bool
        Whether an EEG lead gives way to its mirror, where that has clearly fewer artefacts.
    heart_bands : tuple of float
        The edges of VLF, LF and HF for an ECG's features, in Hz.
    """

    name: str
    kind: str
    derivation: str | None = None
    band: Band = (None, None)
    rate: float = RATE
    required: bool = True
    features: tuple[str, ...] = ()
    design: Literal["causal", "zero_phase"] = "causal"
    cleaner_side: bool = False
    heart_bands: tuple[float, ...] = HEART_BANDS

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"There is no kind of signal '{self.kind}'. Choose from: {', '.join(KINDS)}.")

    @property
    def read(self) -> bool:
        """Whether anything is taken from it."""
        return bool(self.rate or self.features)

    @property
    def channel(self) -> bool:
        """Whether it is one of the waveforms that a network gets side by side."""
        return self.required and self.rate > 0 and KINDS[self.kind].waveform and _MEMBER not in self.name


@dataclass(frozen=True)
class Covariate:
    """One thing that a model is told besides its signals: the age, a manifest's column, or an event's dose."""

    name: str
    kind: Literal["age", "number", "category", "exposure"]


@dataclass(frozen=True)
class Inputs:
    """What to take from a recording. A model file keeps it, so that staging repeats training.

    Attributes
    ----------
    signals : tuple of Signal
        The first required one decides which epochs are usable.
    covariates : tuple of Covariate
    clean : bool
        Whether machines' spectral lines and heartbeats are taken out of the EEG.
    """

    signals: tuple[Signal, ...] = (Signal("eeg", "eeg", "F3-C3", KINDS["eeg"].band),)
    covariates: tuple[Covariate, ...] = ()
    clean: bool = True

    @classmethod
    def of(
        cls,
        eeg: str | None = "F3-C3",
        eog: bool = False,
        emg: bool = False,
        band: Band | None = KINDS["eeg"].band,
        cleaner_side: bool = False,
        features: Sequence[str] = (),
        ecg: str | None = None,
        ptt: str | None = None,
        heart_bands: Sequence[float] = HEART_BANDS,
        clean: bool = True,
    ) -> Inputs:
        """Declare the signals that the ``dataset`` settings of these names ask for. ``band=None`` filters nothing."""
        signals = []
        if eeg is not None:
            signals.append(Signal("eeg", "eeg", eeg, band or (None, None), cleaner_side=cleaner_side))
            others = [kind for kind, wanted in (("eog", eog), ("emg", emg)) if wanted]
            signals += [Signal(kind, kind, None, KINDS[kind].band if band else (None, None)) for kind in others]
        signals += [
            Signal("ecg", "ecg", ecg, rate=0, heart_bands=tuple(heart_bands)),
            Signal("ptt", "ptt", ptt, rate=0),
        ]
        return cls(tuple(signals), clean=clean).with_features(features)

    @classmethod
    def union(cls, members: Sequence[Inputs]) -> Inputs:
        """Join the inputs of an ensemble's members, to cut them in one pass. `Epochs.members` parts them again."""
        signals = [
            replace(signal, name=prefix + signal.name)
            for member, prefix in zip(members, _prefixes(members), strict=True)
            for signal in member.signals
        ]
        covariates = dict.fromkeys(one for member in members for one in member.covariates)
        return cls(tuple(signals), tuple(covariates), all(member.clean for member in members))

    def first(self, kind: str) -> Signal | None:
        """The first signal of a kind, if there is one."""
        return next((signal for signal in self.signals if signal.kind == kind), None)

    def edited(self, kind: str, **changes: Any) -> Inputs:
        """Change some fields of every signal of a kind, as in ``inputs.edited("eeg", derivation="C4-M1")``."""
        return self._with(replace(one, **changes) if one.kind == kind else one for one in self.signals)

    def without(self, *kinds: str) -> Inputs:
        """Leave out every signal of these kinds."""
        return self._with(signal for signal in self.signals if signal.kind not in kinds)

    def with_features(self, families: Sequence[str]) -> Inputs:
        """Ask for just these families of features, each from the signals that give it."""
        if unknown := set(families) - {PRETRAINED_POLYGRAPHY}.union(*_FAMILIES.values()):
            raise InputError(f"There is no family of features '{min(unknown)}'.")
        kept = [signal for signal in self.signals if not signal.name.startswith(PRETRAINED)]
        kinds = [signal.kind for signal in kept]
        kept += [Signal(kind, kind, rate=0) for kind in ("ecg", "ptt") if kind not in kinds]
        kept.sort(key=lambda signal: signal.kind == "ptt")  # so that the heart decides what is usable
        signals = [
            replace(signal, features=tuple(name for name in _FAMILIES.get(signal.kind, ()) if name in families))
            for signal in kept
        ]
        if PRETRAINED in families:
            signals += [
                Signal(f"{PRETRAINED}_{kind}", kind, derivation, rate=0, required=False, features=(PRETRAINED,))
                for kind, derivation in (("eog", ONE_EYE), ("emg", None))
                if kind in kinds or PRETRAINED_POLYGRAPHY in families
            ]
        # A signal that is not read stays only to remember its settings.
        return self._with(one for one in signals if one != Signal(one.kind, one.kind, rate=0))

    def _with(self, signals: Iterable[Signal]) -> Inputs:
        return replace(self, signals=tuple(signals))

    @property
    def eeg(self) -> str | None:
        """The derivation of the first EEG; None if no EEG is read."""
        return signal.derivation if (signal := self.first("eeg")) else None

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of `Epochs.channels`, in order."""
        return tuple(signal.kind for signal in self.signals if signal.channel)

    @property
    def features(self) -> tuple[str, ...]:
        """The families of features, as `with_features` takes them."""
        families = dict.fromkeys(name for signal in self.signals for name in signal.features)
        if any(signal.name.startswith(PRETRAINED) and signal.kind not in self.kinds for signal in self.signals):
            families[PRETRAINED_POLYGRAPHY] = None
        return tuple(families)

    @property
    def causal(self) -> bool:
        """Whether an epoch's inputs need nothing later. Heart features span a window around it."""
        return not {"heart", "ptt"} & set(self.features)

    def _settings(self) -> dict[str, Any]:
        """The arguments of `of` that come nearest to these inputs."""
        eeg, ecg, ptt = (
            self.first(kind) or Signal(kind, kind, band=KINDS[kind].band) for kind in ("eeg", "ecg", "ptt")
        )
        return {
            "eeg": eeg.derivation,
            "eog": "eog" in self.kinds,
            "emg": "emg" in self.kinds,
            "band": None if eeg.band == (None, None) else eeg.band,
            "cleaner_side": eeg.cleaner_side,
            "features": self.features,
            "ecg": ecg.derivation,
            "ptt": ptt.derivation,
            "heart_bands": ecg.heart_bands,
        }

    def to_json(self) -> dict[str, Any]:
        """As a model file keeps it: as ``dataset`` settings where those say it all, since every release reads them."""
        settings = self._settings()
        return settings if Inputs.of(**settings) == self else asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Inputs:
        """Read what `to_json` wrote, in any release."""
        if "signals" in stored:
            return build(cls, stored, "preprocessing")
        types = get_type_hints(cls.of) | {"band": tuple[float, float] | None}
        return cls.of(**{key: converted(value, types[key], f"preprocessing.{key}") for key, value in stored.items()})

    @property
    def format_version(self) -> int:
        """The oldest version of the model file that can hold these inputs."""
        if "signals" in self.to_json():
            return 3
        several = self.eeg is not None and ("," in self.eeg or self.eeg.lower() in (ALL, CENTRAL))
        return 2 if several or not set(self.features) <= {"eeg", "heart", "ptt"} else 1


def _prefixes(members: Sequence[Inputs]) -> list[str]:
    """Number each later member by the signals before it, so that no name clashes even in a union of unions."""
    counts = accumulate(len(member.signals) for member in members[:-1])
    return ["", *(f"{count}{_MEMBER}" for count in counts)]


@dataclass(frozen=True, eq=False)
class Trace:
    """One lead of a signal, over the epochs of an `Epochs`.

    Attributes
    ----------
    signal : Signal
    derivation : str
        What was really read, such as ``"F4-C4"``.
    samples : array (epochs, 30 * signal.rate)
        Filtered, in µV where the unit is known.
    scales : array (epochs,)
        The running amplitude, in the unit of the samples.
    flags : array (epochs,)
        This lead's own `Flag` bits.
    present : array (epochs,)
        False where the lead is missing or dead.
    features : array (epochs, features)
        NaN where a value does not exist.
    feature_names : tuple of str
    measures : mapping of str to array (epochs,)
        What the signal path measured on the way, such as the suppression ratio.
    """

    signal: Signal
    derivation: str
    samples: NDArray[np.float32]
    scales: NDArray[np.float32]
    flags: NDArray[np.uint32]
    present: NDArray[np.bool_]
    features: NDArray[np.float32]
    feature_names: tuple[str, ...] = ()
    measures: Mapping[str, NDArray[np.float32]] = field(default_factory=dict)

    @classmethod
    def of(cls, signal: Signal, derivation: str, samples: NDArray[np.float32], **known: Any) -> Trace:
        """Make a trace that is present, unflagged and of scale 1, except for the fields in ``known``."""
        count = len(samples)
        plain: dict[str, Any] = {
            "scales": np.ones(count, np.float32),
            "flags": np.zeros(count, np.uint32),
            "present": np.ones(count, bool),
            "features": np.zeros((count, 0), np.float32),
        }
        return cls(signal, derivation, samples, **plain | known)

    def _absent(self, count: int) -> Trace:
        """This lead over ``count`` epochs of a recording that lacks it."""
        unknown = np.full((count, len(self.feature_names)), np.nan, np.float32)
        samples, flags = np.zeros((count, self.samples.shape[1]), np.float32), np.full(count, Flag.MISSING, np.uint32)
        known: dict[str, Any] = {"features": unknown, "feature_names": self.feature_names}
        return Trace.of(self.signal, "", samples, flags=flags, present=np.zeros(count, bool), **known)


Merge = Callable[[list[NDArray[Any]]], NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Epochs:
    """Back-to-back epochs of one recording. Those without signal are there too, but not usable.

    ``flags``, ``usable`` and ``features`` are those of each signal's first lead; `leads` gives the others.

    Attributes
    ----------
    onsets : array (epochs,)
        Seconds from the start of the recording.
    flags : array (epochs,)
    usable : array (epochs,)
    traces : mapping of str to tuple of Trace
        For each signal's name, a trace for each lead. An optional signal that the recording lacks has none.
    features : array (epochs, features)
        NaN where a value does not exist.
    feature_names : tuple of str
    age_days : float or None
    covariates : mapping of str to array (epochs,)
        Numbers, with NaN where unknown, or text, empty where unknown.
    """

    onsets: NDArray[np.float64]
    flags: NDArray[np.uint32]
    usable: NDArray[np.bool_]
    traces: Mapping[str, tuple[Trace, ...]]
    features: NDArray[np.float32]
    feature_names: tuple[str, ...] = ()
    age_days: float | None = None
    covariates: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        onsets: NDArray[np.float64],
        traces: Mapping[str, tuple[Trace, ...]],
        age_days: float | None = None,
        covariates: Mapping[str, NDArray[Any]] | None = None,
    ) -> Epochs:
        """Make epochs from their traces, which settle the flags, the features and what is usable.

        An epoch is usable if the first required signal is present and no channel has lost samples. Where no signal
        is required, any that is present will do, and only those give their flags.
        """
        firsts = [leads[0] for name, leads in traces.items() if leads and _MEMBER not in name]
        if not firsts:  # a member of an ensemble may find none of its signals
            firsts = [
                Trace.of(Signal("", "eeg", required=False), "", np.zeros((0, 0), np.float32))._absent(len(onsets))
            ]
        if required := [trace for trace in firsts if trace.signal.required]:
            flags = np.bitwise_or.reduce([trace.flags for trace in required])
            whole = [trace.flags & Flag.MISSING == 0 for trace in required if trace.signal.channel]
            usable = np.logical_and.reduce([required[0].present, *whole])
        else:
            present = np.stack([trace.present for trace in firsts])
            usable = present.any(axis=0)
            flags = np.bitwise_or.reduce(np.where(present | ~usable, [trace.flags for trace in firsts], 0))
        tables = [trace.features for trace in firsts if trace.feature_names] or [firsts[0].features]
        features = tables[0] if len(tables) == 1 else np.hstack(tables)
        names = tuple(name for trace in firsts for name in trace.feature_names)
        return cls(onsets, flags.astype(np.uint32), usable, traces, features, names, age_days, covariates or {})

    def __len__(self) -> int:
        return len(self.onsets)

    def __getitem__(self, span: slice) -> Epochs:
        return Epochs._merged([self], lambda arrays: arrays[0][span])

    @classmethod
    def joined(cls, parts: Sequence[Epochs]) -> Epochs:
        """Put epochs end to end, in a copy."""
        return cls._merged(parts, np.concatenate)

    @classmethod
    def picked(cls, leads: Sequence[Epochs], choice: NDArray[np.intp]) -> Epochs:
        """Take each epoch from the one of ``leads`` that ``choice`` numbers."""
        return cls._merged(leads, lambda arrays: np.stack(arrays)[choice, np.arange(len(choice))])

    @staticmethod
    def _merged(parts: Sequence[Epochs], merge: Merge) -> Epochs:
        def fields(owners: Sequence[object], names: Sequence[str]) -> dict[str, Any]:
            return {name: merge([getattr(owner, name) for owner in owners]) for name in names}

        def mappings(given: Sequence[Mapping[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
            return {name: merge([one[name] for one in given]) for name in given[0] if all(name in one for one in given)}

        def trace(name: str, lead: int, like: Trace) -> Trace:
            own = [(one.traces[name][lead:] or [like._absent(len(one))])[0] for one in parts]
            return replace(like, measures=mappings([one.measures for one in own]), **fields(own, _TRACE_ARRAYS))

        fullest = {name: max((part.traces[name] for part in parts), key=len) for name in parts[0].traces}
        traces = {name: tuple(trace(name, *lead) for lead in enumerate(leads)) for name, leads in fullest.items()}
        arrays = fields(parts, ("onsets", "flags", "usable"))
        names = max((part.feature_names for part in parts), key=len)
        features = merge([part.features if part.feature_names == names else part.columns(names) for part in parts])
        covariates = mappings([part.covariates for part in parts])
        return replace(parts[0], traces=traces, features=features, feature_names=names, covariates=covariates, **arrays)

    def of_kind(self, *kinds: str) -> list[Trace]:
        """Every lead of these kinds that has samples."""
        every = (trace for name, leads in self.traces.items() if _MEMBER not in name for trace in leads)
        return [trace for trace in every if trace.signal.kind in kinds and trace.samples.shape[1]]

    @property
    def eeg(self) -> Trace | None:
        """The first EEG lead, if there is one."""
        return next((trace for leads in self.traces.values() for trace in leads if trace.signal.kind == "eeg"), None)

    @property
    def measures(self) -> Mapping[str, NDArray[np.float32]]:
        """What the signal path measured on the first EEG lead."""
        return eeg.measures if (eeg := self.eeg) else {}

    @property
    def channels(self) -> list[Trace]:
        """The first lead of each required waveform: what a network gets side by side."""
        return [leads[0] for leads in self.traces.values() if leads and leads[0].signal.channel]

    def network_input(self, rows: slice | NDArray[Any], scaled: bool) -> NDArray[np.float32]:
        """Some epochs' `channels` as (epochs, channels, samples), scaled as the function of this name does."""
        blocks = [network_input(one.samples[rows], one.scales[rows], scaled)[:, None] for one in self.channels]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)

    def columns(self, names: Sequence[str]) -> NDArray[np.float32]:
        """The named features, as (epochs, names). A feature that these epochs lack is NaN."""
        table = np.full((len(self), len(names)), np.nan, dtype=np.float32)
        places = {name: place for place, name in enumerate(self.feature_names)}
        held = [column for column, name in enumerate(names) if name in places]
        table[:, held] = self.features[:, [places[names[column]] for column in held]]
        return table

    @property
    def leads(self) -> tuple[Epochs, ...]:
        """These epochs through each EEG lead by itself, with the other signals as they are."""
        several = [name for name, leads in self.traces.items() if len(leads) > 1 and leads[0].signal.kind == "eeg"]
        if not several or _MEMBER in several[0]:
            return (self,)
        name = several[0]
        first, *others = ({**self.traces, name: (trace,)} for trace in self.traces[name])
        further = (Epochs.of(self.onsets, traces, self.age_days, self.covariates) for traces in others)
        return (replace(self, traces=first), *further)

    def members(self, members: Sequence[Inputs]) -> list[Epochs]:
        """From epochs that were cut for ``Inputs.union(members)``, those that each member would get alone."""
        parted = []
        for member, prefix in zip(members, _prefixes(members), strict=True):
            traces = {
                signal.name: tuple(replace(trace, signal=signal) for trace in self.traces[prefix + signal.name])
                for signal in member.signals
                if signal.read
            }
            parted.append(Epochs.of(self.onsets, traces, self.age_days, self.covariates))
        return parted

    def without_samples(self) -> Epochs:
        """The same epochs with no samples, which are nearly all of their size."""
        none = np.zeros((len(self), 0), np.float32)
        bare = {name: tuple(replace(one, samples=none) for one in leads) for name, leads in self.traces.items()}
        return replace(self, traces=bare)


def within(chunks: Iterable[Epochs], first: float, last: float) -> Iterator[Epochs]:
    """Yield the epochs that begin from ``first`` up to ``last`` seconds. Nothing after them is read."""
    for chunk in chunks:
        start, stop = np.searchsorted(chunk.onsets, [first - 1e-3, last - 1e-3])
        if stop > start:
            yield chunk[start:stop]
        if stop < len(chunk):
            return


def stretches(mask: NDArray[np.bool_]) -> list[slice]:
    """Find the unbroken runs of true values."""
    edges = np.flatnonzero(np.diff(mask.astype(np.int8), prepend=0, append=0)).tolist()
    return [slice(first, stop) for first, stop in zip(edges[::2], edges[1::2], strict=True)]


def network_input(samples: NDArray[np.float32], scales: NDArray[np.float32], scaled: bool) -> NDArray[np.float32]:
    """Divide (..., samples) by their running amplitudes (...) and clip them; unless ``scaled``, leave them in µV."""
    if not scaled:
        return np.ascontiguousarray(samples)
    ratio = np.asarray(samples / (np.float32(INPUT_SCALE) * scales[..., None]))
    return np.clip(ratio, -INPUT_LIMIT, INPUT_LIMIT, out=ratio)
