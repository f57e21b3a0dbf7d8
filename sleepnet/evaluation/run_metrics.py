"""The contents of ``metrics.json``, from a run's finished folds."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from sleepnet.ages import AGE_GROUPS, age_group
from sleepnet.evaluation.finetuning import personalisation
from sleepnet.evaluation.metrics import Tally, number
from sleepnet.evaluation.published import run_beside_published
from sleepnet.evaluation.results import FoldResult, Prediction, RunInfo, flat_settings
from sleepnet.stages import Scheme, scheme_named

FORMAT_VERSION = 1
_UNKNOWN = "unknown"


def _variant_metrics(variant: str, folds: Sequence[FoldResult], scheme: Scheme) -> dict[str, Any]:
    placed = [(fold.fold, night) for fold in folds for night in fold.predictions if variant in night.predicted]
    placed.sort(key=lambda item: item[1].recording)
    nights: list[Prediction] = [night for _, night in placed]
    tally = Tally.of([(night.scored, night.predicted[variant]) for night in nights], scheme)

    def group(members: Sequence[int]) -> dict[str, Any]:
        subjects = [nights[member].subject for member in members]
        sizes = {"subjects": len(set(subjects)), "recordings": len(members)}
        return sizes | tally.scores(members) | {"intervals": tally.intervals(members, subjects)}

    def grouped(keys: Sequence[Any], order: Sequence[Any]) -> dict[Any, dict[str, Any]]:
        return {key: group([at for at, found in enumerate(keys) if found == key]) for key in order if key in keys}

    pooled = group(range(len(nights)))
    numbers = [fold for fold, _ in placed]
    ages = [age_group(night.age_days) or _UNKNOWN for night in nights]
    names = dict.fromkeys(name for night in nights for name in night.groups)
    columns = {name: [night.groups.get(name) or _UNKNOWN for night in nights] for name in names}
    return {
        "pooled": {name: value for name, value in pooled.items() if name != "intervals"},
        "intervals": pooled["intervals"],
        "confusion": pooled["confusion"],
        "per_fold": [{"fold": fold, **scores} for fold, scores in grouped(numbers, sorted(set(numbers))).items()],
        "per_recording": {
            night.recording: {"subject": night.subject, "fold": fold, **tally.scores([place])}
            for place, (fold, night) in enumerate(placed)
        },
        "per_age_group": {} if set(ages) == {_UNKNOWN} else grouped(ages, (*AGE_GROUPS, _UNKNOWN)),
        "per_column": {name: grouped(values, sorted(set(values))) for name, values in columns.items()},
    }


def run_metrics(info: RunInfo, folds: Sequence[FoldResult]) -> dict[str, Any]:
    """Every score of a run, as JSON. It may lack some of its folds, or have no test subjects."""
    scheme = scheme_named(info.scheme)
    variants = dict.fromkeys(name for fold in folds for night in fold.predictions for name in night.predicted)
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
        "folds": [
            {
                "fold": fold.fold,
                "train": list(fold.train),
                "validation": list(fold.validation),
                "test": list(fold.test),
                "validation_kappa": number(fold.validation_kappa),
                "seconds": fold.seconds,
            }
            for fold in folds
        ],
        "variants": {variant: _variant_metrics(variant, folds, scheme) for variant in variants},
        "personalisation": personalisation(folds, scheme),
    }
    published = info.settings.get("published")
    return metrics | {"published": run_beside_published(published, flat_settings(info), metrics) if published else None}
