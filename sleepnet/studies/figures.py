"""The figures of a study's report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepnet.core.stages import UNSCORED
from sleepnet.core.wording import counted
from sleepnet.evaluation.differences import limits_of_agreement, mean_with_interval
from sleepnet.evaluation.exposures import PERIODS
from sleepnet.evaluation.statistics_rows import Row
from sleepnet.report.plots import ACCENT, INK, MUTED, NOT_SLEEP_COLOUR, RULE, STAGE_COLOURS, new_figure, plot_style
from sleepnet.studies.child import NOT_SLEEP
from sleepnet.studies.results import ChildResult, StudyResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DAY_EPOCHS = 2880
_RASTER_ROWS = 60  # to a figure, which then fills a page
_EXPOSURE_COLOURS = ("#12a150", "#111111", "#d95f02", "#7570b3", "#e7298a")
_SEDATION_COLOUR = "#c0392b"
_MODEL: dict[str, Any] = {"marker": "o", "markersize": 5, "color": MUTED, "markerfacecolor": "white", "linestyle": ""}
_CHECKED: dict[str, Any] = {"marker": "s", "markersize": 4.5, "color": ACCENT, "linestyle": ""}
PERIOD_TITLES = {"all": "day and night", "day": "by day", "night": "at night"}


def children_text(count: int) -> str:
    return f"{count:,} {'child' if count == 1 else 'children'}"


def _legend(figure: Figure, handles: Sequence[Any]) -> None:
    figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 8), columnspacing=1.4)


def _marker(label: str, style: dict[str, Any]) -> Any:
    from matplotlib.lines import Line2D

    return Line2D([], [], label=label, **style)


def _interval(axes: Axes, y: float, values: Sequence[float | None], style: dict[str, Any]) -> None:
    """Draw an estimate with its interval, each only if it is known."""
    value, low, high = values
    if low is not None and high is not None:
        axes.plot([low, high], [y, y], color=style["color"], linewidth=1.3, solid_capstyle="butt")
    if value is not None:
        axes.plot([value], [y], clip_on=False, zorder=3, **style)


@plot_style()
def flow_figure(results: StudyResults) -> Figure:
    """Draw how many children and hours remain after each step, and what was lost beside it."""
    everybody, included, checked = results.children, results.included, results.checked
    staged = [one for one in everybody if one.sleep]
    files = [(file, one) for one in everybody for file in one.stored["files"]]
    used = sum(not file["reason"] and bool(one.sleep) for file, one in files)

    def hours(children: Sequence[ChildResult], name: str = "recorded_hours") -> float:
        return sum(getattr(one, name) for one in children)

    usable, epochs = hours(included, "usable_hours"), sum(one.checked_epochs for one in checked)
    listed_hours = sum(file["hours"] or 0 for file, _ in files)
    steps = [
        ("Listed", f"{children_text(len(everybody))}, {counted(len(files), 'file')}, {listed_hours:,.1f} h readable"),
        ("Staged", f"{children_text(len(staged))}, {counted(used, 'file')}, {hours(staged):,.1f} h recorded"),
        ("Included", f"{children_text(len(included))}, {usable:,.1f} h usable"),
        ("Checked by a scorer", f"{children_text(len(checked))}, {epochs:,} epochs ({epochs / 120:,.1f} h)"),
    ]
    losses = [
        f"Files that could not be staged: {len(files) - used}\n"
        f"Children with nothing to stage: {len(everybody) - len(staged)}",
        f"Children excluded by a rule: {len(staged) - len(included)} ({hours(staged) - hours(included):,.1f} h)\n"
        f"Flagged as unusable or not sleep: {max(hours(included) - usable, 0):,.1f} h",
        f"Children with the model's figures alone: {len(included) - len(checked)}",
    ]
    figure, axes = new_figure(width=7.5, height=4.2)
    axes.set(xlim=(0, 1), ylim=(3.35, -0.35))
    axes.set_axis_off()
    arrow = {"arrowstyle": "-|>", "color": MUTED, "shrinkA": 0, "shrinkB": 0}
    for row, (title, text) in enumerate(steps):
        axes.fill_between([0.005, 0.5], row - 0.27, row + 0.27, facecolor="#eaf1f9", edgecolor=ACCENT, linewidth=0.8)
        axes.text(0.25, row - 0.1, title, ha="center", va="center", weight="bold")
        axes.text(0.25, row + 0.12, text, ha="center", va="center")
    for row, text in enumerate(losses):
        axes.annotate("", (0.25, row + 0.73), (0.25, row + 0.27), arrowprops=arrow)
        axes.annotate("", (0.54, row + 0.47), (0.25, row + 0.47), arrowprops=arrow)
        axes.fill_between([0.54, 0.995], row + 0.22, row + 0.72, facecolor="white", edgecolor=MUTED, linewidth=0.8)
        axes.text(0.555, row + 0.47, text, va="center", linespacing=1.5)
    return figure


def raster_figures(results: StudyResults) -> list[Figure]:
    """Draw every included child's stages, a row for each day from noon to noon, a page to a figure."""
    pages: list[list[ChildResult]] = [[]]
    for one in results.included:
        if pages[-1] and sum(map(_days, [*pages[-1], one])) > _RASTER_ROWS:
            pages.append([])
        pages[-1].append(one)
    return [_raster_figure(page, results) for page in pages]


