"""What one fold of a run produced."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.hypnogram import Hypnogram


@dataclass(frozen=True)
class FinetunedStages:
    """A test recording staged after fine-tuning: on its first ``hours``, or on ``epochs`` spread epochs."""

    hours: float  # 0 for spread epochs
    until: float  # onset in seconds: only epochs from here on count, before and after alike
    predicted: Hypnogram  # epochs flagged as used for fine-tuning do not count either
    epochs: int = 0
    earlier_night: bool = False  # the labels came from an earlier recording of the same patient
    without_labels: Hypnogram | None = None  # the control: fine-tuned on the signal alone
    variant: str | None = None  # what staged it, and so what it is compared with; None for the default

    @property
    def name(self) -> str:
        """The name of its folder of predictions, such as ``4h`` or ``120epochs_earlier_night``."""
        return (f"{self.epochs}epochs" if self.epochs else f"{self.hours:g}h") + (
            "_earlier_night" if self.earlier_night else ""
        )

    @property
    def seen(self) -> NDArray[np.bool_]:
        """The epochs that no score may count."""
        return (self.predicted.onsets < self.until - 1e-6) | self.predicted.used_for_finetuning


@dataclass(frozen=True)
class Prediction:
    """A test recording. All its hypnograms share the same epochs."""

    recording: str
    subject: str
    scored: Hypnogram
    predicted: Mapping[str, Hypnogram]  # by variant
    age_days: float | None = None
    groups: Mapping[str, str] = field(default_factory=dict)
    personalised: tuple[FinetunedStages, ...] = ()  # named as run folders store it
    second_scored: Hypnogram | None = None  # by a second scorer
    eeg: str = ""  # the first EEG derivation that was staged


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
    # Epochs per class, for each training and validation subject.
    stage_counts: Mapping[str, Mapping[str, int]] = field(default_factory=dict)


@dataclass(frozen=True)
class RunInfo:
    """What a run is, for its report and for merging it with others."""

    dataset: str
    scheme: str
    model: str
    folds: int  # how many make it complete
    simulated: bool
    settings: Mapping[str, Any]  # all that shapes the results; runs that share them are one run


def as_json(value: Any) -> Any:
    """Convert a value to what will read back from JSON, with None for numbers that do not exist."""
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return as_json(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def flat_settings(info: RunInfo) -> dict[str, Any]:
    """Flatten all that defines a run, under dotted names such as ``folds.k``."""

    def flat(values: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, value in values.items():
            found |= flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
        return found

    named = {"dataset.name": info.dataset, "scheme.name": info.scheme, "model.name": info.model}
    # Published figures are shown beside results, and do not shape them.
    return named | flat({name: value for name, value in as_json(info.settings).items() if name != "published"}, "")
