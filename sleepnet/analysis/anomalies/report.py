"""Write an anomaly study: its tables, its JSON and its report."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sleepnet.analysis.anomalies import report as anomaly_plots
from sleepnet.analysis.anomalies import summary as anomaly_tables
from sleepnet.analysis.anomalies.detection import Anomalies, Judged
from sleepnet.analysis.anomalies.summary import Json, anomaly_findings, reference_name
from sleepnet.analysis.scatter_plots import central_range, draw_components
from sleepnet.analysis.study_folder import begin_folder, finish_folder, settings_table
from sleepnet.core.pca import PrincipalComponents
from sleepnet.core.stages import UNSCORED
from sleepnet.report import plots
from sleepnet.report.page import Section, write_page
from sleepnet.report.plots import ACCENT, ALERT, INK, MUTED, STAGE_COLOURS, new_figure, plot_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NEAREST, _FARTHEST = 0.25, 100  # distances are drawn within these multiples of the threshold
SUMMARY_FILE = "anomalies.json"
_MOST_NIGHTS = 12  # drawn over time; the tables hold every one
_ROWS_PER_FIGURE = 40


@plot_style()
def stage_table_figure(summary: Json) -> Figure:
    tables = {name: table for name, table in summary["stage_tables"].items() if set(table) != {UNSCORED}}
    figure, panels = new_figure(1, len(tables), width=5 * len(tables), height=3.6, squeeze=False)
    for axes, (name, table) in zip(panels[0], tables.items(), strict=True):
        _draw_rates(axes, [row["rates"] for row in table.values()], list(table), summary["stages"])
        axes.set(title=reference_name(summary) if name == "reference" else "Target", xlabel="Model", ylabel="Scored as")
    return figure


@plot_style()
def recordings_figure(rows: Sequence[Json], stages: Sequence[str]) -> Figure:
    """Draw each recording's rate per stage, and how many stages accept its epochs."""
    from matplotlib import colormaps

    figure, (left, right) = new_figure(1, 2, height=1.2 + 0.24 * len(rows), sharey=True)
    _draw_rates(left, [row["rates"] for row in rows], [row["label"][-40:] for row in rows], stages)
    left.set(title="Share of epochs that are anomalous", xlabel="Model")
    shares = np.array([row["accepted_by"] for row in rows])
    colours = [ALERT, *colormaps["Blues"](np.linspace(0.25, 0.95, len(stages)))]
    for count, colour in enumerate(colours):
        before = shares[:, :count].sum(axis=1)
        right.barh(range(len(rows)), shares[:, count], 0.8, left=before, color=colour, label=str(count))
    right.set(title="How many stages accept an epoch", xlabel="Share of epochs", xlim=(0, 1))
    right.set_ylim(len(rows) - 0.5, -0.5)
    right.tick_params(axis="y", length=0)
    right.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, labelspacing=0.15, borderpad=0)
    return figure


@plot_style()
def histogram_figure(found: Anomalies) -> Figure:
    stages = found.reference.stages
    figure, panels = new_figure(1, len(stages), height=2.6, squeeze=False, sharex=True, sharey=True)
    edges = np.geomspace(_NEAREST, _FARTHEST, 60)
    parts = [("Training, own stage", found.trained, MUTED), ("Held out, own stage", found.held_out, ACCENT)]
    for column, (stage, axes) in enumerate(zip(stages, panels[0], strict=True)):
        for name, members, colour in [*parts, ("Target, all epochs", found.target, ALERT)]:
            if not members:
                continue
            own = [slice(None) if members is found.target else one.scored == stage for one in members]
            values = np.concatenate(
                [_relative(m)[m.features.kept, column][o] for m, o in zip(members, own, strict=True)]
            )
            counts = np.histogram(np.clip(values[~np.isnan(values)], edges[0], edges[-1]), edges)[0]
            axes.stairs(counts / max(counts.sum(), 1), edges, color=colour, label=None if column else name)
        axes.axvline(1, color=INK, linewidth=0.7, linestyle=":")
        axes.set(title=f"{stage} model", xscale="log")
        axes.set_xticks([1, 10, 100], ["1", "10", "100"])
    panels[0, 0].set_ylabel("Share of epochs")
    figure.supxlabel("Distance / threshold", fontsize=9)
    figure.legend(loc="outside upper right", ncols=3)
    return figure


