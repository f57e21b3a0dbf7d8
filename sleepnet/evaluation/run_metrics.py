"""The contents of ``metrics.json``, from a run's finished folds."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from sleepnet.data.participants import is_free_text
from sleepnet.evaluation.finetuning import finetuning_scores
from sleepnet.evaluation.metrics import number
from sleepnet.evaluation.published import run_beside_published
from sleepnet.evaluation.results import FoldResult, Prediction, RunInfo, flat_settings
from sleepnet.evaluation.stage_mix import confounding, lacking, stage_counts
from sleepnet.evaluation.variant_metrics import variant_metrics
from sleepnet.io.channels.names import eeg_lead
from sleepnet.stages import scheme_named

FORMAT_VERSION = 1


def _labels(nights: Sequence[Prediction]) -> dict[str, str]:
    """What pages call each recording. A file's name may hold a patient's, so this is the subject's code."""
    totals, numbers, labels = Counter(night.subject for night in nights), Counter[str](), {}
    for night in sorted(nights, key=lambda night: (str(night.scored.start), night.recording)):
        numbers[night.subject] += 1
        label = night.subject + f", night {numbers[night.subject]}" * (totals[night.subject] > 1)
        coded = re.fullmatch(rf"{re.escape(night.subject)}(_\d+)?", night.recording)
        labels[night.recording] = night.recording if coded else label
    return labels


def _grouping_columns(nights: Sequence[Prediction]) -> list[str]:
    """An older run may hold a column of remarks, and a remark may name a patient."""
    names = dict.fromkeys(name for night in nights for name in night.groups)
    return [name for name in names if not is_free_text(name, [night.groups.get(name, "") for night in nights])]


def _mirrored(nights: Sequence[Prediction], asked: Any) -> dict[str, str]:
    """The recordings that were staged on the other side of the head than was asked, with their derivations."""
    names = asked if isinstance(asked, list) else str(asked or "").split(",")
    wanted = [lead for name in names if (lead := eeg_lead(name.strip()))]
    mirrors = {frozenset(lead.mirrored().places) for lead in wanted} - {frozenset(lead.places) for lead in wanted}
    used = {night.recording: night.scored.channel.split(", ")[0] for night in nights}
    return {name: one for name, one in used.items() if (lead := eeg_lead(one)) and frozenset(lead.places) in mirrors}


def _uses_pretrained(info: RunInfo, folds: Sequence[FoldResult]) -> bool:
    noted = any(fold.notes.get("pretrained") or fold.notes.get("credit") or fold.default == "blend" for fold in folds)
    return noted or "pretrained" in (info.model, info.settings.get("prior"))


def run_metrics(info: RunInfo, folds: Sequence[FoldResult]) -> dict[str, Any]:
    """Every score of a run, as JSON. It may lack some of its folds, or have no test subjects."""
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
        "trained_on": [name for fold in folds for name in fold.notes.get("trained_on", ())],
        "labels": labels,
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
