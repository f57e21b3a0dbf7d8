"""Figures in one quiet style. Time runs along x in hours from the start of the recording."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import stretches
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, INDETERMINATE, UNSCORED, Scheme, class_indices
from sleepnet.core.wording import Clock, on_the_clock
from sleepnet.evaluation.metrics import ratio
from sleepnet.evaluation.sleep_statistics import clock_of, not_sleep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, MUTED, RULE, ACCENT, ALERT = "#1f2933", "#66727f", "#d5dae0", "#2b6cb0", "#b5532a"
# In the order of a hypnogram's rows. Sleep darkens with depth, so a grey print still reads.
STAGE_COLOURS = {
    "W": "#e3a72f",
    "REM": "#b8569a",
    "ACTIVE": "#b8569a",
    "SLEEP": "#3f7fbf",
    INDETERMINATE: "#8f8bbd",
    "N1": "#93c9e6",
    "LIGHT": "#5b9fd4",
    "NSWS": "#5b9fd4",
    "N2": "#4a90cc",
    "NREM": "#3a8391",
    "QUIET": "#1f3f7a",
    "N3": "#1f3f7a",
    "SWS": "#1f3f7a",
    UNSCORED: "#e3e5e8",
}
NOT_SLEEP_COLOUR, NOT_SLEEP_SHADE = "#a61b1b", "#f6dcdc"
EPOCH_HOURS = EPOCH_SECONDS / 3600
# Matplotlib's own font has no Chinese, Japanese or Korean. These come with Linux, macOS and Windows.
_CJK_FONTS = (
    *("Noto Sans CJK SC", "Noto Sans CJK JP", "Source Han Sans SC", "WenQuanYi Zen Hei"),
    *("PingFang SC", "Hiragino Sans", "Apple SD Gothic Neo", "Arial Unicode MS"),
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic"),
)
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.color": INK,
    "axes.edgecolor": "#aab2bb",
    "axes.labelcolor": INK,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.axisbelow": True,
    "grid.color": "#e8ebee",
    "legend.frameon": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
}


@cache
def _fonts() -> list[str]:
    from matplotlib.font_manager import fontManager

    installed = set(fontManager.get_font_names())
    return ["DejaVu Sans", *(name for name in _CJK_FONTS if name in installed)]


@contextmanager
def plot_style() -> Iterator[None]:
    """Apply the house style, as a block or a decorator. It leaves the caller's own settings as they were."""
    import matplotlib

    with matplotlib.rc_context(_STYLE | {"font.family": _fonts()}):
        yield


@plot_style()
def new_figure(
    rows: int = 1, columns: int = 1, *, width: float = 10.0, height: float = 3.0, **subplots: Any
) -> tuple[Figure, Any]:
    """Make a figure, in inches, and its axes as `Figure.subplots` gives them. Ten inches fill a page."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **subplots)


@plot_style()
def png_bytes(figure: Figure) -> bytes:
    """Render a figure for a page. Text in it is never read as a formula."""
    from matplotlib.text import Text

    for axes in figure.axes:
        axes.get_xticklabels(which="both"), axes.get_yticklabels(which="both")  # fills in their text
    for text in figure.findobj(Text):
        # A name with dollar signs is no formula; only matplotlib's own powers of ten are.
        if not text.get_text().startswith(r"$\mathdefault{"):
            text.set_parse_math(False)
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|.*constrained_layout not applied")
        figure.savefig(picture, format="png", dpi=150, metadata={"Software": None})
    return picture.getvalue()


def hour_spans(hypnogram: Hypnogram, chosen: NDArray[np.bool_]) -> list[tuple[float, float]]:
    """List the runs of chosen epochs as (start, length) in hours."""
    first = hypnogram.first_onset / 3600
    return [(first + run.start * EPOCH_HOURS, (run.stop - run.start) * EPOCH_HOURS) for run in stretches(chosen)]


def shade(axes: Axes, spans: Sequence[tuple[float, float]], colour: str = STAGE_COLOURS[UNSCORED], **more: Any) -> None:
    """Mark (start, length) spans over the full height of the axes."""
    axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), facecolor=colour, linewidth=0, **more)


def draw_bars(axes: Axes, spans: Sequence[tuple[float, float]], row: float, colour: str) -> None:
    """Draw (start, length) spans along a row. Their edge keeps one that is thinner than a pixel from fading."""
    axes.broken_barh(spans, (row - 0.3, 0.6), color=colour, linewidth=0.3, snap=False, zorder=3)


def draw_key(axes: Axes, colours: dict[str, str]) -> None:
    """Draw a legend on the line of the axes' title."""
    from matplotlib.patches import Patch

    handles = [Patch(facecolor=colour, label=label) for label, colour in colours.items()]
    spacing: dict[str, Any] = {"handlelength": 0.9, "handletextpad": 0.4, "columnspacing": 1.1, "borderaxespad": 0}
    axes.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(handles), fontsize=8, **spacing)


def in_scheme(scored: Hypnogram, scheme: Scheme | None) -> Hypnogram:
    """Put a scoring in a model's classes, where they fit, so that the two read alike."""
    if scheme is None:
        return scored
    classes = class_indices(scored.candidates(scheme))
    stages = np.where(classes >= 0, np.array(scheme.classes)[classes], scored.stages)
    return replace(scored, stages=stages, scheme=None, probabilities=None)


