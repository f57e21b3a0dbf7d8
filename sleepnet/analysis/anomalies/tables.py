"""An anomaly study as tables: CSV files for programs, and the same figures for people."""

from collections import Counter
from pathlib import Path

import numpy as np

from sleepnet.analysis.anomalies.detection import Anomalies, Judged
from sleepnet.analysis.anomalies.summary import Json
from sleepnet.analysis.study_folder import epoch_table
from sleepnet.io.tables.writing import write_table
from sleepnet.report.page import Table

_FIGURES = ("epochs", "left_out", "flagged", "no_stage", "no_stage_unflagged")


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
    """The recordings of each subject who has several."""
    rows = [row for row in summary["recordings"] if row["cohort"] == cohort]
    counts = Counter(row["subject"] for row in rows)
    return {name: [row for row in rows if row["subject"] == name] for name, count in counts.items() if count > 1}


def patient_table(summary: Json, subject: str, rows: list[Json]) -> Table:
    columns = list(dict.fromkeys(key for row in rows for key in row["groups"]))
    differing = [key for key in columns if len({row["groups"].get(key) for row in rows}) > 1]
    cells = [[row["label"], *(row["groups"].get(key) for key in differing), *_cells(row)] for row in rows]
    return Table(["Recording", *differing, *_header(summary)], cells, f"Subject {subject}")


_NOTE = (
    "Under a stage: the share of epochs that its model rejects. No stage: the share that every model rejects. "
    "Unflagged: the same, among epochs free of artefact."
)


def _header(summary: Json) -> list[str]:
    return ["Epochs", *summary["stages"], "No stage", "Unflagged"]


def _cells(row: Json) -> list[object]:
    return [row["epochs"], *row["rates"].values(), row["no_stage"], row["no_stage_unflagged"]]
