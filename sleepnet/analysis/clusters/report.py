"""Write a cluster study: its tables, its JSON and its report."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepnet.analysis.clusters import report as cluster_plots
from sleepnet.analysis.clusters import summary as cluster_tables
from sleepnet.analysis.clusters.clustering import Clusters, KeptEpochs, Trial, Whole, crossed
from sleepnet.analysis.clusters.summary import LIKELIHOODS, PROFILE, Json, cluster_findings, in_detail
from sleepnet.analysis.scatter_plots import draw_components
from sleepnet.analysis.study_folder import begin_folder, finish_folder, settings_table
from sleepnet.core.stages import UNSCORED
from sleepnet.report import plots
from sleepnet.report.page import Section, write_page
from sleepnet.report.plots import ACCENT, ALERT, INK, MUTED, RULE, STAGE_COLOURS, new_figure, plot_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STATE_COLOURS = (
    *("#1b9e77", "#d95f02", "#7570b3", "#a6c84c", "#e7298a", "#7a4a21"),
    *("#17becf", "#555555", "#f2c300", "#a50f15", "#f4a6c0", "#0b3c5d"),
)
SUMMARY_FILE = "clusters.json"
_MOST_NIGHTS = 12  # drawn over time; the tables hold every one


@plot_style()
def states_figure(summary: Json, trial: Trial, epochs: KeptEpochs) -> Figure:
    """Draw one fold's states: where they lie, what their EEG holds, and how they were scored."""
    from matplotlib import colormaps

    count, classes, path = trial.best.states, epochs.scheme.classes, trial.path.astype(np.int64)
    states, names = in_detail(summary)["per_fold"][0]["per_state"], _numbers(count)
    bands = [key for key in PROFILE if key.endswith("relative_power")]
    powers = np.array([[state.get(band) or 0 for band in bands] for state in states])
    shades = colormaps["cividis"](np.linspace(0, 1, len(bands)))
    views: list[tuple[str, Any, list[str], Any]] = [
        ("Power by band", powers, [PROFILE[band] for band in bands], shades)
    ]
    if (scored := crossed(path, epochs.labels, (count, len(classes)))).any():
        views.append(("Scored stage", scored, list(classes), [STAGE_COLOURS[name] for name in classes]))
    figure, (cloud, *panels) = new_figure(1, 1 + len(views), height=3.8, width_ratios=[1.3] + [1] * len(views))
    colours = dict(zip(names, STATE_COLOURS, strict=False))
    draw_components(cloud, trial.fold.points, np.array(names)[path], colours, "Epochs, by state")
    for axes, (title, values, parts, part_colours) in zip(panels, views, strict=True):
        shares = values / np.maximum(values.sum(axis=1, keepdims=True), 1e-12)
        for widths, ends, part, colour in zip(shares.T, shares.cumsum(axis=1).T, parts, part_colours, strict=True):
            axes.barh(range(count), widths, 0.75, left=ends - widths, color=colour, label=part)
        axes.set(title=title, xlim=(0, 1), ylim=(count - 0.5, -0.5), xlabel="Share", yticks=[])
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, fontsize=8, handlelength=1)
    panels[0].set_yticks(
        range(count), [f"State {state['state']}\n{state['share']:.0%}" for state in states], fontsize=8
    )
    for tick, colour in zip(panels[0].get_yticklabels(), STATE_COLOURS, strict=False):
        tick.set(color=colour, fontweight="bold")
    return figure


@plot_style()
def stability_figure(summary: Json) -> Figure:
    results = summary["results"]
    counts = [result["states"] for result in results]
    figure, (left, right) = new_figure(1, 2, height=3)
    rand = [[value for fold in result["per_fold"] for value in fold["rand_indices"]] for result in results]
    if any(rand):
        style = {"medianprops": {"color": ACCENT, "linewidth": 2}, "flierprops": {"markersize": 2}}
        left.boxplot(rand, positions=counts, widths=0.5, **style)
    left.set(title="Agreement between finalists", ylabel="Adjusted Rand index", ylim=(-0.1, 1.05))
    right.plot([0, max(counts) + 1], [0, max(counts) + 1], color=RULE, zorder=0)
    for result in results:
        used = [count for fold in result["per_fold"] for count in fold["states_used"]]
        values, times = np.unique(used, return_counts=True)
        right.scatter([result["states"]] * len(values), values, s=220 * times / len(used), color=ACCENT)
    right.set(title="States used on test subjects (area: share of finalists)", ylabel="States used")
    right.set(ylim=(0.3, max(counts) + 0.7), yticks=range(1, max(counts) + 1))
    for axes in (left, right):
        _states_axis(axes, counts)
    return figure