def _days(child: ChildResult) -> int:
    return math.ceil(len(child.stored["raster"]["epochs"]) / _DAY_EPOCHS)


@plot_style()
def _raster_figure(children: Sequence[ChildResult], results: StudyResults) -> Figure:
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    exposures = results.settings.exposures
    marks = {name: _EXPOSURE_COLOURS[place % len(_EXPOSURE_COLOURS)] for place, name in enumerate(exposures)}
    sedated = any(one.stored["raster"]["sedation"] for one in children)
    colours, lines = STAGE_COLOURS | {NOT_SLEEP: NOT_SLEEP_COLOUR}, len(marks) + sedated
    pitch = 1.15 + 0.3 * lines  # of a day's row, whose stages are 1 high
    total = sum(_days(one) * pitch + 0.6 for one in children)
    figure, axes = new_figure(height=1.2 + total * min(0.2, 11 / total))
    top, middles = 0.0, []
    for child in children:
        raster, days = child.stored["raster"], _days(child)
        palette = np.array([*(to_rgb(colours.get(label, ACCENT)) for label in raster["labels"]), (1, 1, 1)])
        letters = np.frombuffer(raster["epochs"].ljust(days * _DAY_EPOCHS).encode(), np.uint8).astype(int) - ord("a")
        minutes = palette[np.maximum(letters, -1)].reshape(days, 1, -1, 2, 3).mean(axis=3)
        tracks = [(raster["exposures"][name], colour) for name, colour in marks.items()]
        for day in range(days):
            y = top + day * pitch
            axes.imshow(minutes[day], extent=(0, 24, y + 1, y), aspect="auto", interpolation="none", zorder=2)
            for line, (runs, colour) in enumerate([*tracks, (raster["sedation"], _SEDATION_COLOUR)]):
                spans = [(first / 120 - 24 * day, (stop - first) / 120) for first, stop in runs]
                axes.broken_barh(spans, (y + 1.06 + 0.3 * line, 0.22), facecolor=colour, linewidth=0, zorder=3)
        middles.append(top + days * pitch / 2)
        top += days * pitch + 0.6
        axes.axhline(top - 0.3, color=RULE, linewidth=0.6)

    dawn, dusk = ((hour - 12) % 24 for hour in results.settings.day)
    night = [(dusk - 24, (dawn - dusk) % 24), (dusk, (dawn - dusk) % 24)]
    axes.broken_barh(night, (-0.75, 0.5), facecolor="#c9cfd6", linewidth=0)
    axes.text((dusk + night[0][1] / 2) % 24, -0.8, "night", ha="center", va="bottom", color=MUTED)
    labels = [one.code + ("" if one.stored["raster"]["has_clock"] else "*") for one in children]
    axes.set_yticks(middles, labels, color=INK)
    axes.set_xticks(range(0, 25, 3), [f"{(12 + hour) % 24:02}:00" for hour in range(0, 25, 3)])
    axes.set(xlim=(0, 24), ylim=(top - 0.3, -0.75), xlabel="Time of day")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    shown = {label for one in children for label in one.stored["raster"]["labels"]}
    handles = [
        Patch(facecolor=colour, label="no signal" if label == UNSCORED else label)
        for label, colour in colours.items()
        if label in shown
    ]
    handles += [_marker(name, {"color": colour, "linewidth": 3}) for name, colour in marks.items()]
    if sedated:
        handles.append(_marker("possible sedation", {"color": _SEDATION_COLOUR, "linewidth": 3}))
    _legend(figure, handles)
    return figure


