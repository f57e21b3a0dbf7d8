"""The aEEG on its usual scale, linear to 10 µV and logarithmic to 100 µV, and its summaries by age."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sleepnet.dsp.aeeg import MARGIN_SECONDS, TRACE_RATE, AeegTrace, Margins
from sleepnet.report.plots import ACCENT, INK, RULE, new_figure, plot_style, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TICKS_UV = (0, 5, 10, 25, 50, 100)
COLUMNS = 1500  # about one to a pixel
TOP = 2.1  # a little over 100 µV
_COLOURS = {"CNV": "#2b6cb0", "DNV": "#93c9e6", "BS": "#e3a72f", "LV": "#b5532a", "FT": "#4a2c3a"}
_COLOURS |= {"present": "#1f3f7a", "immature": "#5b9fd4"}


def aeeg_height(microvolts: ArrayLike) -> NDArray[np.float64]:
    """Map µV to the aEEG's axis: 0 to 10 µV onto 0 to 1, and 10 to 100 µV onto 1 to 2."""
    values = np.asarray(microvolts, dtype=np.float64)
    return np.minimum(np.where(values > 10, np.log10(np.maximum(values, 10)), values / 10), TOP)


def draw_aeeg(
    axes: Axes, trace: AeegTrace, first: float = 0.0, last: float | None = None, margins: Margins | None = None
) -> None:
    """Draw the aEEG band and its margins from ``first`` to ``last`` seconds; x is in hours."""
    last = max(trace.duration, 1.0) if last is None else last
    values, begin = trace.between(first, last), max(first, 0.0)
    size = math.ceil(len(values) / COLUMNS)
    if size == 1:
        hours = (begin + (np.arange(len(values)) + 0.5) / TRACE_RATE) / 3600
        axes.plot(hours, aeeg_height(values), color=ACCENT, linewidth=0.6, alpha=0.7)
    elif size:
        columns = np.pad(values, (0, -len(values) % size), constant_values=np.nan).reshape(-1, size)
        hours = (begin + (np.arange(len(columns)) + 0.5) * size / TRACE_RATE) / 3600
        ordered, top = np.sort(columns, axis=1), np.maximum(np.isfinite(columns).sum(axis=1) - 1, 0)
        for trim, alpha in ((0.005, 0.3), (0.15, 0.55)):  # darker where the pen passes more often
            low, high = (ordered[np.arange(len(top)), np.rint(top * share).astype(int)] for share in (trim, 1 - trim))
            axes.fill_between(hours, aeeg_height(low), aeeg_height(high), color=ACCENT, alpha=alpha, linewidth=0)
    margins = margins or trace.margins
    shown = (margins.onsets >= first - MARGIN_SECONDS) & (margins.onsets <= last)
    for margin in margins:
        hours = (margins.onsets[shown] + MARGIN_SECONDS / 2) / 3600
        axes.plot(hours, aeeg_height(margin[shown]), color=INK, linewidth=0.6 if shown.sum() < 2 * COLUMNS else 0.25)
    shade(axes, [(span.onset / 3600, span.duration / 3600) for span in trace.constant], zorder=0)
    axes.set_yticks(aeeg_height(TICKS_UV), [str(tick) for tick in TICKS_UV])
    axes.grid(axis="y", color=RULE, linewidth=0.5)
    axes.set(xlim=(first / 3600, last / 3600), ylim=(0, TOP), ylabel="aEEG (µV)")


@plot_style()
def shares_figure(counts: Mapping[str, Sequence[int]], names: Sequence[str]) -> Figure:
    """Draw a bar for each group, divided among ``names`` by their counts."""
    figure, axes = new_figure(height=0.9 + 0.3 * len(counts))
    table = np.array(list(counts.values()))
    percent = 100 * table / np.maximum(table.sum(axis=1, keepdims=True), 1)
    labels = [f"{group} ({sum(row)})" for group, row in counts.items()]
    for name, widths, ends in zip(names, percent.T, percent.cumsum(axis=1).T, strict=True):
        axes.barh(labels, widths, left=ends - widths, color=_COLOURS.get(name, RULE), label=name, height=0.7)
    axes.set(xlim=(0, 100), ylim=(len(counts) - 0.5, -0.5), xlabel="% of sections")
    figure.legend(loc="outside upper center", ncols=len(names))
    return figure


@plot_style()
def amplitudes_figure(values: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """Draw three measures of the sections by group, with the median and quartiles."""
    figure, axes = new_figure(height=3.2)
    for shift, colour, (title, groups) in zip(
        (0.12, 0, -0.12), ("#1f3f7a", "#3a8391", "#e3a72f"), values.items(), strict=True
    ):
        quartiles = [np.percentile(each, (25, 50, 75)) if len(each) else np.full(3, np.nan) for each in groups.values()]
        low, median, high = np.transpose(quartiles)
        places = np.arange(len(groups)) + shift
        axes.errorbar(places, median, (median - low, high - median), fmt="o-", color=colour, capsize=3, label=title)
        for place, each in zip(places, groups.values(), strict=True):
            axes.plot([place] * len(each), each, ".", color=colour, alpha=0.3, markersize=4)
        axes.set_xticks(range(len(groups)), list(groups))
        axes.set(xlim=(-0.5, len(groups) - 0.5), ylabel="µV, median and quartiles")
    axes.set_ylim(bottom=0)
    axes.grid(axis="y")
    figure.legend(loc="outside upper center", ncols=len(values))
    return figure