@plot_style()
def components_figure(found: Anomalies) -> Figure:
    """Draw the reference's first two components by stage, and the target among them."""
    members = found.trained + found.target
    values = np.vstack([one.features.values[one.features.kept] for one in members])
    scored = np.concatenate([one.scored for one in found.trained])
    # Clipped, or the components would only point at a few artefacts.
    reference = np.clip(values[: len(scored)], *np.percentile(values[: len(scored)], [0.5, 99.5], axis=0))
    points = PrincipalComponents.fitted(reference, 2).transform(values)
    points = np.column_stack([points, np.zeros(len(points))])[:, :2]
    count = 1 + bool(found.target)
    figure, panels = new_figure(1, count, width=5 * count, height=4, squeeze=False)
    limits = central_range(points[: len(scored)])
    if found.target:  # make room for the bulk of the target, but never shrink the reference to under a third
        reach = limits[1] - limits[0]
        low, high = np.clip(central_range(points[len(scored) :], fence=1.0), limits[0] - reach, limits[1] + reach)
        limits = np.array([np.minimum(limits[0], low), np.maximum(limits[1], high)])
    title = "Reference, by scored stage"
    draw_components(panels[0, 0], points[: len(scored)], scored, STAGE_COLOURS, title, limits=limits)
    if found.target:
        verdicts = np.where(np.concatenate([one.accepting for one in found.target]), "some stage", "no stage")
        labels = np.concatenate([np.full(len(scored), "reference"), verdicts])
        colours = {"reference": "#c5cbd2", "some stage": ACCENT, "no stage": ALERT}
        draw_components(panels[0, 1], points, labels, colours, "Target, by whether a stage accepts it", limits=limits)
    return figure


@plot_style()
def time_figure(recordings: Sequence[Judged], stages: Sequence[str]) -> Figure:
    """Draw a column for each recording: its scoring, its distances, and the stages that accept each epoch."""
    scored = any((one.scored != UNSCORED).any() for one in recordings)
    heights = ([1.0] if scored else []) + [1.9, 0.25 + 0.15 * len(stages)]
    figure, panels = new_figure(
        len(heights), len(recordings), height=sum(heights) + 1, height_ratios=heights, sharex="col", squeeze=False
    )
    rows = plots.stage_rows(*(one.features.night.scoring for one in recordings))
    for judged, column in zip(recordings, panels.T, strict=True):
        scoring, relative = judged.features.night.scoring, _relative(judged)
        lines, bars = column[-2:]
        if scored:
            plots.draw_hypnogram(column[0], scoring, rows)
        for place, stage in enumerate(stages):
            colour = STAGE_COLOURS[stage]
            shown = np.clip(relative[:, place], _NEAREST, _FARTHEST)
            lines.plot(scoring.onsets / 3600 + plots.EPOCH_HOURS / 2, shown, color=colour, linewidth=0.6, label=stage)
            spans = plots.hour_spans(scoring, relative[:, place] <= 1)
            bars.broken_barh(spans, (place - 0.4, 0.8), facecolor=colour, linewidth=0, snap=False)
        spans = plots.hour_spans(scoring, judged.features.kept & ~(relative <= 1).any(axis=1))
        bars.broken_barh(spans, (len(stages) - 0.4, 0.8), facecolor=ALERT, linewidth=0, snap=False)
        bars.set_yticks(range(len(stages) + 1), [*stages, "none"])
        bars.tick_params(axis="y", length=0, labelsize=8)
        first = scoring.first_onset / 3600
        bars.set(ylim=(len(stages) + 0.6, -0.6), xlim=(first, first + len(scoring) * plots.EPOCH_HOURS))
        lines.axhline(1, color=INK, linewidth=0.8, linestyle=":")
        lines.set(yscale="log", ylim=(0.9 * _NEAREST, 1.1 * _FARTHEST))
        lines.set_yticks([1, 10, 100], ["1", "10", "100"])
        for axes in (lines, bars):
            plots.shade(axes, plots.hour_spans(scoring, ~judged.features.kept))
        plots.clock_axis(bars, scoring.start)
        if len(recordings) > 1:
            bars.tick_params(axis="x", labelsize=7)
        column[0].set_title(judged.features.label[-60:])
    for axes, label in zip(panels[::-1, 0], ("Accepted by", "Distance / threshold", "Scored"), strict=False):
        axes.set_ylabel(label)
    figure.align_ylabels()
    legend = panels[-2, -1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, handlelength=1, borderpad=0)
    for line in legend.get_lines():
        line.set_linewidth(2.5)
    return figure


def _relative(judged: Judged) -> np.ndarray:
    return judged.distances / np.maximum(judged.thresholds, 1e-12)


def _draw_rates(axes: Axes, rates: Sequence[Json], names: Sequence[str], stages: Sequence[str]) -> None:
    from matplotlib.colors import LinearSegmentedColormap

    values = np.array([list(row.values()) for row in rates], dtype=float)
    axes.imshow(
        values, cmap=LinearSegmentedColormap.from_list("rates", ["#fdf9f6", "#dd9d7f"]), vmin=0, vmax=1, aspect="auto"
    )
    for (row, column), value in np.ndenumerate(values):
        axes.text(column, row, "–" if np.isnan(value) else f"{value:.2f}", ha="center", va="center", fontsize=8)
    axes.set_xticks(range(len(stages)), stages)
    axes.set_yticks(range(len(names)), names)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def write_anomalies(folder: Path, found: Anomalies, summary: Json, subtitle: str) -> None:
    tables = [f"epochs/{row['cohort']}/{row['recording']}.csv" for row in summary["recordings"]]
    begin_folder(folder / SUMMARY_FILE, tables)
    anomaly_tables.write_anomaly_tables(folder, found, summary)
    _write_report(folder, found, summary, subtitle)
    finish_folder(folder / SUMMARY_FILE, summary)


