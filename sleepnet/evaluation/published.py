"""A run's scores beside those of the study that its experiment repeats.

An experiment's ``published`` setting is a table. Each row holds a value for every name in ``by``,
and then one for every name in ``scores``::

    source: Jager 2025, Table 3
    cohort: {dataset: sleep_edf, subjects: 20, recordings: 39}
    by: [scheme.name, variant]
    scores: [accuracy, kappa]
    rows: [[five, cnn, 0.802, 0.728]]

``by`` names settings, or a part of the run: ``variant``, ``age_group`` or ``hours`` of fine-tuning.
"""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

Json = Mapping[str, Any]
_PARTS = ("variant", "age_group", "hours")


def cohort_mismatch(published: Json, cohort: Json, simulated: bool) -> str | None:
    """Why a cohort is not the published one. Private cohorts can be told only by kind and size."""
    if simulated:
        return "this cohort is simulated"
    for name, value in published["cohort"].items():
        if cohort.get(name) != value:
            return f"the study's cohort has {name}: {value}, and this one has {cohort.get(name)}"
    return None


def _samples(metrics: Json, wanted: Json) -> list[Json]:
    """The scores whose mean matches a published figure: the studies average over folds."""
    if wanted.get("hours"):
        tunings = [tuning for tuning in metrics["personalisation"] if tuning["hours"] == wanted["hours"]]
        return [fold["after"] for tuning in tunings for fold in tuning["per_fold"]]
    variant = metrics["variants"].get(wanted.get("variant") or metrics["default"])
    if variant is None:
        return []
    if group := wanted.get("age_group"):
        return [scores for name, scores in variant["per_age_group"].items() if name == group]
    return list(variant["per_fold"])


def beside_published(published: Json, settings: Json, metrics: Json) -> dict[str, Any]:
    """The rows that this run repeats; or no rows, and the reason under ``withheld``."""
    pooled: Json = next((variant["pooled"] for variant in metrics["variants"].values()), {})
    cohort = {"dataset": metrics["dataset"], **pooled}
    finished = metrics["simulated"] or (metrics["complete"] and pooled)
    withheld = cohort_mismatch(published, cohort, metrics["simulated"]) if finished else "not every subject was tested"
    rows = []
    for row in [] if withheld else published["rows"]:
        wanted = dict(zip(published["by"], row, strict=False))
        repeated = all(settings.get(name) == value for name, value in wanted.items() if name not in _PARTS)
        if repeated and (samples := _samples(metrics, wanted)):
            theirs = dict(zip(published["scores"], row[len(wanted) :], strict=True))
            values = {name: [sample[name] for sample in samples if sample[name] is not None] for name in theirs}
            yours = {name: fmean(found) if found else None for name, found in values.items()}
            rows.append({"by": wanted, "yours": yours, "published": theirs})
    return {"source": published["source"], "withheld": withheld, "rows": rows}
