"""The aEEG on its usual scale: linear to 10 µV, logarithmic from there to 100 µV."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sleepnet.dsp.aeeg import MARGIN_SECONDS, TRACE_RATE, Trace
from sleepnet.report.plots import ACCENT, INK, RULE, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TICKS_UV = (0, 5, 10, 25, 50, 100)
COLUMNS = 1500  # about one to a pixel
TOP = 2.1  # a little over 100 µV


def aeeg_height(microvolts: ArrayLike) -> NDArray[np.float64]:
    """0 to 1 for 0 to 10 µV, and 1 to 2 for 10 to 100 µV."""
    values = np.asarray(microvolts, dtype=np.float64)
    return np.minimum(np.where(values > 10, np.log10(np.maximum(values, 10)), values / 10), TOP)


def draw_aeeg(axes: Axes, trace: Trace, first: float = 0.0, last: float | None = None) -> None:
    """The band that a monitor's pen would sweep from ``first`` to ``last`` seconds, and the margins; x is in hours."""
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
    margins = trace.margins
    shown = (margins.onsets >= first - MARGIN_SECONDS) & (margins.onsets <= last)
    for margin in margins:
        hours = (margins.onsets[shown] + MARGIN_SECONDS / 2) / 3600
        axes.plot(hours, aeeg_height(margin[shown]), color=INK, linewidth=0.6 if shown.sum() < 2 * COLUMNS else 0.25)
    shade(axes, [(span.onset / 3600, span.duration / 3600) for span in trace.constant], zorder=0)
    axes.set_yticks(aeeg_height(TICKS_UV), [str(tick) for tick in TICKS_UV])
    axes.grid(axis="y", color=RULE, linewidth=0.5)
    axes.set(xlim=(first / 3600, last / 3600), ylim=(0, TOP), ylabel="aEEG (µV)")
