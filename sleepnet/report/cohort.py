"""A cohort's sleep statistics on one page, by age group."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepnet.core.ages import AGE_GROUPS, age_group
from sleepnet.core.stages import LABELS
from sleepnet.core.wording import counted
from sleepnet.evaluation.trust import is_severe
from sleepnet.report import plots
from sleepnet.report.page import Section, Table, write_page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, Any]
Groups = Mapping[str, Sequence[Row]]

_STAGES = {f"{stage.lower()}_percent": f"{stage} (% of sleep)" for stage in LABELS}
_AMOUNT = {
    "recorded_minutes": "Recorded (min)",
    "total_sleep_minutes": "Total sleep (min)",
    "sleep_per_24h_minutes": "Sleep per 24 h (min)",
    "sleep_efficiency_percent": "Sleep efficiency (%)",
    "sleep_latency_minutes": "Sleep latency (min)",
    "wake_after_onset_minutes": "Wake after sleep onset (min)",
    "awakenings_per_hour": "Awakenings per hour of sleep",
    "sleep_bout_longest_minutes": "Longest sleep bout (min)",
    "rem_latency_minutes": "REM latency (min)",
}
_QUALITY = {
    "unusable_minutes": "Unusable (min)",
    "not_sleep_minutes": "Not sleep or wake (min)",
    "flagged_minutes": "Flagged (min)",
}
_MEASURES = _AMOUNT | _STAGES | _QUALITY
_PLOTTED = ("total_sleep_minutes", "sleep_per_24h_minutes", "sleep_efficiency_percent", "awakenings_per_hour", *_STAGES)
_ALL, _UNKNOWN = "All", "Age unknown"


def _by_subject(rows: Sequence[Row], key: str) -> list[float]:
    """A subject's mean over their recordings, so that one who was recorded often weighs no more."""
    found: dict[Any, list[float]] = {}
    for row in rows:
        if row.get(key) is not None:
            found.setdefault(row["subject"], []).append(row[key])
    return [sum(values) / len(values) for values in found.values()]


def _subjects(rows: Sequence[Row]) -> int:
    return len({row["subject"] for row in rows})


def _quartiles_text(rows: Sequence[Row], key: str) -> str | None:
    if not (values := _by_subject(rows, key)):
        return None
    low, median, high = (f"{q:.{0 if key.endswith('_minutes') else 1}f}" for q in np.percentile(values, [25, 50, 75]))
    remarks = [f"{low}–{high}"] * (len(values) > 1) + [f"n={len(values)}"] * (len(values) < _subjects(rows))
    return f"{median} ({'; '.join(remarks)})" if remarks else median


def _tables(groups: Groups) -> list[Table]:
    """Four groups fit side by side."""
    tables, names = [], list(groups)
    for part in np.array_split(np.arange(len(names)), math.ceil(len(names) / 4)):
        shown = {names[place]: groups[names[place]] for place in part}
        rows: list[list[Any]] = [
            ["Subjects", *map(_subjects, shown.values())],
            ["Recordings", *map(len, shown.values())],
        ]
        for key, label in _MEASURES.items():
            if any(cells := [_quartiles_text(members, key) for members in shown.values()]):
                rows.append([label, *cells])
        tables.append(Table(["", *shown], rows))
    return tables


@plots.plot_style()
def _figure(groups: Groups) -> Figure:
    """For each statistic, a dot per subject over the median and quartiles of their group."""
    keys = [key for key in _PLOTTED if any(_by_subject(rows, key) for rows in groups.values())]
    columns = min(3, len(keys))
    rows, jitter = math.ceil(len(keys) / columns), np.random.default_rng(0)
    figure, grid = plots.new_figure(
        rows, columns, height=rows * (0.75 + 0.27 * len(groups)), sharey=True, squeeze=False
    )
    for axes, key in zip(grid.flat, keys, strict=False):
        colour = plots.STAGE_COLOURS.get(key.removesuffix("_percent").upper(), plots.ACCENT)
        for row, members in enumerate(groups.values()):
            if values := _by_subject(members, key):
                low, median, high = np.percentile(values, [25, 50, 75])
                axes.barh(row, high - low, left=low, height=0.7, color=colour, alpha=0.18).patches[
                    0
                ].sticky_edges.x.clear()
                heights = row + jitter.uniform(-0.22, 0.22, len(values))
                axes.plot(values, heights, "o", color=colour, markersize=3, markeredgewidth=0, alpha=0.8)
                axes.plot([median] * 2, [row - 0.35, row + 0.35], color=plots.INK, linewidth=1.3)
        axes.set_title(_MEASURES[key])
        axes.set_yticks(range(len(groups)), list(groups))
        axes.set_ylim(len(groups) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="x")
    for axes in grid.flat[len(keys) :]:
        axes.remove()
    return figure


def write_cohort_report(path: Path, rows: Sequence[Row], *, title: str, warnings: Sequence[str] = ()) -> None:
    """Write the page. Each row is a `statistics_row` with its ``subject``, and its ``age_days`` if that is known."""
    ages = [age_group(row.get("age_days")) or _UNKNOWN for row in rows]
    groups = {
        name: [row for row, age in zip(rows, ages, strict=True) if age == name]
        for name in (*AGE_GROUPS, _UNKNOWN)
        if name in ages
    }
    if set(groups) <= {_UNKNOWN}:
        groups = {_ALL: list(rows)}
    text = (
        "Each figure is the median over subjects, with the quartiles in brackets. A subject with several recordings "
        "counts once, by their mean. n is given where a statistic does not exist for everybody."
    )
    text += " No ages are known: a manifest with the column age_years gives them." * (_ALL in groups)
    caption = "A dot is a subject, the line is the median, and the band runs between the quartiles."
    tables = _tables(groups | {_ALL: list(rows)} if len(groups) > 1 else groups)
    sections = [Section("Sleep by age group", text, tables, [(caption, _figure(groups))] if rows else [])]
    doubted = [[str(row["subject"]), row.get("start_time"), row["warning"]] for row in rows if row.get("warning")]
    if doubted:
        sections.append(Section("Recordings with a warning", tables=[Table(["Subject", "Start", "Warning"], doubted)]))
    if severe := sum(is_severe(row.get("warning") or "") for row in rows):
        found = f"Do not trust the statistics of {counted(severe, 'recording')}, listed at the end."
        warnings = [f"{found} The figures here include them.", *warnings]
    subtitle = f"{counted(len(rows), 'recording')} of {counted(_subjects(rows), 'subject')}"
    write_page(path, title, sections, subtitle, warnings)
