"""Write an anomaly study: its tables, its JSON and its report."""

from pathlib import Path

from sleepnet.analysis.anomalies import plots as anomaly_plots
from sleepnet.analysis.anomalies import tables as anomaly_tables
from sleepnet.analysis.anomalies.detection import Anomalies
from sleepnet.analysis.anomalies.summary import Json
from sleepnet.analysis.study_folder import begin_folder, finish_folder, settings_table
from sleepnet.report.page import Section, write_page

SUMMARY_FILE = "anomalies.json"
_MOST_NIGHTS = 12  # drawn over time; the tables hold every one
_ROWS_PER_FIGURE = 40


def write_anomalies(folder: Path, found: Anomalies, summary: Json, subtitle: str) -> None:
    tables = [f"epochs/{row['cohort']}/{row['recording']}.csv" for row in summary["recordings"]]
    begin_folder(folder / SUMMARY_FILE, tables)
    anomaly_tables.write_anomaly_tables(folder, found, summary)
    _write_report(folder, found, summary, subtitle)
    finish_folder(folder / SUMMARY_FILE, summary)


def _write_report(folder: Path, found: Anomalies, summary: Json, subtitle: str) -> None:
    cohort = "target" if found.target else "reference"
    sections = [_overview(summary), _stages(found, summary), _recordings(summary, cohort)]
    sections += [*_patients(found, summary, cohort), _over_time(found, summary, cohort), _models(summary)]
    write_page(
        folder / "report.html", "Does this sleep resemble a known stage?", sections, subtitle, summary["warnings"]
    )


def _overview(summary: Json) -> Section:
    names = {"reference": anomaly_tables.reference_name(summary), "target": "Target"}
    return Section(
        "Overview",
        "Each stage of the reference has a model of its EEG features. An epoch is anomalous for a stage when it lies "
        f"farther from that model than {1 - summary['expected_rate']:.0%} of the stage's own epochs do. Stages "
        "overlap, so several may accept one epoch.\n\nAnomalous means unlike the reference, not abnormal: "
        "artefacts, age and equipment raise the rates too.",
        tiles=[
            (names[name], f"{row['no_stage']:.1%}", f"of {row['epochs']:,} epochs fit no stage")
            for name, row in summary["cohorts"].items()
        ],
        tables=[anomaly_tables.cohort_table(summary)],
    )


def _stages(found: Anomalies, summary: Json) -> Section:
    return Section(
        "Stage by stage",
        f"In the reference, the diagonal should be near {summary['expected_rate']:.2f}. Off it, a high rate means "
        "that a model tells that stage from its own."
        + " NREM is the N of the scorers: non-REM sleep of unknown depth."
        * ("NREM" in summary["stages"]),
        figures=[
            (
                "The share of each scored stage's epochs that each model rejects.",
                anomaly_plots.stage_table_figure(summary),
            ),
            (
                "Beyond the dotted line an epoch is anomalous. The outer bins hold all that lies farther out.",
                anomaly_plots.histogram_figure(found),
            ),
            ("The first two principal components of the reference's features.", anomaly_plots.components_figure(found)),
        ],
        tables=[anomaly_tables.own_rate_table(summary)],
    )


def _recordings(summary: Json, cohort: str) -> Section:
    rows = [row for row in summary["recordings"] if row["cohort"] == cohort]
    return Section(
        "Target recordings" if cohort == "target" else "Reference recordings",
        figures=[
            anomaly_plots.recordings_figure(rows[first : first + _ROWS_PER_FIGURE], summary["stages"])
            for first in range(0, len(rows), _ROWS_PER_FIGURE)
        ],
        tables=[anomaly_tables.group_table(summary)] if summary["groups"] else [],
    )


def _patients(found: Anomalies, summary: Json, cohort: str) -> list[Section]:
    patients = anomaly_tables.repeated_patients(summary, cohort)
    if not patients:
        return []
    judged = {one.features.name: one for one in found.target or found.held_out or found.trained}
    pairs = [(name, rows[first : first + 2]) for name, rows in patients.items() for first in range(0, len(rows), 2)]
    return [
        Section(
            "One patient's recordings side by side",
            f"The first {_MOST_NIGHTS} pairs are drawn; the tables hold all." if len(pairs) > _MOST_NIGHTS else "",
            figures=[
                (
                    f"Subject {name}",
                    anomaly_plots.time_figure([judged[r["recording"]] for r in rows], summary["stages"]),
                )
                for name, rows in pairs[:_MOST_NIGHTS]
            ],
            tables=[anomaly_tables.patient_table(summary, name, rows) for name, rows in patients.items()],
        )
    ]


def _over_time(found: Anomalies, summary: Json, cohort: str) -> Section:
    members = sorted(found.target or found.held_out or found.trained, key=lambda one: -(one.accepting == 0).sum())
    text = "Each line is the distance to one stage, which accepts the epochs under the dotted line."
    text += " Grey time has no usable signal."
    if len(members) > _MOST_NIGHTS:
        text += f" These are the {_MOST_NIGHTS} recordings with the most epochs that fit no stage"
        text += f"; epochs/{cohort}/ has the distances of all {len(members)}."
    figures = [anomaly_plots.time_figure([one], summary["stages"]) for one in members[:_MOST_NIGHTS]]
    return Section("Distances over time", text, figures=figures)


def _models(summary: Json) -> Section:
    tables = [anomaly_tables.recording_table(summary, cohort) for cohort in reversed(summary["cohorts"])]
    tables += [anomaly_tables.stage_table(summary, cohort) for cohort in summary["cohorts"]]
    settings = settings_table(summary["settings"])
    return Section("Tables and settings", tables=[*tables, anomaly_tables.model_table(summary), settings], folded=True)
