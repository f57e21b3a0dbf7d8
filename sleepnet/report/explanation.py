"""The page of `sleepnet explain`: a summary by stage and band, and each explained epoch drawn on its signals."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.core.wording import moment_text
from sleepnet.evaluation.sleep_statistics import clock_of
from sleepnet.evaluation.trust import all_findings
from sleepnet.report.page import Section, Table, write_page
from sleepnet.report.plots import ACCENT, INK, MUTED, new_figure, plot_style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sleepnet.inference.explanation import EpochExplanation, Explanation

_FOR = "#e0861a"
_METHOD = (
    "Each part of an epoch is weakened in turn to a tenth of its power, and the recording is staged again. Bands and "
    "leads are weakened for a minute on either side too, and a lead that the model can do without is left out. A "
    "figure is the fall in the probability of the epoch's stage, in percentage points: the larger, the more the stage "
    "rests on that part. A negative one speaks against the stage. The figures do not add up, and they describe the "
    "model, not the brain."
)
_READING = (
    "Deep sleep should rest on delta, N2 partly on sigma, and wake on alpha and faster activity. A stage that rests on "
    "mains hum, or wake that rests on beta in a child on a benzodiazepine, may not be what it is called."
)


def _points(fall: float) -> int:
    return round(100 * fall)


def summary_table(explanation: Explanation) -> Table:
    """Tabulate the mean fall in each stage's probability, by band and by signal."""
    parts = {stage: {**explanation.bands[stage], **own} for stage, own in explanation.signals.items()}
    rows = [[stage, explanation.counts[stage], *map(_points, own.values())] for stage, own in parts.items()]
    title = "Fall in the stage's probability without each band or signal, in percentage points"
    return Table(["Stage", "Epochs", *next(iter(parts.values()))], rows, title)


@plot_style()
def _summary_figure(explanation: Explanation) -> Figure:
    from matplotlib.colors import LinearSegmentedColormap

    table = summary_table(explanation)
    values, names = np.array([row[2:] for row in table.rows], dtype=float), list(table.header[2:])
    figure, axes = new_figure(height=0.9 + 0.42 * len(values))
    most = max(np.abs(values).max(), 10)
    colours = LinearSegmentedColormap.from_list("falls", [ACCENT, "white", _FOR])
    axes.imshow(values, cmap=colours, vmin=-most, vmax=most, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        axes.text(column, row, f"{value:.0f}".replace("-", "−"), ha="center", va="center", color=INK)
    axes.set_xticks(range(len(names)), [f"{name}\n{explanation.band_text(name)}" for name in names])
    axes.set_yticks(range(len(values)), [f"{row[0]} ({row[1]} epochs)" for row in table.rows])
    if 0 < (bands := len(next(iter(explanation.bands.values())))) < len(names):
        axes.axvline(bands - 0.5, color=MUTED, linewidth=1)
    axes.tick_params(length=0, top=False, labeltop=True, labelbottom=False, labelcolor=INK)
    axes.spines[:].set_visible(False)
    return figure


@plot_style()
def _epoch_figure(epoch: EpochExplanation) -> Figure:
    parts = {**epoch.bands, **epoch.signals, "neighbours": epoch.neighbours}
    layout: Any = [[f"lead {row}", "parts"] for row in range(len(epoch.waveforms))] + [["seconds", "parts"]]
    figure, unused = new_figure(height=max(1.0 + 1.1 * len(epoch.waveforms), 0.6 + 0.2 * len(parts)))
    unused.remove()
    heights = [2.0] * len(epoch.waveforms) + [1.0]
    axes = figure.subplot_mosaic(layout, width_ratios=[4.2, 1], height_ratios=heights)
    edges = np.linspace(0, EPOCH_SECONDS, len(epoch.seconds) + 1)
    for row, (name, samples) in enumerate(epoch.waveforms.items()):
        lane = axes[f"lead {row}"]
        for first, last, shade in zip(edges, edges[1:], epoch.shades, strict=False):
            lane.axvspan(first, last, color=_FOR, alpha=0.45 * shade, linewidth=0)
        lane.plot(np.arange(len(samples)) * EPOCH_SECONDS / len(samples), samples, color=INK, linewidth=0.5)
        lane.set(xlim=(0, EPOCH_SECONDS), xticklabels=[], ylabel=name)
        lane.invert_yaxis()  # negative up, as scorers read it
    below, side, falls = axes["seconds"], axes["parts"], 100 * epoch.seconds
    below.bar(edges[:-1], falls, np.diff(edges) * 0.94, align="edge", color=np.where(falls > 0, _FOR, ACCENT))
    below.set(xlim=(0, EPOCH_SECONDS), ylim=(min(falls.min(initial=0), 0), falls.max(initial=2)))
    below.set(xlabel="Seconds", ylabel="Fall", visible=len(falls) > 0)
    falls = 100 * np.array(list(parts.values()))
    side.barh(list(parts), falls, color=np.where(falls > 0, _FOR, ACCENT))
    side.axvline(0, color=MUTED, linewidth=0.7)
    side.set(xlabel="Fall (points)", xlim=(min(falls.min(), 0) - 1, max(falls.max(), 10) + 1))
    side.invert_yaxis()
    return figure


def write_explanation(path: Path, explanation: Explanation, title: str) -> None:
    """Write the page atomically."""
    staged = explanation.hypnogram
    caption = "The mean fall in each stage's probability, in percentage points, over epochs from all of the recording."
    sections = [
        Section(
            "What each stage rests on", f"{_METHOD}\n\n{_READING}", figures=[(caption, _summary_figure(explanation))]
        )
    ]
    for one in explanation.epochs:
        when = moment_text(clock_of(staged), float(staged.onsets[one.epoch]))
        sections.append(
            Section(f"Epoch {one.epoch + 1:,}, {when}: {one.stage}", str(one), figures=[_epoch_figure(one)])
        )
    sections.append(Section("The model", tables=[Table(["", ""], list(explanation.model_facts.items()))], folded=True))
    subtitle = (
        f"Why the model gives its stages, from {staged.channel}. Signals are drawn as it reads them, negative up."
    )
    write_page(path, title, sections, subtitle, all_findings(staged))
