"""What a stager is fed: epochs of signal and features, and the recipe for making them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.core.validation import build

RATE = 100
EPOCH_SAMPLES = int(RATE * EPOCH_SECONDS)
ARRAYS = ("onsets", "flags", "usable", "signals", "scales", "features")
CENTRAL = "central"  # for Inputs.eeg: a central lead against a mastoid, or else the nearest thing to one
# Families of features. The first is of the signals in Inputs.kinds; the second adds an EOG and an EMG where they exist.
PRETRAINED, PRETRAINED_POLYGRAPHY = "pretrained", "pretrained_polygraphy"
_SCALE, _LIMIT = 4.0, 8.0  # slow waves reach about 4, and artefacts are cut at 8


@dataclass(frozen=True)
class Inputs:
    """What to take from a recording. A model file keeps it, so staging repeats training."""

    eeg: str | None = "F3-C3"  # or several with commas between, "all" or CENTRAL. None: no signal, as for heart models
    eog: bool = False
    emg: bool = False
    band: tuple[float, float] | None = (0.5, 48.0)  # EEG pass band in Hz; None filters no channel
    cleaner_side: bool = False
    features: tuple[str, ...] = ()  # any of "eeg" (with EOG and EMG if read), "heart", "ptt" and the pretrained ones
    ecg: str | None = None  # channel names, where they cannot be recognised
    ptt: str | None = None
    heart_bands: tuple[float, ...] = (0.003, 0.04, 0.15, 0.4)  # edges of VLF, LF and HF in Hz

    @property
    def kinds(self) -> tuple[str, ...]:
        """The channels of `Epochs.signals`, in order."""
        if self.eeg is None:
            return ()
        return ("eeg",) + ("eog",) * self.eog + ("emg",) * self.emg

    @property
    def causal(self) -> bool:
        """Whether an epoch's inputs need nothing later. Heart features span a window around it."""
        return not {"heart", "ptt"} & set(self.features)

    def to_json(self) -> dict[str, Any]:
        """As a model file keeps it."""
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Inputs:
        """Read what `to_json` wrote, in any release."""
        return build(cls, stored, "preprocessing")

    @property
    def format_version(self) -> int:
        """The oldest version of the model file that can hold these inputs."""
        several = self.eeg is not None and ("," in self.eeg or self.eeg.lower() in ("all", CENTRAL))
        return 2 if several or not set(self.features) <= {"eeg", "heart", "ptt"} else 1


@dataclass(frozen=True, eq=False)
class Epochs:
    """Back-to-back epochs of one recording. Those without signal are present but not usable."""

    onsets: NDArray[np.float64]
    flags: NDArray[np.uint32]
    usable: NDArray[np.bool_]
    signals: NDArray[np.float32]  # (epochs, channels, 3000), filtered, in µV where the unit is known
    scales: NDArray[np.float32]  # (epochs, channels), the running amplitude of each channel
    features: NDArray[np.float32]  # (epochs, features); NaN where a value does not exist
    feature_names: tuple[str, ...] = ()
    age_days: float | None = None
    other_leads: tuple[Epochs, ...] = ()  # the same epochs through further EEG derivations

    def __len__(self) -> int:
        return len(self.onsets)

    def __getitem__(self, span: slice) -> Epochs:
        others = tuple(lead[span] for lead in self.other_leads)
        return replace(self, other_leads=others, **{name: getattr(self, name)[span] for name in ARRAYS})

    def columns(self, names: Sequence[str]) -> NDArray[np.float32]:
        """The named features, as (epochs, names). A feature that these epochs lack is NaN."""
        table = np.full((len(self), len(names)), np.nan, dtype=np.float32)
        places = {name: place for place, name in enumerate(self.feature_names)}
        held = [column for column, name in enumerate(names) if name in places]
        table[:, held] = self.features[:, [places[names[column]] for column in held]]
        return table

    @property
    def leads(self) -> tuple[Epochs, ...]:
        """These epochs through each derivation by itself."""
        return (replace(self, other_leads=()), *self.other_leads)

    @classmethod
    def joined(cls, parts: Sequence[Epochs]) -> Epochs:
        arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in ARRAYS}
        others = tuple(map(cls.joined, zip(*(part.other_leads for part in parts), strict=False)))
        return replace(parts[0], other_leads=others, **arrays)


def within(chunks: Iterable[Epochs], first: float, last: float) -> Iterator[Epochs]:
    """The epochs that begin from ``first`` up to ``last`` seconds. Nothing after them is read."""
    for chunk in chunks:
        start, stop = np.searchsorted(chunk.onsets, [first - 1e-3, last - 1e-3])
        if stop > start:
            yield chunk[start:stop]
        if stop < len(chunk):
            return


def stretches(mask: NDArray[np.bool_]) -> list[slice]:
    """The unbroken runs of true values."""
    edges = np.flatnonzero(np.diff(mask.astype(np.int8), prepend=0, append=0)).tolist()
    return [slice(first, stop) for first, stop in zip(edges[::2], edges[1::2], strict=True)]


def network_input(signals: NDArray[np.float32], scales: NDArray[np.float32], scaled: bool) -> NDArray[np.float32]:
    """Signals as the encoder takes them: over their running amplitude, or in µV as they are."""
    if not scaled:
        return np.ascontiguousarray(signals)
    ratio = np.asarray(signals / (np.float32(_SCALE) * scales[..., None]))
    return np.clip(ratio, -_LIMIT, _LIMIT, out=ratio)
