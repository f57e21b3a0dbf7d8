"""The contents of ``metrics.json``, from a run's finished folds."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepnet.core.ages import AGE_GROUPS, age_group
from sleepnet.core.flags import FLAG_NAMES
from sleepnet.core.stages import UNSCORED, Scheme, class_indices, scheme_named
from sleepnet.data.manifest import is_free_text
from sleepnet.evaluation.differences import mean_and_sd, mean_kappa, totals_agreement
from sleepnet.evaluation.gains import finetuning_scores
from sleepnet.evaluation.metrics import SCORES, Tally, confusion_matrix, kappa, number, ratio
from sleepnet.evaluation.probabilities import CALIBRATION, probabilities_in, reliability_curve, roc_curve
from sleepnet.evaluation.published import run_beside_published
from sleepnet.evaluation.results import FoldResult, Prediction, RunInfo, flat_settings
from sleepnet.evaluation.stage_mix import confounding, lacking, stage_counts
from sleepnet.evaluation.trust import FLAG_LABELS, SIGNAL_FLAGS, all_findings
from sleepnet.io.channels.names import eeg_lead

# Every score of one variant of a run: pooled, and by fold, subject, recording, group and signal quality.

FORMAT_VERSION = 1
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
    """Score the three agreements among two scorers and the model, on the epochs that all three gave a class."""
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
    """Compute the flagged share of the scored epochs. A gap that nobody scored is no fault of the signal."""
    scored, predicted = night.scored.stages != UNSCORED, night.predicted[variant]
    poor = (predicted.flags & SIGNAL_FLAGS != 0) | (predicted.stages == UNSCORED)
    return number(ratio((poor & scored).sum(), scored.sum()))


def variant_metrics(
    variant: str, folds: Sequence[FoldResult], scheme: Scheme, labels: Mapping[str, str], columns: Sequence[str]
) -> dict[str, Any]:
    """Score one variant. ``labels`` are what pages call each recording; ``columns`` are the groupings."""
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
        "sleep_totals": totals_agreement([(night.scored, night.predicted[variant]) for night in nights], scheme),
        "second_scorer": _second_scorer(nights, variant, scheme),
        **_by_epoch(nights, variant, scheme),
    }


def over_folds(per_fold: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Compute the mean and SD of each score, as the theses give them."""
    return {name: mean_and_sd([fold[name] for fold in per_fold]) for name in (*SCORES, "macro_f1_all_classes")}


def _labels(nights: Sequence[Prediction]) -> dict[str, str]:
    """Name each recording by its subject's code, since a file's name may hold a patient's."""
    totals, numbers, labels = Counter(night.subject for night in nights), Counter[str](), {}
    for night in sorted(nights, key=lambda night: (str(night.scored.start), night.recording)):
        numbers[night.subject] += 1
        label = night.subject + (f", night {numbers[night.subject]}" if totals[night.subject] > 1 else "")
        coded = re.fullmatch(rf"{re.escape(night.subject)}(_\d+)?", night.recording)
        labels[night.recording] = night.recording if coded else label
    return labels


def _grouping_columns(nights: Sequence[Prediction]) -> list[str]:
    """List the columns to group by. An older run may hold one of remarks, which may name a patient."""
    names = dict.fromkeys(name for night in nights for name in night.groups)
    return [name for name in names if not is_free_text(name, [night.groups.get(name, "") for night in nights])]


def _mirrored(nights: Sequence[Prediction], asked: Any) -> dict[str, str]:
    """Find the recordings that were staged on the other side of the head, with their derivations."""
    names = asked if isinstance(asked, list) else str(asked or "").split(",")
    wanted = [lead for name in names if (lead := eeg_lead(name.strip()))]
    mirrors = {frozenset(lead.mirrored().places) for lead in wanted} - {frozenset(lead.places) for lead in wanted}
    used = {
        night.recording: night.eeg or night.scored.channel.split(", ")[0] for night in nights
    }  # older folds lack eeg
    return {name: one for name, one in used.items() if (lead := eeg_lead(one)) and frozenset(lead.places) in mirrors}


def _uses_pretrained(info: RunInfo, folds: Sequence[FoldResult]) -> bool:
    noted = any(fold.notes.get("pretrained") or fold.notes.get("credit") or fold.default == "blend" for fold in folds)
    return noted or "pretrained" in (info.model, info.settings.get("prior"))


def _as_list(credit: Any) -> list[str]:
    return [credit] if isinstance(credit, str) else list(credit) if isinstance(credit, list | tuple) else []


def run_metrics(info: RunInfo, folds: Sequence[FoldResult]) -> dict[str, Any]:
    """Compute every score of a run, as JSON. It may lack some of its folds, or have no test subjects."""
    scheme = scheme_named(info.scheme)
    nights = [night for fold in folds for night in fold.predictions]
    variants = dict.fromkeys(name for night in nights for name in night.predicted)
    counts, labels, columns = stage_counts(folds, scheme), _labels(nights), _grouping_columns(nights)
    lacks = {fold.fold: lacking(counts, fold.validation, scheme.classes) for fold in folds}
    validation = [kappa for fold in folds if (kappa := number(fold.validation_kappa)) is not None]
    metrics: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "dataset": info.dataset,
        "simulated": info.simulated,
        "model": info.model,
        "scheme": scheme.name,
        "classes": list(scheme.classes),
        "default": Counter(fold.default for fold in folds).most_common(1)[0][0] if folds else None,
        "planned_folds": info.folds,
        "complete": len(folds) >= info.folds,
        "validation_kappa": sum(validation) / len(validation) if validation else None,
        "validation_lacks": [name for name in scheme.classes if any(name in (one or ()) for one in lacks.values())],
        "confounding": confounding(counts, scheme.classes),
        "mirror_channels": _mirrored(nights, flat_settings(info).get("dataset.eeg")),
        "simulated_share": max((number(fold.notes.get("simulated_share")) or 0.0 for fold in folds), default=0.0),
        "uses_pretrained": _uses_pretrained(info, folds),
        "credit": list(dict.fromkeys(text for fold in folds for text in _as_list(fold.notes.get("credit")))),
        "trained_on": [name for fold in folds for name in fold.notes.get("trained_on", ())],
        "labels": labels,
        "unscored": sorted({name for fold in folds for name in fold.notes.get("unscored", ())}),
        "findings": {
            night.recording: [finding.as_json() for finding in found]
            for fold in folds
            for night in fold.predictions
            if fold.default in night.predicted and (found := all_findings(night.predicted[fold.default]))
        },
        "model_cautions": list(dict.fromkeys(text for fold in folds for text in fold.notes.get("cautions", ()))),
        "folds": [
            {
                "fold": fold.fold,
                "train": list(fold.train),
                "validation": list(fold.validation),
                "test": list(fold.test),
                "validation_kappa": number(fold.validation_kappa),
                "validation_lacks": lacks[fold.fold],
                "seconds": fold.seconds,
            }
            for fold in folds
        ],
        "variants": {variant: variant_metrics(variant, folds, scheme, labels, columns) for variant in variants},
        "personalisation": finetuning_scores(folds, scheme),
    }
    published = info.settings.get("published")
    return metrics | {"published": run_beside_published(published, flat_settings(info), metrics) if published else None}