@plot_style()
def sleep_figure(results: StudyResults) -> Figure:
    """Draw each child's sleep, deep sleep, REM and night's share: the model's figure, and the checked interval."""
    children, endings = results.included, ("", "_estimate", "_low", "_high")
    panels = {
        f"{title}\n({results.unit})": [[results.amount(one.sleep, total, end) for end in endings] for one in children]
        for total, title in results.totals.items()
    }
    shares = [[one.sleep.get(f"night_share_of_sleep_percent{end}") for end in endings] for one in children]
    if any(share[0] is not None for share in shares):
        panels["The night's share of sleep\n(%)"] = shares
    count = len(children)
    figure, grid = new_figure(1, len(panels), height=1.7 + 0.24 * count, sharey=True, squeeze=False)
    for axes, (title, values) in zip(grid[0], panels.items(), strict=True):
        for row, (model, *checked) in enumerate(values):
            _interval(axes, row, checked, _CHECKED)
            _interval(axes, row, (model, None, None), _MODEL)
        for column, style, shift in ((0, _MODEL, -0.18), (1, _CHECKED, 0.18)):
            mean = mean_with_interval([value for one in values if (value := one[column]) is not None])
            _interval(axes, count + 0.4 + shift, mean, style | {"marker": "D"})
        axes.axhline(count - 0.35, color=RULE, linewidth=0.8)
        axes.set_xlabel(title)
        most = 100 if values is shares else 24 if results.per_24h else 60
        axes.set_xlim(0, min(axes.get_xlim()[1] * 1.03, most))
        axes.grid(axis="x")
        axes.tick_params(axis="y", length=0)
    grid[0, 0].set_yticks([*range(count), count + 0.4], [*(one.code for one in children), "Mean"], color=INK)
    grid[0, 0].set_ylim(count + 1, -0.6)
    handles = [_marker("Model's figure" if results.checked else "Model alone: not checked", _MODEL)]
    if results.checked:
        handles.append(_marker("Checked estimate, with 95% interval", _CHECKED | {"linestyle": "-"}))
    _legend(figure, handles)
    return figure


def effect_values(row: Row) -> list[float | None]:
    """Pick an effect and its interval from a row of ``effects.csv``."""
    return [row[f"sleep_minutes_per_hour{ending}"] for ending in ("", "_low", "_high")]


def interval_text(values: Sequence[float | None], spec: str = ".1f") -> str | None:
    """Spell an estimate and its interval, such as ``5.1 (2.0 to 8.2)``."""
    value, low, high = (None if one is None else format(one, spec).replace("-", "−") for one in values)
    return value if low is None or high is None else f"{value} ({low} to {high})"


