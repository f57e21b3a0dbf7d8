"""The plots of Jager's study of an unsupervised HMM."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sleepnet.analysis.clusters.clustering import Trial
from sleepnet.analysis.clusters.folds import KeptEpochs
from sleepnet.analysis.clusters.measures import Whole, crossed
from sleepnet.analysis.clusters.summary import PROFILE, Json, in_detail
from sleepnet.analysis.clusters.tables import LIKELIHOODS
from sleepnet.analysis.scatter_plots import draw_components
from sleepnet.report import plots
from sleepnet.report.plots import ACCENT, ALERT, INK, MUTED, RULE, STAGE_COLOURS, new_figure, plot_style
from sleepnet.stages import UNSCORED

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STATE_COLOURS = (
    *("#1b9e77", "#d95f02", "#7570b3", "#a6c84c", "#e7298a", "#7a4a21"),
    *("#17becf", "#555555", "#f2c300", "#a50f15", "#f4a6c0", "#0b3c5d"),
)


@plot_style()
def states_figure(summary: Json, trial: Trial, epochs: KeptEpochs) -> Figure:
    """One fold's states at a glance: where they lie, what their EEG holds, and how they were scored."""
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
    """The most and the least alike pair of finalists, over all folds."""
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
    """One recording's scoring, its states, and their probabilities."""
    night, own, count = epochs.nights[recording], epochs.recordings == recording, trial.best.states
    scoring = night.night.scoring
    scored = bool((scoring.stages != UNSCORED).any())
    heights = [1.0] * scored + [0.2 + 0.17 * count, 0.8]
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
