"""A cluster study as tables: CSV files for programs, and the same figures for people."""

from pathlib import Path
from typing import Any

import numpy as np

from sleepnet.analysis.clusters.clustering import Clusters
from sleepnet.analysis.clusters.summary import PROFILE, Json, in_detail
from sleepnet.analysis.study_folder import epoch_table
from sleepnet.io.tables.writing import write_table
from sleepnet.report.page import Table
from sleepnet.stages import UNSCORED

LIKELIHOODS = {
    "shuffled": "Shuffled features",
    "supervised": "Supervised HMM",
    "actual": "Actual features",
    "gaussian": "Gaussian features",
}
_TROUBLES = ("restarts", "not_converged", "collapsed_states", "singular_covariances")


def write_cluster_tables(folder: Path, found: Clusters, summary: Json) -> None:
    results = summary["results"]
    folds = [({"states": r["states"], "fold": fold["fold"]}, fold) for r in results for fold in r["per_fold"]]
    tables = {
        "summary": [
            _scalars(result) | {f"rand_{key}": value for key, value in result["stability"].items()}
            for result in results
        ],
        "folds": [place | _scalars(fold) for place, fold in folds],
        "states": [place | state for place, fold in folds for state in fold["per_state"]],
        "likelihoods": [
            place | {"model": name, **parts} for place, fold in folds for name, parts in fold["log_likelihoods"].items()
        ],
        "recordings": [{"states": r["states"], **row} for r in results for row in r["per_recording"]],
    }
    for name, rows in tables.items():
        write_table(folder / f"{name}.csv", list(rows[0]), [list(row.values()) for row in rows])
    _write_epochs(folder / "epochs", found)


def _scalars(figures: Json) -> Json:
    return {key: value for key, value in figures.items() if not isinstance(value, list | dict)}


def _write_epochs(folder: Path, found: Clusters) -> None:
    epochs, detail = found.epochs, found.settings.detailed
    names = np.array([*epochs.scheme.classes, UNSCORED])
    for place, trial in enumerate(found.trials[detail]):
        for number in np.unique(epochs.recordings[trial.fold.test]):
            own, night = epochs.recordings == number, epochs.nights[number]
            columns: dict[str, list[Any]] = {
                "fold": [trial.fold.number] * int(own.sum()),
                "state": (trial.path[own] + 1).tolist(),
                "mapped_stage": names[trial.mapping[trial.path[own]]].tolist(),
            }
            for state, values in enumerate(trial.probabilities_of(own).round(4).T, start=1):
                columns[f"p_{state}"] = values.tolist()
            for states, trials in found.trials.items():
                columns[f"state_of_{states}"] = (trials[place].path[own] + 1).tolist()
            write_table(folder / f"{night.name}.csv", *epoch_table(night, columns))


def _filled(header: list[str], rows: list[list[Any]], title: str, note: str = "") -> Table:
    """Without the columns that are empty, as those about stages are for an unscored cohort."""
    kept = [place for place in range(len(header)) if any(row[place] is not None for row in rows)]
    return Table([header[place] for place in kept], [[row[place] for place in kept] for row in rows], title, note)


def result_table(summary: Json) -> Table:
    keys = ("explained_by_patient", "explained_by_stage", "accuracy", "macro_f1", "kappa")
    mapped = f" The last three: states mapped to {', '.join(summary['classes'])}."
    return _filled(
        ["States", "Used", "Stability", "By patient", "By stage", "Accuracy", "Macro-F1", "κ"],
        [
            [r["states"], f"{r['states_used']:.1f}", r["stability"]["median"], *(r[key] for key in keys)]
            for r in summary["results"]
        ],
        "By number of states",
        "Used: states with 1% of the test epochs or more. Stability: median adjusted Rand index between finalists. "
        "By: the share of the states' entropy that this explains."
        + mapped
        * (in_detail(summary)["accuracy"] is not None),
    )


def likelihood_table(summary: Json) -> Table:
    detail, rows = in_detail(summary), []
    for name in (name for name in LIKELIHOODS if name in detail["log_likelihoods"]):
        tests = [
            fold["log_likelihoods"][name]["test"] for fold in detail["per_fold"] if name in fold["log_likelihoods"]
        ]
        rows.append([LIKELIHOODS[name], *detail["log_likelihoods"][name].values(), min(tests), max(tests)])
    header = ["", "Training", "Test" if summary["held_out"] else "All subjects", "Lowest fold", "Highest fold"]
    note = f"Higher is better. The lowest and highest fold are those of the column '{header[2]}'."
    return Table(header, rows, f"Log-likelihood per epoch with {detail['states']} states", note)


def trouble_table(summary: Json) -> Table:
    return Table(
        ["States", "Restarts", "Not converged", "Collapsed states", "Singular covariances"],
        [[result["states"], *(result[key] for key in _TROUBLES)] for result in summary["results"]],
        "Over all restarts of all folds",
        "A collapsed state has too few epochs for a covariance, and keeps its last one. "
        "A singular covariance is raised to a floor.",
    )


def state_table(summary: Json) -> Table:
    keys = ("state", "stage", "main_subject", "main_subject_share", "share", "mean_minutes", "flagged")
    return _filled(
        ["State", "Maps to", "Main subject", "Their share", "Share of epochs", "Minutes a visit", "Flagged"],
        [[state[key] for key in keys] for state in in_detail(summary)["per_fold"][0]["per_state"]],
        f"The {summary['detail']} states of fold 0, over the whole cohort",
        "Their share: how much of the state one subject fills. Flagged: the share of its epochs with an artefact.",
    )


def profile_table(summary: Json) -> Table:
    return Table(
        ["State", *PROFILE.values()],
        [[state["state"], *map(state.get, PROFILE)] for state in in_detail(summary)["per_fold"][0]["per_state"]],
        "What the EEG of those states looks like",
        "Medians. Amplitude is the mean absolute value, in µV where the unit is known; bands are shares of the power.",
    )


def recording_table(summary: Json) -> Table:
    keys = ("label", "epochs", "states_used", "largest_state_share", "accuracy", "macro_f1", "kappa")
    return _filled(
        ["Recording", "Epochs", "States used", "Largest state", "Accuracy", "Macro-F1", "κ"],
        [[row[key] for key in keys] for row in in_detail(summary)["per_recording"]],
        f"Recordings, with {summary['detail']} states",
    )
