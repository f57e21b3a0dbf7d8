"""The figures of a run's report."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.evaluation.metrics import SCORES
from sleepnet.evaluation.probabilities import BINS
from sleepnet.evaluation.sleep_statistics import clock_of
from sleepnet.report import plots
from sleepnet.report.night.days import draw_stage_shares
from sleepnet.report.night.plots import LONG_HOURS
from sleepnet.report.score_tables import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVES = {"loss": "training loss", "kappa": "validation κ"}
_MOST_NAMED = 60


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
        axes.set_title(f"{name} (default)" if name == metrics["default"] else name)
    for axes in grid.flat[len(variants) :]:
        axes.remove()
    return figure


@plots.plot_style()
def pair_figure(title: str, scored: Hypnogram, predicted: Hypnogram) -> Figure:
    """Draw a scored hypnogram above the predicted one."""
    figure, (upper, lower) = plots.new_figure(2, height=2.4)
    figure.set_layout_engine(None)  # fixed margins halve the drawing time, and line the recordings up
    figure.subplots_adjust(left=0.08, right=0.98, top=0.89, bottom=0.17, hspace=0.14)
    scored = plots.in_scheme(scored, predicted.scheme)
    rows = plots.stage_rows(scored, predicted)
    for axes, hypnogram, label in ((upper, scored, "Scored"), (lower, predicted, "Predicted")):
        if len(scored) * plots.EPOCH_HOURS > LONG_HOURS:
            draw_stage_shares(axes, hypnogram)
            axes.margins(x=0)
            plots.draw_key(upper, {row: plots.STAGE_COLOURS[row] for row in rows})
        else:
            plots.draw_hypnogram(axes, hypnogram, rows)
        axes.set_ylabel(label)
        axes.tick_params(labelsize=7.5)
    upper.set_xticks([])
    upper.set_title(title)
    plots.clock_axis(lower, clock_of(scored))
    return figure


@plots.plot_style()
def probability_figure(metrics: Json) -> Figure:
    """Draw every variant's reliability curve, and the default variant's epochs by confidence, and its ROC curves."""
    figure, (curves, counts, roc) = plots.new_figure(1, 3, height=3.4)
    others = iter(["#8a94a0", "#c9a227", "#3a8391", "#b8569a", "#b5532a"] * len(metrics["variants"]))
    for name, variant in metrics["variants"].items():
        if not (curve := variant["calibration"]["reliability_curve"]):
            continue
        epochs, confidence, accuracy = (
            np.array([one[key] for one in curve]) for key in ("epochs", "confidence", "accuracy")
        )
        is_default, enough = name == metrics["default"], epochs >= min(10, epochs.max())
        style = (
            {"color": plots.ACCENT, "linewidth": 2, "zorder": 3}
            if is_default
            else {"color": next(others), "linewidth": 0.9}
        )
        curves.plot(
            confidence[enough],
            accuracy[enough],
            ".-",
            label=f"{name}, ECE {variant['calibration']['ece']:.2f}",
            **style,
        )
        if is_default:
            counts.bar(
                np.minimum(confidence * BINS // 1, BINS - 1) / BINS,
                epochs,
                0.94 / BINS,
                align="edge",
                color=plots.ACCENT,
            )
            for stage, found in variant["roc"].items():
                rates = ([0, *found[f"{side}_positive_rate"]] for side in ("false", "true"))
                roc.plot(*rates, color=plots.STAGE_COLOURS[stage], label=f"{stage}, AUROC {found['auroc']:.2f}")
    for axes, place in ((curves, "upper left"), (roc, "lower right")):
        axes.plot([0, 1], [0, 1], color=plots.RULE, linewidth=1, zorder=0)
        axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc=place, fontsize=7.5, handlelength=1.3)
    curves.set(title="Reliability curve", xlabel="Confidence", ylabel="Share that is right")
    counts.set(title=f"Epochs by confidence, {metrics['default']}", xlabel="Confidence", xlim=(0, 1))
    roc.set(title=f"ROC curves, {metrics['default']}", xlabel="False positive rate", ylabel="True positive rate")
    return figure


@plots.plot_style()
def stage_mix_figure(subjects: Mapping[str, Json], classes: Sequence[str]) -> Figure:
    """Draw each patient's scored stages above their scores, from the lowest macro-F1 to the highest."""
    names = sorted((name for name in subjects if subjects[name]["epochs"]), key=lambda name: subjects[name]["macro_f1"])
    figure, (mix, scores) = plots.new_figure(2, height=4.2, sharex=True)
    places, below = np.arange(len(names)), np.zeros(len(names))
    colours = {stage: colour for stage, colour in plots.STAGE_COLOURS.items() if stage in classes}
    for stage in reversed(colours):
        shares = [sum(subjects[name]["confusion"][classes.index(stage)]) / subjects[name]["epochs"] for name in names]
        mix.bar(places, shares, 0.85, bottom=below, color=colours[stage])
        below = below + shares
    mix.set(title="Scored stages of each patient", ylim=(0, 1))
    mix.set_yticks([0, 0.5, 1], ["0", "50%", "100%"])
    plots.draw_key(mix, colours)
    marks = {"accuracy": (-0.2, plots.MUTED), "macro_f1": (0, plots.ACCENT), "kappa": (0.2, plots.ALERT)}
    for key, (shift, colour) in marks.items():
        values = np.array([subjects[name][key] for name in names], dtype=float)
        scores.plot(places + shift, values, "o", color=colour, markersize=4.5 if len(names) <= _MOST_NAMED else 2.5)
    scores.set(title="Their scores", ylim=(min(0, scores.get_ylim()[0]), 1.04), xlim=(-0.6, len(names) - 0.4))
    plots.draw_key(scores, {SCORES[key]: colour for key, (_, colour) in marks.items()})
    shown = [name[-24:] for name in names] if len(names) <= _MOST_NAMED else []
    scores.set_xticks(places[: len(shown)], shown, rotation=90 if sum(map(len, shown)) > 90 else 0, fontsize=7.5)
    scores.grid(axis="y")
    return figure