def stage_rows(*hypnograms: Hypnogram) -> list[str]:
    """List the rows that these hypnograms need, from wake down to the deepest sleep."""
    labels = {"W"}
    for hypnogram in hypnograms:
        labels |= set(hypnogram.stages.tolist()) | set(hypnogram.scheme.classes if hypnogram.scheme else ())
    return [label for label in STAGE_COLOURS if label in labels - {UNSCORED}]


def draw_hypnogram(axes: Axes, hypnogram: Hypnogram, rows: Sequence[str] | None = None) -> None:
    """Draw stages as coloured bars, joined by a thin line. Time without a stage is grey."""
    rows = rows or stage_rows(hypnogram)
    levels = np.full(len(hypnogram), np.nan)
    for level, label in enumerate(rows):
        levels[hypnogram.stages == label] = level
        spans, colour = hour_spans(hypnogram, hypnogram.stages == label), STAGE_COLOURS[label]
        draw_bars(axes, spans, level, colour)
    shade(axes, hour_spans(hypnogram, hypnogram.stages == UNSCORED), zorder=1)
    changes = np.flatnonzero(np.abs(np.diff(levels)) > 0)
    faint = min(1.0, 250 / max(len(changes), 1))  # a week of joins would hide the bars
    hours = hypnogram.onsets[changes + 1] / 3600
    axes.vlines(hours, levels[changes], levels[changes + 1], color="#aab2bb", linewidth=0.5, alpha=faint, zorder=2)
    axes.set_yticks(range(len(rows)), rows)
    axes.set_ylim(len(rows) - 0.45, -0.55)
    axes.tick_params(axis="y", length=0)
    first = hypnogram.first_onset / 3600
    axes.set_xlim(first, first + max(len(hypnogram), 1) * EPOCH_HOURS)


def draw_counted_stages(axes: Axes, hypnogram: Hypnogram, rows: Sequence[str] | None = None) -> None:
    """Draw the stages with time that is not sleep or wake in red, whatever stage the model gave it."""
    patterns = not_sleep(hypnogram)
    draw_hypnogram(axes, hypnogram.without(patterns), rows or stage_rows(hypnogram))
    spans = hour_spans(hypnogram, patterns)
    shade(axes, spans, NOT_SLEEP_SHADE, zorder=1.5)
    axes.broken_barh(
        spans, (0, 0.06), transform=axes.get_xaxis_transform(), color=NOT_SLEEP_COLOUR, linewidth=0.3, zorder=4
    )


def plot_hypnogram(axes: Axes, hypnogram: Hypnogram) -> None:
    """Draw the stages and their clock on a caller's own axes."""
    draw_counted_stages(axes, hypnogram)
    clock_axis(axes, clock_of(hypnogram))


def clock_axis(axes: Axes, start: Clock) -> None:
    """Label x with clock time, or with hours if ``start`` is unknown. Set the limits first."""
    first, last = axes.get_xlim()
    steps = (1 / 60, 1 / 12, 1 / 6, 0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 96, 168)
    step = next((step for step in steps if (last - first) / step <= 14.5), 168 * math.ceil((last - first) / 2016))
    offset = 0.0 if start is None else start.hour + start.minute / 60 + start.second / 3600
    counts = range(math.ceil((first + offset) / step - 1e-6), math.floor((last + offset) / step + 1e-6) + 1)
    ticks = [count * step - offset for count in counts]
    if start is None:
        unit, per_hour = ("Minutes", 60) if step < 0.25 else ("Hours", 1)
        axes.set_xticks(ticks, [f"{round(tick * per_hour, 2):g}" for tick in ticks])
        axes.set_xlabel(f"{unit} from the start of the recording")
    else:
        moments = [on_the_clock(start, 3600 * tick + 1) for tick in ticks]
        dated = [at == 0 or day != moments[at - 1][0] for at, (day, _) in enumerate(moments)]
        labels = [f"{time:%H:%M}" + f"\n{day}" * new for (day, time), new in zip(moments, dated, strict=True)]
        axes.set_xticks(ticks, labels if step < 24 else [day for day, _ in moments])
    axes.set_xlim(first, last)


def draw_confusion(axes: Axes, confusion: Sequence[Sequence[int]], classes: Sequence[str]) -> None:
    """Draw each scored class's epochs by predicted class: the share of the row, and the count."""
    counts = np.asarray(confusion)
    shares = np.nan_to_num(ratio(counts, counts.sum(axis=1, keepdims=True)))
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1.1)
    for (row, column), count in np.ndenumerate(counts):
        style: dict[str, Any] = {"ha": "center", "color": "white" if shares[row, column] > 0.6 else INK}
        if count:
            axes.text(column, row, f"{shares[row, column]:.0%}", va="bottom", fontsize=8.5, **style)
            axes.text(column, row + 0.07, f"{count:,}", va="top", fontsize=6.5, alpha=0.8, **style)
    axes.set_xticks(range(len(classes)), classes)
    axes.set_yticks(range(len(classes)), classes)
    axes.set(xlabel="Predicted", ylabel="Scored")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
