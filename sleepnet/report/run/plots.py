"""The figures of a run's report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from sleepnet.evaluation.finetuning import MEASURES
from sleepnet.hypnogram import Hypnogram
from sleepnet.report import plots
from sleepnet.report.score_tables import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVES = {"loss": "training loss", "kappa": "validation κ"}


@plots.plot_style()
def confusion_figure(metrics: Json) -> Figure:
    variants = metrics["variants"]
    columns = min(3, len(variants))
    rows = math.ceil(len(variants) / columns)
    figure, grid = plots.new_figure(
        rows, columns, width=10 / 3 * columns, height=3.4 * rows, squeeze=False, gridspec_kw={"hspace": 0.07}
    )
    for axes, (name, variant) in zip(grid.flat, variants.items(), strict=False):
        plots.draw_confusion(axes, variant["confusion"], metrics["classes"])
        axes.set_title(name + " (default)" * (name == metrics["default"]))
    for axes in grid.flat[len(variants) :]:
        axes.remove()
    return figure


@plots.plot_style()
def pair_figure(title: str, scored: Hypnogram, predicted: Hypnogram) -> Figure:
    """A scored hypnogram above the predicted one."""
    figure, (upper, lower) = plots.new_figure(2, height=2.4)
    figure.set_layout_engine(None)  # fixed margins halve the drawing time, and line the recordings up
    figure.subplots_adjust(left=0.08, right=0.98, top=0.89, bottom=0.17, hspace=0.14)
    rows = plots.stage_rows(scored, predicted)
    for axes, hypnogram, label in ((upper, scored, "Scored"), (lower, predicted, "Predicted")):
        plots.draw_hypnogram(axes, hypnogram, rows)
        axes.set_ylabel(label)
        axes.tick_params(labelsize=7.5)
    upper.set_xticks([])
    upper.set_title(title)
    plots.clock_axis(lower, scored.start)
    return figure


@plots.plot_style()
def personalisation_figure(tunings: Sequence[Json]) -> Figure:
    """Each patient's score after fine-tuning against the one before."""
    shown = ["kappa", "macro_f1"] + ["rem_recall"] * any(t["paired"]["rem_recall"]["patients"] for t in tunings)
    figure, panels = plots.new_figure(1, len(shown), width=10 / 3 * len(shown), height=3.3)
    for axes, name in zip(panels, shown, strict=True):
        lowest = 0.0
        for place, tuning in enumerate(tunings):
            pairs = [(scores["before"][name], scores["after"][name]) for scores in tuning["per_patient"].values()]
            before, after = ([pair[side] for pair in pairs if None not in pair] for side in (0, 1))
            axes.plot(before, after, "os^Dv"[place % 5], markersize=5, alpha=0.75, label=f"{tuning['hours']:g} h")
            lowest = min([lowest, *before, *after])
        limits = (lowest - 0.03, 1.03)
        axes.plot(limits, limits, color=plots.RULE, linewidth=1, zorder=0)
        axes.set(xlim=limits, ylim=limits, xlabel="Before", ylabel="After", title=MEASURES[name])
    panels[0].legend(loc="lower right", title="Fine-tuned on")
    return figure


@plots.plot_style()
def training_figure(histories: Sequence[Json]) -> Figure:
    """A network's parts as they trained: a line for each fold."""
    curves = [(part, key, label) for part in histories[0] for key, label in _CURVES.items()]
    curves = [
        curve for curve in curves if any(row.get(curve[1]) is not None for one in histories for row in one[curve[0]])
    ]
    figure, panels = plots.new_figure(1, len(curves), width=min(10, 3.3 * len(curves)), height=2.4, squeeze=False)
    for axes, (part, key, label) in zip(panels.flat, curves, strict=True):
        for history in histories:
            values = [math.nan if row.get(key) is None else row[key] for row in history[part]]
            axes.plot(range(1, len(values) + 1), values, ".-", color=plots.ACCENT, alpha=0.6, linewidth=1, markersize=3)
        axes.set(title=f"{part.upper()}: {label}", xlabel="Pass")
        axes.locator_params(axis="x", integer=True, nbins=5, min_n_ticks=1)
    return figure