def _write_report(folder: Path, found: Anomalies, summary: Json, subtitle: str) -> None:
    cohort = "target" if found.target else "reference"
    sections = [_overview(summary), _stages(found, summary), _recordings(summary, cohort)]
    sections += [*_patients(found, summary, cohort), _over_time(found, summary, cohort), _models(summary)]
    write_page(
        folder / "report.html", "Does this sleep resemble a known stage?", sections, subtitle, anomaly_findings(summary)
    )


def _overview(summary: Json) -> Section:
    names = {"reference": anomaly_tables.reference_name(summary), "target": "Target"}
    return Section(
        "Overview",
        "Each stage of the reference has a model of its features. An epoch is anomalous for a stage when it lies "
        f"farther from that model than {1 - summary['expected_rate']:.0%} of the stage's own epochs do. Stages "
        "overlap, so several may accept one epoch.\n\nAnomalous means unlike the reference, not abnormal: "
        "artefacts, age and equipment raise the rates too.",
        tiles=[
            (names[name], f"{row['no_stage']:.1%}", f"of {row['epochs']:,} epochs fit no stage")
            for name, row in summary["cohorts"].items()
        ],
        tables=[anomaly_tables.cohort_table(summary)],
    )


def _stages(found: Anomalies, summary: Json) -> Section:
    return Section(
        "Stage by stage",
        f"In the reference, the diagonal should be near {summary['expected_rate']:.2f}. Off it, a high rate means "
        "that a model tells that stage from its own."
        + " NREM is the N of the scorers: non-REM sleep of unknown depth."
        * ("NREM" in summary["stages"]),
        figures=[
            (
                "The share of each scored stage's epochs that each model rejects.",
                anomaly_plots.stage_table_figure(summary),
            ),
            (
                "Beyond the dotted line an epoch is anomalous. The outer bins hold all that lies farther out.",
                anomaly_plots.histogram_figure(found),
            ),
            ("The first two principal components of the reference's features.", anomaly_plots.components_figure(found)),
        ],
        tables=[anomaly_tables.own_rate_table(summary)],
    )


def _recordings(summary: Json, cohort: str) -> Section:
    rows = [row for row in summary["recordings"] if row["cohort"] == cohort]
    return Section(
        "Target recordings" if cohort == "target" else "Reference recordings",
        figures=[
            anomaly_plots.recordings_figure(rows[first : first + _ROWS_PER_FIGURE], summary["stages"])
            for first in range(0, len(rows), _ROWS_PER_FIGURE)
        ],
        tables=[anomaly_tables.group_table(summary)] if summary["groups"] else [],
    )


def _patients(found: Anomalies, summary: Json, cohort: str) -> list[Section]:
    patients = anomaly_tables.repeated_patients(summary, cohort)
    if not patients:
        return []
    judged = {one.features.name: one for one in found.target or found.held_out or found.trained}
    pairs = [(name, rows[first : first + 2]) for name, rows in patients.items() for first in range(0, len(rows), 2)]
    return [
        Section(
            "One patient's recordings side by side",
            f"The first {_MOST_NIGHTS} pairs are drawn; the tables hold all." if len(pairs) > _MOST_NIGHTS else "",
            figures=[
                (
                    f"Subject {name}",
                    anomaly_plots.time_figure([judged[r["recording"]] for r in rows], summary["stages"]),
                )
                for name, rows in pairs[:_MOST_NIGHTS]
            ],
            tables=[anomaly_tables.patient_table(summary, name, rows) for name, rows in patients.items()],
        )
    ]


def _over_time(found: Anomalies, summary: Json, cohort: str) -> Section:
    members = sorted(found.target or found.held_out or found.trained, key=lambda one: -(one.accepting == 0).sum())
    text = "Each line is the distance to one stage, which accepts the epochs under the dotted line."
    text += " Grey time has no usable signal."
    if len(members) > _MOST_NIGHTS:
        text += f" These are the {_MOST_NIGHTS} recordings with the most epochs that fit no stage"
        text += f"; epochs/{cohort}/ has the distances of all {len(members)}."
    figures = [anomaly_plots.time_figure([one], summary["stages"]) for one in members[:_MOST_NIGHTS]]
    return Section("Distances over time", text, figures=figures)


def _models(summary: Json) -> Section:
    tables = [anomaly_tables.recording_table(summary, cohort) for cohort in reversed(summary["cohorts"])]
    tables += [anomaly_tables.stage_table(summary, cohort) for cohort in summary["cohorts"]]
    settings = settings_table(summary["settings"])
    return Section("Tables and settings", tables=[*tables, anomaly_tables.model_table(summary), settings], folded=True)
