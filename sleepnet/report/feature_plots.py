"""What the feature-based methods noted while training, as figures for a run's report."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepnet.core.ages import AGE_GROUPS
from sleepnet.report.plots import ACCENT, ALERT, INK, MUTED, STAGE_COLOURS, new_figure, plot_style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Notes = Sequence[Mapping[str, Any]]
_MOST_ROWS = 20
_OBJECTIVES = {"accuracy": "Accuracy", "kappa": "κ", "auroc": "AUROC"}
_RATIOS = {
    "gamma_delta": "gamma / delta",
    "gamma_theta_delta": "gamma / (theta + delta)",
    "gamma_theta": "gamma / theta",
    "gamma_beta_theta_delta": "(gamma + beta) / (theta + delta)",
}


@plot_style()
def note_figures(notes: Notes) -> list[tuple[str, Figure]]:
    """Draw titled figures from each fold's `Fitted.notes`."""
    drawings = (
        ("index", "The index by stage, and each fold's thresholds", _index),
        ("importances", "Feature importance", _importances),
        ("mrmr", "Features kept by mRMR", _mrmr),
        ("forward_selection", "Forward selection", _forward_selection),
        ("search", "Search over parameters", _search),
        ("learning_curve", "Learning curve", _learning_curve),
    )
    found = ((title, draw, [fold for fold in notes if fold.get(key)]) for key, title, draw in drawings)
    return [(title, draw(folds)) for title, draw, folds in found if folds]


def _ranked(values: Mapping[str, Sequence[float]], label: str, *, bars: bool) -> Figure:
    """Draw a row for each of the names with the highest means, and a dot for each fold."""
    names = sorted(values, key=lambda name: -np.mean(values[name]))[:_MOST_ROWS]
    figure, axes = new_figure(height=0.8 + 0.2 * len(names))
    means = [np.mean(values[name]) for name in names]
    if bars:
        axes.barh(range(len(names)), means, color=ACCENT, alpha=0.55, height=0.7)
    else:
        axes.plot(means, range(len(names)), "|", color=ACCENT, markersize=11, markeredgewidth=2.5)
    for row, name in enumerate(names):
        if len(values[name]) > 1:
            axes.plot(values[name], [row] * len(values[name]), ".", color=INK, markersize=3)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel=label, ylim=(len(names) - 0.4, -0.6))
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")
    return figure


def _importances(folds: Notes) -> Figure:
    names = dict.fromkeys(name for fold in folds for name in fold["importances"])
    whose = " or ".join(sorted({fold["importances_from"] for fold in folds}))
    values = {name: [fold["importances"].get(name, 0.0) for fold in folds] for name in names}
    return _ranked(values, f"Rise in log loss on {whose} subjects when shuffled (a dot per fold)", bars=True)


def _mrmr(folds: Notes) -> Figure:
    counts = Counter(name for fold in folds for name in fold["mrmr"])
    figure = _ranked({name: [count] for name, count in counts.items()}, f"Folds, of {len(folds)}", bars=True)
    figure.axes[0].locator_params(axis="x", integer=True)
    return figure


def _search(folds: Notes) -> Figure:
    scores: dict[str, list[float]] = {}
    for trial in (trial for fold in folds for trial in fold["search"]):
        name = ", ".join(
            f"{key} {'auto' if value is None else f'{value:g}'}" for key, value in trial["parameters"].items()
        )
        scores.setdefault(name, []).append(trial["score"])
    return _ranked(scores, f"{_objective(folds)} among the training subjects (a dot per fold)", bars=False)


def _forward_selection(folds: Notes) -> Figure:
    figure, axes = new_figure(height=3.2)
    for number, fold in enumerate(folds):
        steps = fold["forward_selection"]
        label = ", ".join(step["feature"] for step in steps[:2]) + (", …" if len(steps) > 2 else "")
        scores = [step["score"] for step in steps]
        axes.plot(range(1, len(steps) + 1), scores, "o-", markersize=3, label=label if number < 10 else None)
    axes.set(xlabel="Features", ylabel=f"{_objective(folds)} among the training subjects")
    axes.locator_params(axis="x", integer=True)
    axes.grid(axis="y")
    figure.legend(loc="outside right center", title="A line per fold, with its first features", fontsize=8)
    return figure


def _learning_curve(folds: Notes) -> Figure:
    from matplotlib.ticker import LogLocator

    figure, axes = new_figure(height=3.2)
    for key, label, colour in (("training", "Epochs learnt from", ALERT), ("held_out", "Other subjects", ACCENT)):
        for number, fold in enumerate(folds):
            sizes, scores = zip(*((point["epochs"], point[key]) for point in fold["learning_curve"]), strict=True)
            axes.plot(sizes, scores, "o-", color=colour, alpha=0.7, markersize=3, label=None if number else label)
    axes.set(xscale="log", xlabel="Training epochs (a line per fold)", ylabel=_objective(folds))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter("")
    axes.grid(axis="y")
    axes.legend()
    return figure


def _index(folds: Notes) -> Figure:
    first = folds[0]["index"]
    groups = [name for name in ("everyone", *AGE_GROUPS) if any(name in fold["index"]["ranges"] for fold in folds)]
    ratios = (2.4, 0.2 + 0.4 * len(groups))
    figure, (above, below) = new_figure(2, height=sum(ratios) + 0.5, sharex=True, height_ratios=ratios)
    stages = [name for name in STAGE_COLOURS if any(name in fold["index"]["densities"] for fold in folds)]
    left = max(fold["index"]["values"][0] for fold in folds)  # the range that every fold's curves cover
    right = min(fold["index"]["values"][-1] for fold in folds)
    values = np.linspace(left, right, 200)
    for stage in stages:
        curves = [
            np.interp(values, index["values"], index["densities"].get(stage, np.zeros(len(index["values"]))))
            for index in (fold["index"] for fold in folds)
        ]
        above.plot(values, np.mean(curves, axis=0), color=STAGE_COLOURS[stage], linewidth=1.8, label=stage)
    above.set(ylabel="Density × share, in training", ylim=(0, None))
    above.legend()
    height = 0.8 / len(folds)
    for number, fold in enumerate(folds):
        for group, ranges in fold["index"]["ranges"].items():
            top = groups.index(group) - 0.4 + number * height
            for part in ranges:
                low, high = (end if part[key] is None else part[key] for key, end in (("from", left), ("to", right)))
                below.broken_barh([(low, max(high - low, 0))], (top, height * 0.85), color=STAGE_COLOURS[part["stage"]])
    below.set_yticks(range(len(groups)), groups, color=MUTED)
    below.set(xlim=(left, right), ylim=(len(groups) - 0.5, -0.5), xlabel=f"log₁₀ of {_RATIOS[first['ratio']]}")
    below.tick_params(axis="y", length=0)
    return figure


def _objective(folds: Notes) -> str:
    return _OBJECTIVES[folds[0]["objective"]]
