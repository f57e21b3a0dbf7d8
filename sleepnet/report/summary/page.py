"""A summary's files."""

from __future__ import annotations

from textwrap import fill
from typing import TYPE_CHECKING

from sleepnet.evaluation.metrics import SCORES
from sleepnet.io.atomic import check_output, writing
from sleepnet.io.guard import remove_output
from sleepnet.io.tables.writing import write_table
from sleepnet.report import plots
from sleepnet.report.page import Section, Table, write_page
from sleepnet.report.score_tables import MEAN_KAPPA
from sleepnet.report.summary import tables
from sleepnet.report.summary.lines import Line, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("summary.csv", "differences.csv", "summary.png", "summary.html")
_PLOTTED = {"mean_kappa": MEAN_KAPPA, "macro_f1": SCORES["macro_f1"], "kappa": "Pooled κ"}
_MOST_PLOTTED = 60
_LABEL_LETTERS = 50


def _marks(line: Line, name: str) -> tuple[float | None, list[float] | None, list[float]]:
    """A score, its interval, and its value in each fold."""
    folds = [fold[name] for fold in line.folds if fold.get(name) is not None]
    if name == "mean_kappa":
        return line.kappa_per_recording.get("mean"), line.kappa_per_recording.get("interval"), folds
    return (line.scores or line.run.metrics).get(name), line.intervals.get(name), folds


@plots.plot_style()
def summary_figure(summary: Summary) -> Figure:
    """A row per line: the score, its interval, and each fold."""
    lines = [line for line in summary.variant_lines if line.is_default or len(summary.variant_lines) <= _MOST_PLOTTED]
    tested = any(line.scores for line in lines)
    shown = _PLOTTED if tested else {"validation_kappa": "Validation κ"}
    lacks = [" ".join(() if tested else line.run.metrics["validation_lacks"]) for line in lines]
    labels = [
        fill(summary.label(line) + f" (no {stages})" * bool(stages), _LABEL_LETTERS)
        for line, stages in zip(lines, lacks, strict=True)
    ]
    row_inches = 0.25 + 0.13 * max(label.count("\n") for label in labels)
    figure, panels = plots.new_figure(1, len(shown), height=0.9 + row_inches * len(lines), sharey=True, squeeze=False)
    for axes, (name, title) in zip(panels.flat, shown.items(), strict=True):
        for row, line in enumerate(lines):
            colour = plots.ACCENT if line.is_default else plots.MUTED
            score, interval, folds = _marks(line, name)
            axes.plot(folds, [row] * len(folds), "|", color=colour, alpha=0.4, markersize=7)
            if interval:
                axes.plot(interval, [row, row], color=colour, linewidth=1.3)
            if score is not None:
                axes.plot(score, row, "o", color=colour, markersize=5.5)
            if row and line.run is not lines[row - 1].run:
                axes.axhline(row - 0.5, color=plots.RULE, linewidth=0.6)
        axes.set_title(title)
        axes.grid(axis="x")
        axes.locator_params(axis="x", nbins=4)
        axes.tick_params(axis="y", length=0)
    panels[0, 0].set_yticks(range(len(lines)), labels)
    panels[0, 0].set_ylim(len(lines) - 0.5, -0.5)
    if any(run.metrics["simulated"] for run in summary.runs):
        figure.supxlabel("With simulated data", fontsize=8, color=plots.MUTED)
    return figure


def summary_tables(summary: Summary, reference: Line | None) -> list[Table]:
    """The tables that have a row, the lead table first."""
    found = [tables.lead_table(summary), tables.pooled_table(summary), tables.fold_mean_table(summary)]
    found += [] if reference is None else [tables.difference_table(summary, reference)]
    found.append(tables.finetuning_table(summary))
    return [table for table in found if table.rows] + tables.published(summary)[0]


def write_summary(summary: Summary, shown: list[Table]) -> list[str]:
    """Write those of `FILES` that have something to hold, and return their names."""
    scores, differences, picture, page = paths = [summary.folder / name for name in FILES]
    for path in paths:
        check_output(path)
    for path, records in ((scores, tables.summary_records(summary)), (differences, tables.difference_records(summary))):
        if records:
            write_table(path, list(records[0]), [list(record.values()) for record in records])
        elif path.exists():
            remove_output(path)
    figure = summary_figure(summary)
    with writing(picture) as scratch:
        scratch.write_bytes(plots.png_bytes(figure))
    caption = "Dots are scores, lines their 95% intervals, and ticks single folds. Blue is a default variant."
    sections = [Section("", tables=shown[:1]), Section("", tables=shown[1:], figures=[(caption, figure)])]
    write_page(page, f"Summary of {summary.folder.resolve().name}", sections, summary.title, tables.cautions(summary))
    return [path.name for path in paths if path.exists()]