@plots.plot_style()
def quality_figure(recordings: Mapping[str, Json]) -> Figure:
    """Plot each recording's scores against its share of poor signal."""
    figure, panels = plots.new_figure(1, 2, height=2.6)
    shares = 100 * np.array([found["poor_signal_share"] for found in recordings.values()], dtype=float)
    for axes, key in zip(panels, ("kappa", "accuracy"), strict=True):
        values = np.array([found[key] for found in recordings.values()], dtype=float)
        axes.plot(shares, values, "o", color=plots.ACCENT, markersize=5, alpha=0.7, markeredgewidth=0)
        axes.set(title=SCORES[key], xlabel="Scored epochs with a flag on the signal, or no stage (%)")
        axes.set_ylim(min(0, axes.get_ylim()[0]), 1.04)
        axes.grid()
    return figure


@plots.plot_style()
def training_figure(histories: Sequence[Json]) -> Figure:
    """Plot the training of each part of a network, with a line for each fold."""
    curves = [(part, key, label) for part in histories[0] for key, label in _CURVES.items()]
    curves = [
        curve
        for curve in curves
        if any(row.get(curve[1]) is not None for one in histories for row in one.get(curve[0], ()))
    ]
    figure, panels = plots.new_figure(1, len(curves), width=min(10, 3.3 * len(curves)), height=2.4, squeeze=False)
    for axes, (part, key, label) in zip(panels.flat, curves, strict=True):
        for history in histories:
            values = [math.nan if row.get(key) is None else row[key] for row in history.get(part, ())]
            axes.plot(range(1, len(values) + 1), values, ".-", color=plots.ACCENT, alpha=0.6, linewidth=1, markersize=3)
        axes.set(title=f"{part.upper()}: {label}", xlabel="Pass")
        axes.locator_params(axis="x", integer=True, nbins=5, min_n_ticks=1)
    return figure
