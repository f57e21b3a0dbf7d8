"""Every score of one variant of a run: pooled, and by fold, subject, recording, group and signal quality."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepnet.ages import AGE_GROUPS, age_group
from sleepnet.evaluation.differences import mean_and_sd, mean_kappa
from sleepnet.evaluation.metrics import SCORES, Tally, confusion_matrix, kappa, number, ratio
from sleepnet.evaluation.probabilities import CALIBRATION, probabilities_in, reliability_curve, roc_curve
from sleepnet.evaluation.results import FoldResult, Prediction
from sleepnet.evaluation.trust import FLAG_LABELS, SIGNAL_FLAGS
from sleepnet.flags import FLAG_NAMES
from sleepnet.stages import UNSCORED, Scheme, class_indices

_UNKNOWN = "unknown"


def _by_epoch(nights: Sequence[Prediction], variant: str, scheme: Scheme) -> dict[str, Any]:
    """The results that need the epochs themselves: ROC curves, and scores under each flag."""
    staged = [night.predicted[variant] for night in nights]
    true = np.concatenate([class_indices(night.scored.candidates(scheme)) for night in nights])
    called = np.concatenate([class_indices(one.candidates(scheme)) for one in staged])
    flags, kept = np.concatenate([one.flags for one in staged]), (true >= 0) & (called >= 0)
    masks = {"clean": flags & SIGNAL_FLAGS == 0} | {FLAG_NAMES[flag]: flags & int(flag) != 0 for flag in FLAG_LABELS}
    quality = {}
    for name, mask in masks.items():
        if (confusion := confusion_matrix(true[mask], called[mask], len(scheme.classes))).any():
            quality[name] = {
                "epochs": int(confusion.sum()),
                "accuracy": float(confusion.trace() / confusion.sum()),
                "kappa": number(kappa(true[mask], called[mask], len(scheme.classes))),
            }
    chances = [found for one in staged if (found := probabilities_in(one, scheme)) is not None]
    curves = {}
    if len(chances) == len(staged) and np.isfinite(joined := np.concatenate(chances)[kept]).all():
        curves = {name: roc_curve(true[kept] == at, joined[:, at]) for at, name in enumerate(scheme.classes)}
    return {"per_signal_quality": quality, "roc": {name: curve for name, curve in curves.items() if curve}}


def _second_scorer(nights: Sequence[Prediction], variant: str, scheme: Scheme) -> dict[str, Any] | None:
    """The three agreements among two scorers and the model, on the epochs that all three gave a class."""
    pairs: dict[str, list[Any]] = {"second_against_first": [], "model_against_first": [], "model_against_second": []}
    names = []
    for night in nights:
        if night.second_scored is not None:
            first, second, model = three = (night.scored, night.second_scored, night.predicted[variant])
            hidden = np.any([class_indices(one.candidates(scheme)) < 0 for one in three], axis=0)
            for found, (true, called) in zip(
                pairs.values(), ((first, second), (first, model), (second, model)), strict=True
            ):
                found.append((true.without(hidden), called))
            names.append(night.recording)
    if not names:
        return None
    result: dict[str, Any] = {"recordings": len(names)}
    for name, found in pairs.items():
        tally = Tally.of(found, scheme)
        kappas = {recording: tally.scores([at])["kappa"] for at, recording in enumerate(names)}
        mean = mean_and_sd(list(kappas.values()))["mean"]
        result[name] = tally.scores(range(len(names))) | {"mean_kappa": mean, "kappa_per_recording": kappas}
    return result


def _poor_signal_share(night: Prediction, variant: str) -> float | None:
    """Of the scored epochs; a gap that nobody scored is no fault of the signal."""
    scored, predicted = night.scored.stages != UNSCORED, night.predicted[variant]
    poor = (predicted.flags & SIGNAL_FLAGS != 0) | (predicted.stages == UNSCORED)
    return number(ratio((poor & scored).sum(), scored.sum()))


def variant_metrics(
    variant: str, folds: Sequence[FoldResult], scheme: Scheme, labels: Mapping[str, str], columns: Sequence[str]
) -> dict[str, Any]:
    """``labels`` are what pages call each recording, and ``columns`` the manifest's columns to group by."""
    placed = [(fold.fold, night) for fold in folds for night in fold.predictions if variant in night.predicted]
    placed.sort(key=lambda item: item[1].recording)
    numbers, nights = [fold for fold, _ in placed], [night for _, night in placed]
    tally = Tally.of([(night.scored, night.predicted[variant]) for night in nights], scheme)
    each, subjects = [tally.scores([at]) for at in range(len(nights))], [night.subject for night in nights]

    def group(members: Sequence[int]) -> dict[str, Any]:
        own = [subjects[member] for member in members]
        sizes = {"subjects": len(set(own)), "recordings": len(members)}
        mean = {"mean_kappa": mean_and_sd([each[member]["kappa"] for member in members])["mean"]}
        return sizes | mean | tally.scores(members) | {"intervals": tally.intervals(members, own)}

    def grouped(keys: Sequence[Any], order: Sequence[Any]) -> dict[Any, dict[str, Any]]:
        return {key: group([at for at, found in enumerate(keys) if found == key]) for key in order if key in keys}

    pooled = group(range(len(nights)))
    per_fold = [{"fold": fold, **scores} for fold, scores in grouped(numbers, sorted(set(numbers))).items()]
    ages = [age_group(night.age_days) or _UNKNOWN for night in nights]
    groups = {name: [night.groups.get(name) or _UNKNOWN for night in nights] for name in columns}
    curve = [] if tally.bins is None else reliability_curve(tally.bins.sum(axis=0))
    return {
        "kappa_per_recording": mean_kappa([scores["kappa"] for scores in each], subjects),
        "pooled": {name: value for name, value in pooled.items() if name != "intervals"},
        "intervals": pooled["intervals"],
        "confusion": pooled["confusion"],
        "calibration": {name: pooled[name] for name in CALIBRATION} | {"reliability_curve": curve},
        "over_folds": over_folds(per_fold),
        "per_fold": per_fold,
        "per_subject": grouped(subjects, sorted(set(subjects))),
        "per_recording": {
            night.recording: {
                "subject": night.subject,
                "label": labels[night.recording],
                "fold": fold,
                "channel": night.scored.channel,
                "poor_signal_share": _poor_signal_share(night, variant),
                **scores,
            }
            for (fold, night), scores in zip(placed, each, strict=True)
        },
        "per_age_group": {} if set(ages) == {_UNKNOWN} else grouped(ages, (*AGE_GROUPS, _UNKNOWN)),
        "per_column": {name: grouped(values, sorted(set(values))) for name, values in groups.items()},
        "second_scorer": _second_scorer(nights, variant, scheme),
        **_by_epoch(nights, variant, scheme),
    }


def over_folds(per_fold: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """The mean and SD of each score, as the theses give them."""
    return {name: mean_and_sd([fold[name] for fold in per_fold]) for name in (*SCORES, "macro_f1_all_classes")}