@plot_style()
def finalists_figure(trials: list[Trial]) -> Figure | None:
    """Draw the most and the least alike pair of finalists, over all folds."""
    pairs = sorted((pair for trial in trials for pair in trial.extremes), key=lambda pair: pair[0])
    if not pairs:
        return None
    figure, panels = new_figure(1, 2, width=8, height=3.8)
    for axes, name, (rand, counts) in zip(panels, ("Most", "Least"), (pairs[-1], pairs[0]), strict=True):
        plots.draw_confusion(axes, counts.tolist(), _numbers(len(counts)))
        axes.set(title=f"{name} alike: index {rand:.2f}", xlabel="The other's state", ylabel="One finalist's state")
    return figure


@plot_style()
def likelihood_figure(summary: Json) -> Figure:
    detail = in_detail(summary)
    names = [name for name in LIKELIHOODS if name in detail["log_likelihoods"]]
    figure, panels = new_figure(1, 2, height=2, sharey=True)
    titles = {"train": "Training subjects", "test": "Test subjects" if summary["held_out"] else "All subjects"}
    for axes, (part, title) in zip(panels, titles.items(), strict=True):
        for fold in detail["per_fold"]:
            values = [fold["log_likelihoods"].get(name, {}).get(part, np.nan) for name in names]
            axes.plot(values, range(len(names)), color=RULE, marker="o", markersize=4, mfc=ACCENT, mew=0)
        axes.set(title=title, xlabel="Log-likelihood per epoch", ylim=(len(names) - 0.5, -0.5))
        axes.set_yticks(range(len(names)), [LIKELIHOODS[name] for name in names])
    return figure


@plot_style()
def mapping_figure(summary: Json) -> Figure:
    results = summary["results"]
    counts = [result["states"] for result in results]
    figure, (left, right) = new_figure(1, 2, height=3.3, width_ratios=[3, 2])
    for key, name, colour in (("accuracy", "Accuracy", MUTED), ("macro_f1", "Macro-F1", ACCENT), ("kappa", "κ", ALERT)):
        left.plot(counts, np.array([r[key] for r in results], dtype=float), "o-", color=colour, label=name, ms=4)
    left.set(title="After mapping states to stages", ylim=(min(0, left.get_ylim()[0]), 1.02))
    left.legend(ncols=3)
    _states_axis(left, counts)
    plots.draw_confusion(right, in_detail(summary)["confusion"], summary["classes"])
    right.set(title=f"With {summary['detail']} states", xlabel="Mapped state")
    return figure


@plot_style()
def patients_figure(summary: Json, trial: Trial, epochs: KeptEpochs) -> Figure:
    results, names = summary["results"], epochs.subject_names
    counts = [result["states"] for result in results]
    figure, (left, right) = new_figure(1, 2, height=3.4, width_ratios=[2, 3])
    for key, name, colour in (("explained_by_patient", "patient", ALERT), ("explained_by_stage", "stage", ACCENT)):
        if any(result[key] is not None for result in results):
            values = np.array([result[key] for result in results], dtype=float)
            left.plot(counts, values, "o-", color=colour, label=f"by {name}", ms=4)
            left.legend(ncols=2)
    left.set(title="Share of the states' entropy explained", ylim=(0, 1.02))
    _states_axis(left, counts)
    shares = crossed(epochs.subjects, trial.path.astype(np.int64), (len(names), trial.best.states)).astype(float)
    shares /= shares.sum(axis=1, keepdims=True)
    for state in range(trial.best.states):
        before = shares[:, :state].sum(axis=1)
        right.bar(range(len(names)), shares[:, state], bottom=before, color=STATE_COLOURS[state], label=str(state + 1))
    named = names if len(names) <= 40 else []
    right.set_xticks(
        range(len(named)), [name[-16:] for name in named], rotation=90 * (len("".join(named)) > 50), fontsize=7
    )
    right.set(title="Each subject's time in the states of fold 0", ylim=(0, 1), xlim=(-0.6, len(names) - 0.4))
    right.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, title="State", reverse=True, labelspacing=0.2)
    return figure


