"""One recording of a cohort, as listed and as prepared."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import Epochs
from sleepnet.hypnogram import Hypnogram
from sleepnet.stages import Scheme, class_indices


@dataclass(frozen=True)
class Entry:
    """A row of a manifest."""

    name: str  # unique in its cohort, whatever the letter case, and safe as a file name
    subject: str
    recording: Path | None = None
    scoring: Path | None = None  # the recording itself if the stages lie inside it; None if unscored
    beats: Path | None = None
    ptt: Path | None = None
    age_days: float | None = None
    groups: Mapping[str, str] = field(default_factory=dict)  # the manifest's further columns
    # The subject, numbered if it has several recordings; empty if only the file's name stands for it.
    code: str = field(default="", compare=False)
    second_scoring: Path | None = None  # by another scorer

    @property
    def label(self) -> str:
        """What pages call the recording: its subject's code if there is one, since a file's name may be a patient's."""
        return self.code or self.name


@dataclass(frozen=True, eq=False)
class Night:
    """A prepared recording: its epochs, and its scoring on the same epochs."""

    entry: Entry
    epochs: Epochs
    scoring: Hypnogram  # all "?" if unscored
    channel: str  # the derivations used, for people to read
    in_microvolts: bool
    fingerprint: str = ""  # tells the same recording under another name
    second_scoring: Hypnogram | None = None  # another scorer's, on the same epochs
    low_pass: float | None = None  # the recorder's, on the EEG, in Hz, if its header states one

    def candidates(self, scheme: Scheme) -> NDArray[np.bool_]:
        """The classes that each epoch may be; none where it is unscored or unusable."""
        return self.scoring.candidates(scheme) & self.epochs.usable[:, None]

    def labels(self, scheme: Scheme) -> NDArray[np.int64]:
        """Class indices; -1 for unscored, unusable and partly labelled epochs."""
        return class_indices(self.candidates(scheme))

    def part(self, span: slice) -> "Night":
        epochs = self.epochs[span]
        grid = float(epochs.onsets[0]), len(epochs)
        second = None if self.second_scoring is None else self.second_scoring.on_grid(*grid)
        return replace(self, epochs=epochs, scoring=self.scoring.on_grid(*grid), second_scoring=second)


def cohort_digest(nights: Sequence[Night]) -> str:
    """Changes with a recording, a scoring or the manifest, so that old folds are not mixed with new."""
    digest = hashlib.sha256()
    for night in nights:
        digest.update(repr((night.entry.name, night.entry.subject, night.entry.age_days, night.fingerprint)).encode())
        digest.update(night.scoring.stages.tobytes() + night.epochs.usable.tobytes())
    return digest.hexdigest()[:16]
