"""The figures of an anomaly study, as anomalies.json holds them and as tables."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.analysis.anomalies.detection import ALL_AGES, EPOCHS_PER_FEATURE, LEAST_EPOCHS, Anomalies, Judged
from sleepnet.analysis.study_folder import epoch_table
from sleepnet.core.ages import AGE_GROUPS, age_group
from sleepnet.core.findings import Finding, Severity
from sleepnet.core.stages import LABELS
from sleepnet.io.tables.writing import write_table
from sleepnet.report.page import Table

Json = dict[str, Any]
_MOST_GROUPS = 12  # a manifest column with more values is an identifier or a measurement
_FIGURES = ("epochs", "left_out", "flagged", "no_stage", "no_stage_unflagged")
_NOTE = (
    "Under a stage: the share of epochs that its model rejects. No stage: the share that every model rejects. "
    "Unflagged: the same, among epochs free of artefact."
)


def anomaly_findings(summary: Json) -> list[Finding]:
    """List the reasons to doubt a study, which its summary holds as text."""
    return [Finding("anomalies_in_doubt", Severity.CAUTION, text) for text in summary["warnings"]]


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
        "features": _feature_names(found),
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
    """Compute, for the epochs of each scored stage, the share that each stage's model finds anomalous."""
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


def _feature_names(found: Anomalies) -> list[str]:
    if found.reference.components is None:
        return list(found.trained[0].features.night.epochs.feature_names)
    size = len(next(iter(found.reference.known.values())).model.centre)
    return [f"component_{number}" for number in range(1, size + 1)]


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


def write_anomaly_tables(folder: Path, found: Anomalies, summary: Json) -> None:
    stages = summary["stages"]
    rates = [f"rate_{stage}" for stage in stages]
    write_table(
        folder / "stage_table.csv",
        ["cohort", "scored", "epochs", *rates],
        [
            [cohort, label, row["epochs"], *row["rates"].values()]
            for cohort, table in summary["stage_tables"].items()
            for label, row in table.items()
        ],
    )
    for name, keys in (
        ("recordings", ("cohort", "recording", "subject", "age_group", "channel", *_FIGURES)),
        ("groups", ("column", "value", "recordings", *_FIGURES)),
    ):
        write_table(
            folder / f"{name}.csv",
            [*keys, *rates, *(f"accepted_by_{count}" for count in range(len(stages) + 1))],
            [[*(row[key] for key in keys), *row["rates"].values(), *row["accepted_by"]] for row in summary[name]],
        )
    for cohort, members in (("reference", found.held_out or found.trained), ("target", found.target)):
        for judged in members:
            _write_epochs(folder / "epochs" / cohort / f"{judged.features.name}.csv", judged, stages)


def _write_epochs(path: Path, judged: Judged, stages: list[str]) -> None:
    distances = judged.distances[judged.features.kept]
    columns = {
        "accepted_by": judged.accepting.tolist(),
        "accepting": ["|".join(np.array(stages)[row]) for row in judged.anomalous == 0],
        **{f"distance_{stage}": distances[:, column].round(3).tolist() for column, stage in enumerate(stages)},
    }
    write_table(path, *epoch_table(judged.features, columns))


def reference_name(summary: Json) -> str:
    return "Held-out reference" if summary["held_out"] else "Reference (not held out)"


def stage_table(summary: Json, cohort: str = "reference") -> Table:
    return Table(
        ["Scored as", "Epochs", *(f"{stage} model" for stage in summary["stages"])],
        [[label, row["epochs"], *row["rates"].values()] for label, row in summary["stage_tables"][cohort].items()],
        f"{reference_name(summary) if cohort == 'reference' else 'Target'}: share of epochs that are anomalous",
        f"A stage's own rate should be near {summary['expected_rate']:.2f}." if cohort == "reference" else "",
    )


def model_table(summary: Json) -> Table:
    keys = ("stage", "ages", "epochs", "subjects", "gaussians", "threshold")
    return Table(
        ["Stage", "Ages", "Epochs", "Subjects", "Gaussians", "Threshold"],
        [[model[key] for key in keys] for model in summary["models"]],
        "Models fitted on the whole reference",
    )


def own_rate_table(summary: Json) -> Table:
    rows = []
    for stage, own in summary["own_rates"].items():
        folds = [rate for rate in own["per_fold"] if rate is not None]
        rows.append([stage, own["training"], own["held_out"], min(folds, default=None), max(folds, default=None)])
    return Table(["Stage", "Training", "Held out", "Lowest fold", "Highest fold"], rows, "Each stage's own rate")


def cohort_table(summary: Json) -> Table:
    names = {"reference": reference_name(summary), "target": "Target"}
    rows = [[names[name], row["recordings"], *_cells(row)] for name, row in summary["cohorts"].items()]
    return Table(["Cohort", "Recordings", *_header(summary)], rows, "Anomaly rates over all epochs", _NOTE)


def recording_table(summary: Json, cohort: str) -> Table:
    rows = [[row["label"], *_cells(row)] for row in summary["recordings"] if row["cohort"] == cohort]
    title = "Target recordings" if cohort == "target" else f"{reference_name(summary)}: recordings"
    return Table(["Recording", *_header(summary)], rows, title)


def group_table(summary: Json) -> Table:
    rows = [[f"{row['column']}: {row['value']}", row["recordings"], *_cells(row)] for row in summary["groups"]]
    return Table(["Group", "Recordings", *_header(summary)], rows, "Target by age and by the manifest's columns")


def repeated_patients(summary: Json, cohort: str) -> dict[str, list[Json]]:
    """List the recordings of each subject who has several."""
    rows = [row for row in summary["recordings"] if row["cohort"] == cohort]
    counts = Counter(row["subject"] for row in rows)
    return {name: [row for row in rows if row["subject"] == name] for name, count in counts.items() if count > 1}


def patient_table(summary: Json, subject: str, rows: list[Json]) -> Table:
    columns = list(dict.fromkeys(key for row in rows for key in row["groups"]))
    differing = [key for key in columns if len({row["groups"].get(key) for row in rows}) > 1]
    cells = [[row["label"], *(row["groups"].get(key) for key in differing), *_cells(row)] for row in rows]
    return Table(["Recording", *differing, *_header(summary)], cells, f"Subject {subject}")


def _header(summary: Json) -> list[str]:
    return ["Epochs", *summary["stages"], "No stage", "Unflagged"]


def _cells(row: Json) -> list[object]:
    return [row["epochs"], *row["rates"].values(), row["no_stage"], row["no_stage_unflagged"]]
