"""The figures of an anomaly study, as anomalies.json holds them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.ages import AGE_GROUPS, age_group
from sleepnet.analysis.anomalies.detection import ALL_AGES, EPOCHS_PER_FEATURE, LEAST_EPOCHS, Anomalies, Judged
from sleepnet.stages import LABELS

Json = dict[str, Any]
_MOST_GROUPS = 12  # a manifest column with more values is an identifier or a measurement


def summarise_anomalies(found: Anomalies) -> Json:
    stages = found.reference.stages
    reference = found.held_out or found.trained
    cohorts = {"reference": reference} | ({"target": found.target} if found.target else {})
    tables = {name: _stage_table(members, stages) for name, members in cohorts.items()}
    training = _stage_table(found.trained, stages)
    folds = sorted({judged.fold for judged in found.held_out if judged.fold is not None})
    by_fold = [_stage_table([judged for judged in found.held_out if judged.fold == fold], stages) for fold in folds]
    summary = {
        "stages": list(stages),
        "features": list(reference[0].features.night.epochs.feature_names),
        "held_out": bool(found.held_out),
        "expected_rate": found.settings.expected_rate,
        "models": [
            {
                "ages": ages,
                "stage": stage,
                "epochs": known.epochs,
                "subjects": known.subjects,
                "gaussians": len(known.model.means),
                "threshold": known.threshold,
            }
            for (ages, stage), known in found.reference.known.items()
        ],
        "own_rates": {
            stage: {
                "training": training[stage]["rates"][stage],
                "held_out": _own_rate(tables["reference"], stage) if found.held_out else None,
                "per_fold": [_own_rate(table, stage) for table in by_fold],
            }
            for stage in stages
        },
        "stage_tables": tables,
        "cohorts": {name: _rates(members, stages) for name, members in cohorts.items()},
        "recordings": [_recording(name, judged, stages) for name, members in cohorts.items() for judged in members],
        "groups": _groups(found.target, stages),
    }
    return summary | {"warnings": _cautions(found, summary)}


def _mean(values: NDArray[Any]) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else None


def _own_rate(table: Json, stage: str) -> float | None:
    return table[stage]["rates"][stage] if stage in table else None


def _stage_table(members: Sequence[Judged], stages: Sequence[str]) -> Json:
    """For the epochs of each scored stage, the share that each stage's model finds anomalous."""
    anomalous, scored = np.vstack([m.anomalous for m in members]), np.concatenate([m.scored for m in members])
    return {
        label: {
            "epochs": int((scored == label).sum()),
            "rates": {stage: _mean(anomalous[scored == label, column]) for column, stage in enumerate(stages)},
        }
        for label in LABELS
        if (scored == label).any()
    }


def _rates(members: Sequence[Judged], stages: Sequence[str]) -> Json:
    anomalous, accepting = np.vstack([m.anomalous for m in members]), np.concatenate([m.accepting for m in members])
    flagged = np.concatenate([m.features.night.epochs.flags[m.features.kept] != 0 for m in members])
    return {
        "recordings": len(members),
        "epochs": len(accepting),
        "left_out": sum(len(m.features.kept) for m in members) - len(accepting),
        "flagged": _mean(flagged),
        "rates": {stage: _mean(anomalous[:, column]) for column, stage in enumerate(stages)},
        "accepted_by": (np.bincount(accepting, minlength=len(stages) + 1) / len(accepting)).tolist(),
        "no_stage": _mean(accepting == 0),
        "no_stage_unflagged": _mean(accepting[~flagged] == 0),
    }


def _recording(cohort: str, judged: Judged, stages: Sequence[str]) -> Json:
    night = judged.features.night
    figures = _rates([judged], stages)
    del figures["recordings"]
    return {
        "cohort": cohort,
        "recording": night.entry.name,
        "subject": night.entry.subject,
        "label": night.entry.label,
        "fold": judged.fold,
        "channel": night.channel,
        "age_group": age_group(night.entry.age_days),
        "groups": dict(night.entry.groups),
        "model_ages": dict(zip(stages, judged.ages, strict=True)),
        "thresholds": {stage: _mean(judged.thresholds[[column]]) for column, stage in enumerate(stages)},
        **figures,
    }