@plot_style()
def forest_figure(results: StudyResults) -> Figure:
    """Draw each exposure's effect on sleep, from the model alone and checked, with each child's own as a dot."""
    keys = [(name, period) for name in results.settings.exposures for period in PERIODS]
    figure, axes = new_figure(width=9, height=1.3 + 0.6 * len(keys))
    bases = {"model": (_MODEL, -0.19, ""), "checked": (_CHECKED, 0.19, "_estimate")}
    for row in results.effects:
        if not row["subjects"]:
            continue
        key, (style, shift, ending) = (row["exposure"], row["period"]), bases[row["basis"]]
        y, each = keys.index(key) + shift, results.effects_per_child
        own = [one[f"sleep_minutes_per_hour{ending}"] for one in each if (one["exposure"], one["period"]) == key]
        own = [value for value in own if value is not None]
        axes.plot(own, [y + 0.11] * len(own), ".", color=style["color"], alpha=0.45, markersize=4, markeredgewidth=0)
        _interval(axes, y, effect_values(row), style)
        text = f"{interval_text(effect_values(row), '+.1f')}, n = {row['subjects']}"
        axes.text(1.02, y, text, transform=axes.get_yaxis_transform(), va="center", color=style["color"])
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set_yticks(range(len(keys)), [f"{name}, {PERIOD_TITLES[period]}" for name, period in keys], color=INK)
    axes.set(ylim=(len(keys) - 0.5, -0.5), xlabel="Minutes of sleep per hour, on minus off")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")
    handles = [_marker("Model alone, with 95% interval", _MODEL | {"linestyle": "-"})]
    if results.checked:
        handles.append(_marker("Checked", _CHECKED | {"linestyle": "-"}))
    _legend(figure, [*handles, _marker("One child", {"marker": ".", "color": MUTED, "linestyle": "", "alpha": 0.6})])
    return figure


def against_checks(results: StudyResults) -> dict[str, dict[str, list[tuple[float, float]]]]:
    """Pair each child's checked estimate with the model's figure: by model, as given or fine-tuned, and by total."""
    models = {"Model alone": [(one.sleep, one.stored["untuned"]) for one in results.checked]}
    if finetuned := [(one.sleep, one.sleep) for one in results.checked if one.stored["finetuned"]]:
        models["Fine-tuned"] = finetuned

    def pairs(rows: Sequence[tuple[Row, Row]], total: str) -> list[tuple[float, float]]:
        both = ((results.amount(checked, total, "_estimate"), results.amount(model, total)) for checked, model in rows)
        return [(checked, model) for checked, model in both if checked is not None and model is not None]

    return {
        name: {title: pairs(rows, total) for total, title in results.totals.items()} for name, rows in models.items()
    }


@plot_style()
def bland_altman_figure(results: StudyResults) -> Figure:
    """Draw the model's figure less the checked estimate against their mean, a dot for each child."""
    models = against_checks(results)
    shape = len(models), len(results.totals)
    figure, grid = new_figure(
        *shape, width=3.3 * shape[1], height=0.4 + 2.5 * shape[0], sharex="col", sharey="col", squeeze=False
    )
    for line, (model, totals) in zip(grid, models.items(), strict=True):
        for axes, (title, pairs) in zip(line, totals.items(), strict=True):
            checked, figures = np.reshape(pairs, (-1, 2)).T
            found = limits_of_agreement(checked.tolist(), figures.tolist())
            axes.axhline(0, color=RULE, linewidth=1)
            for key, dashes in (("bias", "-"), ("lower", "--"), ("upper", "--")):
                if found[key] is not None:
                    axes.axhline(found[key], color=MUTED, linestyle=dashes, linewidth=0.9)
            axes.plot((checked + figures) / 2, figures - checked, "o", color=ACCENT, markersize=4.5, alpha=0.85)
            axes.margins(0.12)
            axes.set_title(f"{title}, {model.lower()}")
        line[0].set_ylabel(f"Model − checked\n({results.unit})")
    for axes in grid[-1]:
        axes.set_xlabel(f"Mean of the two ({results.unit})")
    styles = {"Bias": "-", "95% limits of agreement": "--"}
    _legend(figure, [_marker(name, {"color": MUTED, "linestyle": dashes}) for name, dashes in styles.items()])
    return figure
