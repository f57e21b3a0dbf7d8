"""Write a cluster study: its tables, its JSON and its report."""

from pathlib import Path

import numpy as np

from sleepnet.analysis.clusters import plots as cluster_plots
from sleepnet.analysis.clusters import tables as cluster_tables
from sleepnet.analysis.clusters.clustering import Clusters
from sleepnet.analysis.clusters.summary import Json, in_detail
from sleepnet.analysis.study_folder import begin_folder, finish_folder, settings_table
from sleepnet.report.page import Section, write_page

SUMMARY_FILE = "clusters.json"
_MOST_NIGHTS = 12  # drawn over time; the tables hold every one


def write_clusters(folder: Path, found: Clusters, summary: Json, subtitle: str) -> None:
    begin_folder(folder / SUMMARY_FILE, [f"epochs/{night.name}.csv" for night in found.epochs.nights])
    cluster_tables.write_cluster_tables(folder, found, summary)
    _write_report(folder, found, summary, subtitle)
    finish_folder(folder / SUMMARY_FILE, summary)


def _write_report(folder: Path, found: Clusters, summary: Json, subtitle: str) -> None:
    settings = settings_table(summary["settings"])
    tables = [cluster_tables.recording_table(summary), cluster_tables.trouble_table(summary), settings]
    sections = [
        _states(found, summary),
        _overview(summary),
        _stability(found, summary),
        _likelihood(summary),
        _patients(found, summary),
    ]
    sections += [_mapping(summary), _over_time(found), Section("Tables and settings", tables=tables, folded=True)]
    write_page(folder / "report.html", "States found without labels", sections, subtitle, summary["warnings"])


def _states(found: Clusters, summary: Json) -> Section:
    caption = (
        "Each dot is a 30 s epoch, placed by its features and coloured by the state that the model gave it without "
        "seeing any scoring. Under each state's number is its share of the epochs."
        + " This is the model of fold 0, applied to the whole cohort."
        * found.held_out
    )
    figure = cluster_plots.states_figure(summary, found.trials[summary["detail"]][0], found.epochs)
    return Section(f"The {summary['detail']} states", figures=[(caption, figure)])


def _overview(summary: Json) -> Section:
    detail, folds = in_detail(summary), summary["folds"]
    tiles = [
        ("Stability", detail["stability"]["median"], ".2f", "1: restarts find the same states"),
        ("States used", detail["states_used"], ".1f", f"of {detail['states']}"),
        ("Explained by patient", detail["explained_by_patient"], ".0%", "100%: states are patients"),
        ("Macro-F1", detail["macro_f1"], ".2f", "of states mapped to stages"),
    ]
    return Section(
        "Overview",
        f"A Gaussian hidden Markov model was fitted, without labels, to {folds[0]['components']} principal components "
        f"that hold {np.mean([fold['explained_variance'] for fold in folds]):.0%} of the features' variance. The "
        f"cohort has {summary['epochs']:,} usable epochs. The headline figures are for {detail['states']} states.",
        tiles=[(label, format(value, form), remark) for label, value, form, remark in tiles if value is not None],
        tables=[cluster_tables.result_table(summary)],
    )


def _stability(found: Clusters, summary: Json) -> Section:
    settings = found.settings
    pairs = cluster_plots.finalists_figure(found.trials[settings.detailed])
    return Section(
        "Do restarts find the same states?",
        f"In each fold, {settings.restarts} random starts form {min(settings.finalists, settings.restarts)} groups. "
        "The best of each group is a finalist, and every two finalists are compared. An index of 1 is the same "
        "division of the epochs and 0 is chance. Finalists that use few states agree easily.",
        figures=[cluster_plots.stability_figure(summary)]
        + ([] if pairs is None else [(f"Two finalists with {settings.detailed} states, crossed.", pairs)]),
    )


def _likelihood(summary: Json) -> Section:
    return Section(
        "Is there structure to find?",
        "Shuffling each component across epochs removes all states, so the actual features should score well above "
        "it. The Gaussian features are drawn from the best model: they show what test subjects would score if that "
        "model held for them. The supervised HMM has the scored stages as its states.\n\n"
        "Only compare within one table, since the figures depend on the features and their scaling.",
        figures=[("Each line is one fold.", cluster_plots.likelihood_figure(summary))],
        tables=[cluster_tables.likelihood_table(summary)],
    )


def _patients(found: Clusters, summary: Json) -> Section:
    trial = found.trials[summary["detail"]][0]
    text = "States of sleep recur in most patients. A state that one patient fills describes that patient instead."
    if (stages := summary["stages_explained_by_patient"]) is not None:
        text += f" For comparison, the patient explains {stages:.0%} of the scored stages."
    return Section(
        "Stages or patients?",
        text,
        figures=[
            cluster_plots.patients_figure(summary, trial, found.epochs),
            ("The whole cohort in the components of fold 0.", cluster_plots.components_figure(trial, found.epochs)),
        ],
        tables=[cluster_tables.state_table(summary), cluster_tables.profile_table(summary)],
    )


def _mapping(summary: Json) -> Section:
    if in_detail(summary)["accuracy"] is None:
        text = "The states cannot be mapped to stages: that needs scored epochs among both training and test subjects."
        return Section("States as stages", text)
    text = "Each state takes the stage that gives the best macro-F1 on the training subjects; several may share one."
    return Section("States as stages", text, figures=[cluster_plots.mapping_figure(summary)])


def _over_time(found: Clusters) -> Section:
    epochs = found.epochs
    tested = [
        (trial, int(number))
        for trial in found.trials[found.settings.detailed]
        for number in np.unique(epochs.recordings[trial.fold.test])
    ]
    text = "Each fold has its own model, so state numbers match only within a fold. Grey time has no usable signal."
    if len(tested) > _MOST_NIGHTS:
        text += f" These are the {_MOST_NIGHTS} longest recordings; epochs/ has the states of all {len(tested)}."
        longest = np.argsort(-np.bincount(epochs.recordings), kind="stable")[:_MOST_NIGHTS]
        tested = [(trial, number) for trial, number in tested if number in longest]
    return Section("States over time", text, figures=[cluster_plots.time_figure(t, epochs, n) for t, n in tested])
