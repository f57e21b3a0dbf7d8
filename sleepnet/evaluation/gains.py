"""What fine-tuning on some of a patient's epochs changed on the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import UNSCORED, Scheme
from sleepnet.evaluation.differences import mean_kappa, paired_test
from sleepnet.evaluation.metrics import Tally
from sleepnet.evaluation.results import FinetunedStages, FoldResult, Prediction

MEASURES = {"kappa": "κ", "macro_f1": "Macro-F1", "accuracy": "Accuracy", "rem_recall": "REM recall"}
CONTROL = "without_labels"


def _scores(tally: Tally, members: Sequence[int]) -> dict[str, Any]:
    scores = tally.scores(members)
    return scores | {"rem_recall": scores["recall"].get("REM")}


def _on_remaining_epochs(
    night: Prediction, finetuned: FinetunedStages, variant: str
) -> dict[str, tuple[Hypnogram, Hypnogram]]:
    """(scored, predicted) before, after and for the control, all on the same epochs."""
    staged = {"before": night.predicted[variant], "after": finetuned.predicted}
    staged |= {} if finetuned.without_labels is None else {CONTROL: finetuned.without_labels}
    remaining = night.scored.without(
        finetuned.seen | np.any([one.stages == UNSCORED for one in staged.values()], axis=0)
    )
    return {moment: (remaining, predicted) for moment, predicted in staged.items()}


def _before_and_after(folds: Sequence[FoldResult], kind: FinetunedStages, scheme: Scheme) -> dict[str, Any]:
    found = [
        (fold.fold, night.subject, _on_remaining_epochs(night, finetuned, finetuned.variant or fold.default))
        for fold in folds
        for night in fold.predictions
        for finetuned in night.personalised
        if finetuned.name == kind.name
    ]
    numbers, subjects, pairs = zip(*found, strict=True)
    moments = ["before", "after", CONTROL] if all(CONTROL in pair for pair in pairs) else ["before", "after"]
    tallies = {moment: Tally.of([pair[moment] for pair in pairs], scheme) for moment in moments}

    def grouped(keys: Sequence[Any]) -> dict[Any, dict[str, Any]]:
        groups = {key: [place for place, one in enumerate(keys) if one == key] for key in sorted(set(keys))}
        return {
            key: {moment: _scores(tally, members) for moment, tally in tallies.items()}
            for key, members in groups.items()
        }

    def paired(*two: str) -> dict[str, Any] | None:
        if not set(two) <= set(moments):
            return None
        return {
            name: paired_test(*([scores[moment][name] for scores in patients.values()] for moment in two))
            for name in MEASURES
        }

    patients = {subject: scores for subject, scores in grouped(subjects).items() if scores["before"]["epochs"]}
    tested = {night.subject for fold in folds for night in fold.predictions}
    return {
        "name": kind.name,
        "hours": None if kind.epochs else kind.hours,
        "epochs": kind.epochs or None,
        "earlier_night": kind.earlier_night,
        "variant": kind.variant or folds[0].default,
        "pooled": {moment: _scores(tally, range(len(subjects))) for moment, tally in tallies.items()},
        "kappa_per_recording": {
            moment: mean_kappa([tally.scores([at])["kappa"] for at in range(len(subjects))], subjects)
            for moment, tally in tallies.items()
        },
        "paired": paired("before", "after"),
        "paired_without_labels": paired("before", CONTROL),
        "paired_labels_against_none": paired(CONTROL, "after"),
        "per_fold": [{"fold": fold, **scores} for fold, scores in grouped(numbers).items()],
        "per_patient": patients,
        "left_out": sorted(tested - set(patients)),
    }


def finetuning_scores(folds: Sequence[FoldResult], scheme: Scheme) -> list[dict[str, Any]]:
    """For each way of fine-tuning that was tried: scores before and after, on the same remaining epochs."""
    tried = {
        finetuned.name: finetuned for fold in folds for night in fold.predictions for finetuned in night.personalised
    }
    kinds = sorted(tried.values(), key=lambda kind: (kind.earlier_night, kind.epochs, kind.hours))
    return [_before_and_after(folds, kind, scheme) for kind in kinds]
