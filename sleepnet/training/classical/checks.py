"""What the feature-based methods ask of their settings and their recordings."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, get_type_hints

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.night import Night
from sleepnet.errors import InputError
from sleepnet.stagers.scaling import SIGNALS, signal_of
from sleepnet.stages import Scheme
from sleepnet.training.classical.offset import unscored_epochs
from sleepnet.training.method import FinetuneSettings
from sleepnet.typed import converted

FEWEST_EPOCHS = 10  # to learn anything from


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


def finetuning_labels(finetuning: FinetuneSettings, night: Night, candidates: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The ``candidates`` that the method may learn from, if there is enough to learn from."""
    if finetuning.method == "no_labels":
        candidates = np.zeros_like(candidates)
        if (count := unscored_epochs(night.epochs, candidates).sum()) < FEWEST_EPOCHS:
            raise InputError(
                f"{night.entry.name} has {count} epochs with a usable signal that may be sleep, and fine-tuning "
                f"needs at least {FEWEST_EPOCHS}. Look at its flags with `sleepnet stage`, or give another recording."
            )
    elif finetuning.method != "default":
        raise InputError(
            f"A model on features has no fine-tuning method '{finetuning.method}'. "
            "Use the method 'default', which learns from the patient's scored epochs."
        )
    elif (scored := candidates.any(axis=1).sum()) < FEWEST_EPOCHS:
        raise InputError(
            f"{night.entry.name} has {scored} scored epochs with a usable signal, and fine-tuning needs at least "
            f"{FEWEST_EPOCHS}. Score more of them, or give more hours."
        )
    return candidates


def _gives(night: Night, signal: str) -> bool:
    """A night that is unusable throughout is the runner's to report; here one signal fails beside a good one."""
    epochs = night.epochs
    columns = [column for column, name in enumerate(epochs.feature_names) if signal_of(name) == signal]
    return bool(columns) and (not epochs.usable.any() or bool(np.isfinite(epochs.features[:, columns]).any()))


def _listed(nights: Sequence[Night]) -> str:
    more = f" and {len(nights) - 5} more" if len(nights) > 5 else ""
    return ", ".join(night.entry.name for night in nights[:5]) + more
