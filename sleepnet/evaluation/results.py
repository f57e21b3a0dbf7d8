"""What one fold of a run produced."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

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


def as_json(value: Any) -> Any:
    """A value as it will read back from JSON, with None for numbers that do not exist."""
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
    """All that makes a run what it is, under dotted names such as ``folds.k``."""

    def flat(values: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, value in values.items():
            found |= flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
        return found

    named = {"dataset.name": info.dataset, "scheme.name": info.scheme, "model.name": info.model}
    # Published figures are shown beside results, and do not shape them.
    return named | flat({name: value for name, value in as_json(info.settings).items() if name != "published"}, "")