@plot_style()
def components_figure(trial: Trial, epochs: KeptEpochs) -> Figure:
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    states, subjects = _numbers(trial.best.states), _numbers(len(epochs.subject_names))
    shades = [*range(0, 20, 2), *range(1, 20, 2)]  # the ten hues first, then their pale twins
    by_subject = {name: to_hex(colormaps["tab20"](shades[place % 20])) for place, name in enumerate(subjects)}
    views: list[tuple[str, Whole, list[str], dict[str, str]]] = [
        ("By scored stage", epochs.labels, [*epochs.scheme.classes, UNSCORED], STAGE_COLOURS),
        ("By state", trial.path, states, dict(zip(states, STATE_COLOURS, strict=False))),
        ("By subject", epochs.subjects, subjects, by_subject),
    ]
    views = [view for view in views if (view[1] >= 0).any()]
    figure, panels = new_figure(1, len(views), height=3.8, sharey=True)
    for axes, (title, indices, names, colours) in zip(panels, views, strict=True):
        draw_components(axes, trial.fold.points, np.array(names)[indices], colours, title, colours is not by_subject)
        axes.label_outer()
    return figure


@plot_style()
def time_figure(trial: Trial, epochs: KeptEpochs, recording: int) -> Figure:
    """Draw one recording's scoring, its states, and their probabilities."""
    night, own, count = epochs.nights[recording], epochs.recordings == recording, trial.best.states
    scoring = night.night.scoring
    scored = bool((scoring.stages != UNSCORED).any())
    heights = ([1.0] if scored else []) + [0.2 + 0.17 * count, 0.8]
    figure, panels = new_figure(len(heights), height=sum(heights) + 0.9, height_ratios=heights, sharex=True)
    if scored:
        plots.draw_hypnogram(panels[0], scoring)
        panels[0].set_ylabel("Scored")
    bars, areas = panels[-2:]
    path, probabilities = np.full(len(scoring), -1), np.zeros((len(scoring) + 1, count))
    path[night.kept], probabilities[:-1][night.kept] = trial.path[own], trial.probabilities_of(own)
    for state in range(count):
        spans = plots.hour_spans(scoring, path == state)
        bars.broken_barh(spans, (state - 0.4, 0.8), facecolor=STATE_COLOURS[state], linewidth=0, snap=False)
    stages = [f" ({epochs.scheme.classes[stage]})" if stage >= 0 else "" for stage in trial.mapping]
    bars.set_yticks(range(count), [f"{state}{stage}" for state, stage in enumerate(stages, start=1)], fontsize=8)
    bars.set(ylim=(count - 0.4, -0.6), ylabel="State")
    bars.tick_params(axis="y", length=0)
    hours = scoring.first_onset / 3600 + plots.EPOCH_HOURS * np.arange(len(scoring) + 1)
    areas.stackplot(hours, probabilities.T, colors=STATE_COLOURS, step="post", linewidth=0)
    areas.set(xlim=(hours[0], hours[-1]), ylim=(0, 1), yticks=(0, 1), ylabel="Probability")
    for axes in (bars, areas):
        plots.shade(axes, plots.hour_spans(scoring, ~night.kept))
    plots.clock_axis(areas, scoring.start)
    panels[0].set_title(f"{night.label[-80:]}, fold {trial.fold.number}", color=INK)
    figure.align_ylabels()
    return figure


def _numbers(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]


def _states_axis(axes: Axes, counts: list[int]) -> None:
    axes.set_xticks(counts, map(str, counts))
    axes.set(xlabel="States fitted", xlim=(min(counts) - 0.6, max(counts) + 0.6))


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
    write_page(folder / "report.html", "States found without labels", sections, subtitle, cluster_findings(summary))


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
