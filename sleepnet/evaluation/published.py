"""Results beside those of the study that an experiment repeats.

An experiment's ``published`` setting is a table. Each row holds a value for every name in ``by``,
and then one for every name in ``scores``::

    source: Jager 2025, Table 3
    cohorts: {sleep_edf: {subjects: 20, recordings: 39}}
    by: [scheme.name, variant]
    scores: [accuracy, kappa]
    rows: [[five, cnn, 0.802, 0.728]]

``by`` names settings, or parts of the results such as the ``variant``. ``macro_f1: all_classes`` says that
the study's macro-F1 counts a class that nobody scored as 0.
"""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import Any

Json = Mapping[str, Any]
RUN_PARTS = ("variant", "age_group", "hours")


def cohort_mismatch(published: Json, dataset: str, sizes: Json, simulated: bool) -> str | None:
    """Say why a cohort is not the published one. A private cohort can be told only by its kind and size."""
    if simulated:
        return "this cohort is simulated"
    if dataset not in published["cohorts"]:
        return f"they are for dataset={' or '.join(published['cohorts'])}"
    for name, size in published["cohorts"][dataset].items():
        if sizes.get(name, size) != size:
            return f"the study had {size} {name}, and this cohort has {sizes[name]}"
    return None


def beside_published(
    published: Json, withheld: str | None, samples: Callable[[Json], Sequence[Json]]
) -> dict[str, Any]:
    """List the published rows for which ``samples`` finds results, each with the mean of those."""
    rows = []
    own = {"macro_f1": "macro_f1_all_classes"} if published.get("macro_f1") == "all_classes" else {}
    for row in [] if withheld else published["rows"]:
        wanted = dict(zip(published["by"], row, strict=False))
        if found := samples(wanted):
            theirs = dict(zip(published["scores"], row[len(wanted) :], strict=True))
            values = {
                name: [v for one in found if (v := one.get(own.get(name) or name)) is not None] for name in theirs
            }
            yours = {name: fmean(known) if known else None for name, known in values.items()}
            rows.append({"by": wanted, "yours": yours, "published": theirs})
    return {"source": published["source"], "withheld": withheld, "rows": rows, "all_classes": bool(own)}


def run_beside_published(published: Json, settings: Json, metrics: Json) -> dict[str, Any]:
    """Pick the published rows that a run repeats. The studies average over folds, so this does too."""

    def samples(wanted: Json) -> list[Json]:
        if any(settings.get(name) != value for name, value in wanted.items() if name not in RUN_PARTS):
            return []
        if wanted.get("hours"):
            cases = [one for one in metrics["personalisation"] if one["hours"] == wanted["hours"]]
            cases = [one for one in cases if not one.get("earlier_night")]
            return [fold["after"] for case in cases for fold in case["per_fold"]]
        variant = metrics["variants"].get(wanted.get("variant") or metrics["default"], {})
        if group := wanted.get("age_group"):
            return [scores for name, scores in variant.get("per_age_group", {}).items() if name == group]
        return list(variant.get("per_fold", []))

    pooled: Json = next((variant["pooled"] for variant in metrics["variants"].values()), {})
    finished = metrics["complete"] and pooled
    mismatch = cohort_mismatch(published, metrics["dataset"], pooled if finished else {}, metrics["simulated"])
    return beside_published(published, mismatch or (None if finished else "not every subject was tested"), samples)
