"""A cohort's sleep statistics on one page, by age group."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepnet.core.ages import AGE_GROUPS, age_group
from sleepnet.core.findings import Finding, Severity
from sleepnet.core.wording import counted
from sleepnet.evaluation.exposures import ASSOCIATION
from sleepnet.evaluation.statistics_rows import MODEL_ALONE
from sleepnet.report import plots
from sleepnet.report.page import Section, Table, write_page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, Any]
Groups = Mapping[str, Sequence[Row]]

_STAGES = {
    f"{name.lower()}_percent": f"{name} (% of sleep)"
    for name in ("N1", "N2", "N3", "LIGHT", "SWS", "NSWS", "QUIET", "NREM", "REM", "ACTIVE", "Indeterminate")
}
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
_SCORED, _STAGED, _DISTRUSTED = "Scored by a person", "Staged by a model", "Not to be trusted"


def _by_subject(rows: Sequence[Row], key: str) -> list[float]:
    """Average over each subject's recordings, so that one who was recorded often weighs no more."""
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
    remarks = [f"{low}–{high}"] if len(values) > 1 else []
    if len(values) < _subjects(rows):
        remarks.append(f"n={len(values)}")
    return f"{median} ({'; '.join(remarks)})" if remarks else median


def _tables(groups: Groups) -> list[Table]:
    """Tabulate the groups, four side by side."""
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
    """Draw, for each statistic, a dot per subject over the median and quartiles of their group."""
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


def _estimate_text(row: Row, value: str, interval: str, form: str) -> str | None:
    """Word the figure under ``value``, with the interval under ``interval`` + ``_low`` and ``_high``."""
    if row[value] is None:
        return None
    low, high = row[f"{interval}_low"], row[f"{interval}_high"]
    return f"{row[value]:{form}}" + ("" if low is None else f" ({low:{form}} to {high:{form}})")


def checked_table(rows: Sequence[Row]) -> Table:
    """Tabulate each recording's sleep from the model alone and checked, with its κ."""
    sleep = "total_sleep_minutes"
    cells = [
        [
            row.get("label") or row["subject"],
            row["checked_epochs"],
            f"{row[sleep]:.0f}",
            _estimate_text(row, f"{sleep}_estimate", sleep, ".0f"),
            _estimate_text(row, "checked_kappa", "checked_kappa", ".2f"),
        ]
        for row in rows
    ]
    header = ["Recording", "Checks", "Sleep, model alone (min)", "Sleep, checked (min)", "κ"]
    return Table(header, cells, "Checked estimates", f"Intervals are 95%. From the model alone: {MODEL_ALONE}.")


def effect_table(effects: Sequence[Row]) -> Table:
    """Tabulate the `effect_rows` that have a figure."""
    key, shown = "sleep_minutes_per_hour", [row for row in effects if row["subjects"]] or effects[:1]
    cells = [
        [
            *(row[name] for name in ("exposure", "period", "basis", "subjects")),
            _estimate_text(row, key, key, "+.1f"),
            row["left_out"] or None,
        ]
        for row in shown
    ]
    header = ["Exposure", "Period", "From", "Subjects", "Minutes of sleep per hour, on minus off", "Left out"]
    warnings = dict.fromkeys(row["warning"] for row in shown if row["period"] == "all" and row["warning"])
    return Table(header, cells, "Effects", " ".join(["Intervals are 95%.", ASSOCIATION, *warnings]))


def _by_age(heading: str, rows: Sequence[Row]) -> Section:
    ages = [age_group(row.get("age_days")) or _UNKNOWN for row in rows]
    groups = {
        name: [row for row, age in zip(rows, ages, strict=True) if age == name]
        for name in (*AGE_GROUPS, _UNKNOWN)
        if name in ages
    }
    text = f"{counted(len(rows), 'recording')} of {counted(_subjects(rows), 'subject')}."
    if heading == _STAGED:
        text += " These figures are the model's alone."
    if set(groups) <= {_UNKNOWN}:
        groups = {_ALL: list(rows)}
        text += " No ages are known: a manifest with the column age_years gives them."
    caption = "A dot is a subject, the line is the median, and the band runs between the quartiles."
    tables = _tables(groups | {_ALL: list(rows)} if len(groups) > 1 else groups)
    return Section(heading, text, tables, [(caption, _figure(groups))], folded=heading == _DISTRUSTED)


def write_cohort_report(
    path: Path, rows: Sequence[Row], *, title: str, warnings: Sequence[Finding | str] = (), effects: Sequence[Row] = ()
) -> None:
    """Write the page. Scored, staged and distrusted recordings are never pooled.

    Parameters
    ----------
    path : Path
    rows : sequence of dict
        Each is a `statistics_row` with its ``subject``, and optionally ``label``, ``age_days``, ``scored_by`` and
        ``distrusted``.
    title : str
    warnings : sequence of Finding or str
    effects : sequence of dict
        From `effect_rows`.
    """
    sources: dict[str, list[Row]] = {_SCORED: [], _STAGED: [], _DISTRUSTED: []}
    for row in rows:
        source = _DISTRUSTED if row.get("distrusted") else _STAGED if row.get("scored_by") == "model" else _SCORED
        sources[source].append({**row, "nrem_percent": row.get("all_nrem_percent", row.get("nrem_percent"))})
    text = (
        "Each figure is the median over subjects, with the quartiles in brackets. A subject with several recordings "
        "counts once, by their mean. n is given where a statistic does not exist for everybody. "
        "NREM includes N1, N2 and N3."
    )
    found = [checked_table(rows)] if rows and "checked_epochs" in rows[0] else []
    sections = [Section("", tables=[*found, effect_table(effects)] if effects else found), Section("", text)]
    sections += [_by_age(heading, members) for heading, members in sources.items() if members]
    doubted = [
        [str(row.get("label") or row["subject"]), row.get("start_time"), row["warning"]]
        for row in rows
        if row.get("warning")
    ]
    if doubted:
        sections.append(
            Section("Recordings with a warning", tables=[Table(["Recording", "Start", "Warning"], doubted)])
        )
    if severe := len(sources[_DISTRUSTED]):
        text = (
            f"Do not trust the statistics of {counted(severe, 'recording')}. "
            "They are kept apart from the others, and the reasons are at the end."
        )
        warnings = [Finding("distrusted_recordings", Severity.DO_NOT_TRUST, text), *warnings]
    subtitle = f"{counted(len(rows), 'recording')} of {counted(_subjects(rows), 'subject')}"
    write_page(path, title, sections, subtitle, warnings)
