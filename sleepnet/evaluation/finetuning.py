"""What fine-tuning on a patient's first hours changed on the rest of their recording."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepnet.evaluation.metrics import Tally, number
from sleepnet.evaluation.results import FoldResult
from sleepnet.hypnogram import Hypnogram
from sleepnet.stages import UNSCORED, Scheme

MEASURES = {"kappa": "κ", "macro_f1": "Macro-F1", "accuracy": "Accuracy", "rem_recall": "REM recall"}


def paired_test(before: Sequence[float | None], after: Sequence[float | None]) -> dict[str, Any]:
    """Means and a two-sided paired t-test, over the patients who have both values."""
    from scipy.special import stdtr

    pairs = np.array([pair for pair in zip(before, after, strict=True) if None not in pair], dtype=float)
    result: dict[str, Any] = {"patients": len(pairs), **dict.fromkeys(("before", "after", "change", "t", "p"))}
    if len(pairs):
        changes = pairs[:, 1] - pairs[:, 0]
        result |= {"before": pairs[:, 0].mean(), "after": pairs[:, 1].mean(), "change": changes.mean()}
        if len(pairs) > 1 and (spread := changes.std(ddof=1)) > 1e-12:
            t = changes.mean() / spread * np.sqrt(len(pairs))
            result |= {"t": t, "p": 2 * stdtr(len(pairs) - 1, -abs(t))}
    return {name: value if name == "patients" else number(value) for name, value in result.items()}


def _scores(tally: Tally, members: Sequence[int]) -> dict[str, Any]:
    scores = tally.scores(members)
    return scores | {"rem_recall": scores["recall"].get("REM")}


def _before_and_after(folds: Sequence[FoldResult], hours: float, scheme: Scheme) -> dict[str, Any]:
    pairs: dict[str, list[tuple[Hypnogram, Hypnogram]]] = {"before": [], "after": []}
    subjects, numbers = [], []
    for fold in folds:
        for prediction in fold.predictions:
            for tuned in (tuned for tuned in prediction.personalised if tuned.hours == hours):
                before, after = prediction.predicted[fold.default], tuned.predicted
                seen = prediction.scored.onsets < tuned.until - 1e-6
                remaining = prediction.scored.without(seen | (before.stages == UNSCORED) | (after.stages == UNSCORED))
                pairs["before"].append((remaining, before))
                pairs["after"].append((remaining, after))
                subjects.append(prediction.subject)
                numbers.append(fold.fold)
    tallies = {moment: Tally.of(found, scheme) for moment, found in pairs.items()}

    def grouped(keys: Sequence[Any]) -> dict[Any, dict[str, Any]]:
        groups = {key: [place for place, found in enumerate(keys) if found == key] for key in sorted(set(keys))}
        return {
            key: {moment: _scores(tally, members) for moment, tally in tallies.items()}
            for key, members in groups.items()
        }

    patients = {subject: scores for subject, scores in grouped(subjects).items() if scores["before"]["epochs"]}
    tested = {prediction.subject for fold in folds for prediction in fold.predictions}
    return {
        "hours": hours,
        "pooled": {moment: _scores(tally, range(len(subjects))) for moment, tally in tallies.items()},
        "paired": {
            name: paired_test(*([scores[moment][name] for scores in patients.values()] for moment in tallies))
            for name in MEASURES
        },
        "per_fold": [{"fold": fold, **scores} for fold, scores in grouped(numbers).items()],
        "per_patient": patients,
        "left_out": sorted(tested - set(patients)),
    }


def personalisation(folds: Sequence[FoldResult], scheme: Scheme) -> list[dict[str, Any]]:
    """For each number of hours: scores before and after, on the same remaining epochs."""
    tried = {tuned.hours for fold in folds for prediction in fold.predictions for tuned in prediction.personalised}
    return [_before_and_after(folds, hours, scheme) for hours in sorted(tried)]