def _groups(target: Sequence[Judged], stages: Sequence[str]) -> list[Json]:
    entries = [judged.features.night.entry for judged in target]
    columns = {"age group": [age_group(entry.age_days) or "" for entry in entries]}
    for column in dict.fromkeys(key for entry in entries for key in entry.groups):
        columns[column] = [entry.groups.get(column, "") for entry in entries]
    groups = []
    for column, values in columns.items():
        distinct = sorted(set(values) - {""}, key=_group_order)
        for value in distinct if 1 < len(distinct) <= _MOST_GROUPS else ():
            members = [judged for judged, own in zip(target, values, strict=True) if own == value]
            groups.append({"column": column, "value": value, **_rates(members, stages)})
    return groups


def _group_order(value: str) -> tuple[float, str]:
    if value in AGE_GROUPS:
        return AGE_GROUPS.index(value), value
    return (float(value) if value.replace(".", "", 1).isdecimal() else np.inf), value


def _cautions(found: Anomalies, summary: Json) -> list[str]:
    cautions, expected = [], found.settings.expected_rate
    if not found.held_out:
        cautions.append(
            "No subject was held out: the reference's rates come from its own training epochs, and run low."
        )
    if found.too_rare:
        rare = ", ".join(f"{stage} ({count})" for stage, count in found.too_rare.items())
        cautions.append(f"These stages have under {LEAST_EPOCHS} epochs in the reference, and so no model: {rare}.")
    enough = EPOCHS_PER_FEATURE * len(summary["features"])
    overall = [model for model in summary["models"] if model["ages"] == ALL_AGES]
    if thin := [model["stage"] for model in overall if model["epochs"] < enough or model["subjects"] < 3]:
        cautions.append(
            f"The models of {', '.join(thin)} rest on under {enough} epochs or under 3 subjects, "
            "so they will reject much ordinary sleep. Use a larger reference."
        )
    own = {stage: rates["held_out"] for stage, rates in summary["own_rates"].items() if rates["held_out"] is not None}
    if high := [f"{stage} {rate:.2f}" for stage, rate in own.items() if rate > 2 * expected]:
        cautions.append(
            f"Held-out reference subjects are themselves anomalous for their own stage ({', '.join(high)}; "
            f"expected {expected:.2f}). Read a target's rates against theirs, not against {expected:.2f}."
        )
    if found.settings.by_age:
        judged = found.held_out + found.target
        if pooled := sum(ALL_AGES in one.ages for one in judged):
            cautions.append(
                f"{pooled} of {len(judged)} recordings were judged by the all-ages model for at least one stage: "
                "their age is unknown, or their age group has too few reference subjects or epochs."
            )
    return cautions + (_target_cautions(found) if found.target else [])


def _target_cautions(found: Anomalies) -> list[str]:
    reference, target = ([judged.features.night for judged in part] for part in (found.trained, found.target))
    cautions = []
    files = {night.entry.recording.resolve() for night in reference if night.entry.recording}
    if shared := sum(bool(night.entry.recording and night.entry.recording.resolve() in files) for night in target):
        cautions.append(f"{shared} of the target's recordings are also in the reference, so their rates run low.")
    if len({night.in_microvolts for night in reference + target}) > 1:
        cautions.append(
            "Some recordings are in µV and others have no known unit. Most features depend on amplitude, "
            "so the rates may show a difference in scale and not in sleep."
        )
    channels = {night.channel for night in reference}
    if other := sorted({night.channel for night in target} - channels):
        cautions.append(
            f"The target includes {', '.join(other)} and the reference only {', '.join(sorted(channels))}. "
            "Another place on the head can itself look anomalous."
        )
    ages = {age_group(night.entry.age_days) for night in reference} - {None}
    unseen = {age_group(night.entry.age_days) for night in target} - ages
    if ages and (missing := [group for group in AGE_GROUPS if group in unseen]):
        cautions.append(f"The reference has nobody aged {', '.join(missing)}; age alone can look anomalous.")
    return cautions
