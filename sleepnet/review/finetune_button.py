"""The Fine-tune button: learn from most of the scored epochs, and show on the others what it was worth."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import UNSCORED
from sleepnet.data.extraction import Source
from sleepnet.evaluation.metrics import agreement
from sleepnet.inference.model import Model

FEWEST_SCORED = 25
_HELD_BACK = 5  # one in so many
_GROUP_EPOCHS, _FEWEST_GROUPS = 10, 10
_ENOUGH_TO_JUDGE = 50


@dataclass(frozen=True)
class Status:
    """What the page shows of the work."""

    state: str = "idle"  # running, done or failed
    step: str = ""
    share: float = 0.0
    lines: list[str] = field(default_factory=list)
    agreement: dict[str, Any] | None = None


def held_back(scoring: Hypnogram, staged: Hypnogram) -> NDArray[np.bool_]:
    """Choose a fifth of the scored epochs, from all over the scoring.

    Neighbouring epochs are much alike, so they are held back five minutes at a time if there are enough of them.
    """
    scored = (scoring.stages != UNSCORED) & (staged.stages != UNSCORED)
    if (count := int(scored.sum())) < FEWEST_SCORED:
        raise InputError(
            f"Fine-tuning needs at least {FEWEST_SCORED} scored epochs with usable signal, and there are {count}. "
            "Score more; the suggested ones (key S) teach the model most."
        )
    epochs = np.flatnonzero(scored & ~staged.used_for_finetuning)  # what the model has learnt from is no test
    groups = np.unique(epochs // _GROUP_EPOCHS, return_inverse=True)[1]
    if groups.max(initial=0) + 1 < _FEWEST_GROUPS:
        groups = np.arange(len(epochs))
    return np.isin(np.arange(len(scoring)), epochs[groups % _HELD_BACK == _HELD_BACK // 2])


def finetuned(
    model: Model,
    source: Source,
    scoring: Hypnogram,
    name: str,
    progress: Callable[[float], None],
    **plug_ins: Any,
) -> tuple[Model, list[str]]:
    """Fine-tune, and give the new model with sentences about it. ``plug_ins`` name the user's own classes."""
    from sleepnet.finetuning.patient import finetune_model
    from sleepnet.training.method import FinetuneSettings

    result = finetune_model(model, source, scoring, None, FinetuneSettings(**plug_ins), name, progress=progress)
    counts = [f"{stage} {count}" for stage, count in result.epochs.items() if count]
    if result.partial:
        counts.append(f"partly labelled {result.partial}")
    lines = [f"It learnt from {sum(result.epochs.values()) + result.partial:,} epochs: {', '.join(counts)}."]
    if unseen := [stage for stage, count in result.epochs.items() if not count]:
        lines[0] += f" It saw no {' or '.join(unseen)}."
    return result.model, [*lines, result.note] if result.note else lines


def judged(held: Hypnogram, before: Hypnogram, after: Hypnogram) -> tuple[dict[str, Any], list[str]]:
    """Measure both models' agreement with the epochs that were held back, and word the cautions that go with it."""
    if (held.stages == UNSCORED).all():
        return {"epochs": 0}, ["The model had learnt from all your epochs before, so none was left to judge it on."]
    old, new = (agreement(held, staged) for staged in (before, after))
    lines = []
    if new["epochs"] and old["epochs"] and new["accuracy"] < old["accuracy"]:
        lines.append("The new model agrees with you less than the old one. Score more before you use it.")
    if new["epochs"] < _ENOUGH_TO_JUDGE:
        lines.append(f"With only {new['epochs']} epochs held back, these figures are rough.")
    scores = {"before": old, "after": new}
    shown = {moment: {name: found[name] for name in ("accuracy", "kappa")} for moment, found in scores.items()}
    return {"epochs": new["epochs"], **shown}, lines
