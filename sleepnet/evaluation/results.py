"""What one fold of a run produced."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sleepnet.hypnogram import Hypnogram


@dataclass(frozen=True)
class Personalised:
    """A test recording staged after fine-tuning on its first scored hours."""

    hours: float
    until: float  # onset in seconds: only epochs from here on count, before and after alike
    predicted: Hypnogram  # by the default variant


@dataclass(frozen=True)
class Prediction:
    """A test recording. All its hypnograms share the same epochs."""

    recording: str
    subject: str
    scored: Hypnogram
    predicted: Mapping[str, Hypnogram]  # by variant
    age_days: float | None = None
    groups: Mapping[str, str] = field(default_factory=dict)
    personalised: tuple[Personalised, ...] = ()


@dataclass(frozen=True)
class FoldResult:
    fold: int
    train: tuple[str, ...]  # subjects
    validation: tuple[str, ...]
    test: tuple[str, ...]
    default: str
    predictions: tuple[Prediction, ...]  # none with folds=none
    validation_kappa: float | None = None
    seconds: float = 0.0
    notes: Mapping[str, Any] = field(default_factory=dict)  # `Fitted.notes`


@dataclass(frozen=True)
class RunInfo:
    """What a run is, for its report and for merging it with others."""

    dataset: str
    scheme: str
    model: str
    folds: int  # how many make it complete
    simulated: bool
    settings: Mapping[str, Any]  # all that shapes the results; runs that share them are one run
