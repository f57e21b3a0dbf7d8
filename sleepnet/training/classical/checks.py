"""What the feature-based methods ask of their settings and their recordings."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, get_type_hints

import numpy as np

from sleepnet.core.errors import InputError
from sleepnet.core.stages import Scheme
from sleepnet.core.validation import converted
from sleepnet.core.wording import listed
from sleepnet.data.night import Night
from sleepnet.stagers.scaling import SIGNALS, signal_of

FEWEST_EPOCHS = 10  # to learn anything from
NOVELTY_PERCENTILE = 99  # this share of the cohort counts as familiar


def check_types(group: str, settings: Any) -> None:
    """Hold settings that were made in Python to the rules for those from a config."""
    hints = get_type_hints(type(settings))
    for field in fields(settings):
        converted(getattr(settings, field.name), hints[field.name], f"{group}.{field.name}")


def check_ages(nights: Sequence[Night], setting: str, without: str) -> None:
    if ageless := [night for night in nights if night.epochs.age_days is None]:
        raise InputError(
            f"{setting} needs every recording's age, and there is none for {_listed(ageless)}. "
            f"Fill in age_years or age_days in manifest.csv, or set {without}."
        )


def check_signals(nights: Sequence[Night], signals: Sequence[str]) -> None:
    for signal in signals:
        if lacking := [night for night in nights if not _gives(night, signal)]:
            raise InputError(
                f"The model needs {SIGNALS[signal]}, and nothing usable was found for {_listed(lacking)}. "
                "Check the channel or its file, leave those recordings out, or choose a model that does without."
            )


def check_training(nights: Sequence[Night], scheme: Scheme) -> None:
    count = sum(int(night.candidates(scheme).any(axis=1).sum()) for night in nights)
    if count < FEWEST_EPOCHS:
        raise InputError(
            f"The training recordings ({_listed(nights)}) hold {count} scored epochs with a usable signal, and at "
            f"least {FEWEST_EPOCHS} are needed. Check them with `sleepnet inspect`, or add recordings."
        )


def _gives(night: Night, signal: str) -> bool:
    """Whether a night has any feature of a signal. One that is unusable throughout is the runner's to report."""
    epochs = night.epochs
    columns = [column for column, name in enumerate(epochs.feature_names) if signal_of(name) == signal]
    return bool(columns) and (not epochs.usable.any() or bool(np.isfinite(epochs.features[:, columns]).any()))


def _listed(nights: Sequence[Night]) -> str:
    return listed([night.entry.name for night in nights], most=5)
