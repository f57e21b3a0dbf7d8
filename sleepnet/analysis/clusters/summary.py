"""The figures of a cluster study, as clusters.json holds them and as tables."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.analysis.clusters.clustering import (
    Clusters,
    KeptEpochs,
    Trial,
    Whole,
    crossed,
    explained_share,
    states_used,
)
from sleepnet.analysis.study_folder import epoch_table
from sleepnet.core.findings import Finding, Severity
from sleepnet.core.stages import UNSCORED
from sleepnet.evaluation.metrics import kappa, macro_f1
from sleepnet.io.tables.writing import write_table
from sleepnet.report.page import Table

Json = dict[str, Any]
STABLE_RAND = 0.5
PATIENT_SHARE = 0.5
# The EEG features whose medians describe a state, with their headings.
PROFILE = {
    "eeg_mean_absolute_uv": "Amplitude",
    **{f"eeg_{band}_relative_power": band.title() for band in ("delta", "theta", "alpha", "beta", "gamma")},
}
LIKELIHOODS = {
    "shuffled": "Shuffled features",
    "supervised": "Supervised HMM",
    "actual": "Actual features",
    "gaussian": "Gaussian features",
}
_TROUBLES = ("restarts", "not_converged", "collapsed_states", "singular_covariances")


def cluster_findings(summary: Json) -> list[Finding]:
    """List the reasons to doubt a study, which its summary holds as text."""
    return [Finding("clusters_in_doubt", Severity.CAUTION, text) for text in summary["warnings"]]


def summarise_clusters(found: Clusters) -> Json:
    epochs = found.epochs
    summary = {
        "classes": list(epochs.scheme.classes),
        "held_out": found.held_out,
        "detail": found.settings.detailed,
        "subjects": len(epochs.subject_names),
        "epochs": len(epochs.labels),
        "scored_epochs": int((epochs.labels >= 0).sum()),
        "left_out": sum(len(night.kept) for night in epochs.nights) - len(epochs.labels),
        "stages_explained_by_patient": explained_share(epochs.labels, epochs.subjects),
        "folds": [
            {
                "train": list(fold.split.train),
                "validation": list(fold.split.validation),
                "test": list(fold.split.test),
                "components": len(fold.explained),
                "explained_variance": float(fold.explained.sum()),
            }
            for fold in found.folds
        ],
        "results": [_result(found, states) for states in found.trials],
    }
    return summary | {"warnings": _cautions(found, summary)}


def in_detail(summary: Json) -> Json:
    return next(result for result in summary["results"] if result["states"] == summary["detail"])


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def _agreement(scored: Whole, mapped: Whole, classes: int) -> Json:
    counts = crossed(scored, mapped, (classes, classes))
    total = int((scored >= 0).sum())
    if not counts.any():
        return {"scored_epochs": total, "accuracy": None, "macro_f1": None, "kappa": None}
    # A state that maps to no stage is a wrong answer, not a reason to leave its epochs out.
    answers = np.where(mapped < 0, classes, mapped)
    agreement = kappa(scored, answers, classes + 1)
    return {
        "scored_epochs": total,
        "accuracy": float(np.trace(counts) / total),
        "macro_f1": macro_f1(scored, answers, classes + 1),
        "kappa": None if np.isnan(agreement) else agreement,
    }


def _result(found: Clusters, states: int) -> Json:
    epochs, trials = found.epochs, found.trials[states]
    profile = _profile_values(epochs)
    classes = len(epochs.scheme.classes)
    path, mapped = found.tested(states)
    folds = [_fold(trial, epochs, profile) for trial in trials]
    rand, used = ([value for fold in folds for value in fold[key]] for key in ("rand_indices", "states_used"))
    quartiles = np.percentile(rand, [25, 50, 75]).tolist() if rand else [None] * 3
    references = dict.fromkeys(name for trial in trials for name in trial.likelihoods)
    return {
        "states": states,
        "stability": dict(zip(("lower_quartile", "median", "upper_quartile"), quartiles, strict=True)),
        "states_used": _mean(used),
        "all_states_used": _mean(count == states for count in used),
        **{key: _mean(fold[key] for fold in folds) for key in ("explained_by_patient", "explained_by_stage")},
        **{key: sum(trial.troubles[key] for trial in trials) for key in trials[0].troubles},
        "log_likelihoods": {
            name: {
                part: _mean(fold["log_likelihoods"].get(name, {}).get(part) for fold in folds)
                for part in ("train", "test")
            }
            for name in references
        },
        **_agreement(np.where(path >= 0, epochs.labels, -1), mapped, classes),
        "confusion": crossed(epochs.labels, mapped, (classes, classes)).tolist(),
        "per_fold": folds,
        "per_recording": [
            _recording(epochs, number, path, mapped) for number in np.unique(epochs.recordings[path >= 0]).tolist()
        ],
    }


def _recording(epochs: KeptEpochs, number: int, path: Whole, mapped: Whole) -> Json:
    night, own = epochs.nights[number], epochs.recordings == number
    return {
        "recording": night.name,
        "subject": night.subject,
        "epochs": int(own.sum()),
        "states_used": states_used(path[own]),
        "classes_scored": len(set(epochs.labels[own].tolist()) - {-1}),
        "largest_state_share": float(np.bincount(path[own]).max() / own.sum()),
        **_agreement(epochs.labels[own], mapped[own], len(epochs.scheme.classes)),
        "label": night.label,
    }


def _profile_values(epochs: KeptEpochs) -> dict[str, NDArray[np.float32]]:
    """Gather the EEG features that describe states, neither log-scaled nor standardised."""
    names = epochs.nights[0].night.epochs.feature_names
    return {
        name: np.concatenate([one.night.epochs.features[one.kept, names.index(name)] for one in epochs.nights])
        for name in PROFILE
        if name in names
    }


def _median(values: NDArray[np.float32]) -> float | None:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else None


def _fold(trial: Trial, epochs: KeptEpochs, profile: dict[str, NDArray[np.float32]]) -> Json:
    path, test, classes = trial.path.astype(np.int64), trial.fold.test, epochs.scheme.classes
    by_subject = crossed(path, epochs.subjects, (trial.best.states, len(epochs.subject_names)))
    visits = np.bincount(path[epochs.opens | (path != np.roll(path, 1))], minlength=trial.best.states)
    return {
        "fold": trial.fold.number,
        "rand_indices": trial.rand,
        "states_used": trial.used,
        "states_used_in_training": states_used(path[trial.fold.train]),
        "explained_by_patient": explained_share(path, epochs.subjects),
        "explained_by_stage": explained_share(path, epochs.labels),
        **trial.troubles,
        "log_likelihoods": {name: {"train": pair[0], "test": pair[1]} for name, pair in trial.likelihoods.items()},
        **_agreement(epochs.labels[test], trial.mapping[path[test]], len(classes)),
        "transitions": trial.best.transitions[0].tolist(),
        "per_state": [
            {
                "state": state + 1,
                "stage": classes[trial.mapping[state]] if trial.mapping[state] >= 0 else None,
                "share": float(counts.sum() / len(path)),
                "mean_minutes": float(counts.sum() / visits[state] / 2) if counts.any() else None,
                "flagged": float(epochs.flagged[path == state].mean()) if counts.any() else None,
                "main_subject": epochs.subject_names[counts.argmax()] if counts.any() else None,
                "main_subject_share": float(counts.max() / counts.sum()) if counts.any() else None,
                **{name: _median(values[path == state]) for name, values in profile.items()},
            }
            for state, counts in enumerate(by_subject)
        ],
    }


def _cautions(found: Clusters, summary: Json) -> list[str]:
    cautions, detail = [], in_detail(summary)
    if not found.held_out:
        cautions.append("No subject was held out for testing, so agreement and likelihood come out too high.")
    if not all(fold.split.validation for fold in found.folds):
        cautions.append("No subject could be spared for validation, so restarts were chosen by training likelihood.")
    patient, stage = detail["explained_by_patient"], detail["explained_by_stage"]
    if patient is not None and (patient > PATIENT_SHARE or (stage is not None and patient > stage)):
        cautions.append(
            f"The {detail['states']} states identify patients: the patient explains {patient:.0%} of them"
            + ("" if stage is None else f", and the scored stage {stage:.0%}")
            + ("." if found.settings.per_patient else ". Try per_patient=true.")
        )
    if (rand := detail["stability"]["median"]) is not None and rand < STABLE_RAND:
        cautions.append(
            f"The {detail['states']} states are unstable: other restarts find other states (median adjusted Rand "
            f"index {rand:.2f}). Try more restarts or fewer states."
        )
    actual, shuffled = (detail["log_likelihoods"][name]["test"] for name in ("actual", "shuffled"))
    if actual <= shuffled:
        cautions.append(
            f"The {detail['states']} states do not carry over to the test subjects: their features are no likelier "
            "than shuffled ones. Try more subjects or fewer components."
        )
    scored = [row for row in detail["per_recording"] if row["kappa"] is not None]
    whole = [row["kappa"] for row in scored if row["classes_scored"] == np.any(detail["confusion"], axis=1).sum()]
    if whole and 2 * len(whole) < len(scored):
        cautions.append(
            f"Only {len(whole)} of the {len(scored)} scored recordings hold every stage, and the others are easier. "
            f"On those {len(whole)}, the mean κ of {detail['states']} states is {np.mean(whole):.3f}."
        )
    unfinished, restarts = (sum(result[key] for result in summary["results"]) for key in ("not_converged", "restarts"))
    if unfinished > restarts / 4:
        limit = found.settings.iterations
        cautions.append(f"{unfinished} of {restarts} restarts had not converged at iterations={limit}. Raise it.")
    return cautions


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
    """Drop a table's columns that are empty, as those about stages are for an unscored cohort."""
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
