"""Pictures of many days, in which a single epoch would be too thin to see."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.core.wording import duration_text
from sleepnet.evaluation.sleep_statistics import DAY_SECONDS, clock_of, clock_seconds, not_sleep
from sleepnet.io.events import Event
from sleepnet.report import plots
from sleepnet.report.night.tables import NOT_SLEEP_LABEL, Statistics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS = 300
_CELL_SECONDS = 120.0


def stage_colours(hypnogram: Hypnogram) -> dict[str, str]:
    """Give the colours of the stages from wake down, and of any time that counts as neither sleep nor wake."""
    colours = {row: plots.STAGE_COLOURS[row] for row in plots.stage_rows(hypnogram)}
    if not_sleep(hypnogram).any():
        colours[NOT_SLEEP_LABEL] = plots.NOT_SLEEP_COLOUR
    if (hypnogram.stages == UNSCORED).any():
        colours["Unusable" if hypnogram.scheme else "Not scored"] = plots.STAGE_COLOURS[UNSCORED]
    return colours


def _counts(hypnogram: Hypnogram, times: NDArray[np.float64], seconds: float, cells: int = 0) -> NDArray[np.int64]:
    """Count the epochs of each of `stage_colours` in cells of ``seconds``, by their ``times``, as (cells, colours)."""
    names = list(stage_colours(hypnogram))
    kinds = np.full(len(hypnogram), len(names) - 1)
    for place, name in enumerate(names):
        kinds[not_sleep(hypnogram) if name == NOT_SLEEP_LABEL else hypnogram.stages == name] = place
    cell = ((times + 1e-6) // seconds).astype(np.int64)
    size = max(cells, int(cell.max()) + 1) * len(names)
    return np.bincount(cell * len(names) + kinds, minlength=size).reshape(-1, len(names))


def draw_stage_shares(axes: Axes, hypnogram: Hypnogram) -> None:
    """Draw the share of each stage, an hour at a time, or in longer steps for many weeks."""
    hours = len(hypnogram) * plots.EPOCH_HOURS
    step = 0.5 if hours <= 72 else np.ceil(hours / _MOST_BARS)
    counts = _counts(hypnogram, hypnogram.onsets - hypnogram.first_onset, 3600 * step)
    shares = counts / counts.sum(axis=1, keepdims=True)
    edges = hypnogram.first_onset / 3600 + np.minimum(step * np.arange(len(counts) + 1), hours)
    colours = list(stage_colours(hypnogram).values())[::-1]
    axes.stackplot(edges, np.vstack([shares, shares[-1:]]).T[::-1], colors=colours, step="post", linewidth=0)
    axes.set_ylim(0, 1)
    axes.set_yticks([0, 0.5, 1], ["0", "50%", "100%"])
    axes.set_ylabel("Share of each\n" + {0.5: "half hour", 1: "hour"}.get(step, f"{step:g} hours"), fontsize=8)


@plots.plot_style()
def days_figure(hypnogram: Hypnogram, statistics: Statistics, events: Sequence[Event]) -> Figure:
    """Draw a row for each day, coloured by the commonest stage of every two minutes, with its sleep beside it."""
    from matplotlib.colors import to_rgb

    days, colours, across = statistics["per_24h"], stage_colours(hypnogram), round(DAY_SECONDS / _CELL_SECONDS)
    clock = clock_seconds(hypnogram)  # it skips or repeats an hour where daylight saving begins or ends
    times = (
        hypnogram.onsets - days[0]["onset"]
        if clock is None
        else clock - (clock[0] - (clock[0] - DAY_SECONDS / 2) % DAY_SECONDS)
    )
    counts = _counts(hypnogram, times, _CELL_SECONDS, len(days) * across)
    picture = np.array([to_rgb(colour) for colour in colours.values()])[counts.argmax(axis=1)]
    picture[counts.sum(axis=1) == 0] = 1
    figure, axes = plots.new_figure(height=0.8 + min(0.3, 9 / len(days)) * len(days))
    for row, cells in enumerate(picture.reshape(len(days), across, 3)):
        axes.imshow(cells[None], extent=(0, 24, row + 0.42, row - 0.26), aspect="auto", interpolation="nearest")
    end = hypnogram.first_onset + len(hypnogram) * EPOCH_SECONDS
    for dark, face in ((False, "white"), (True, plots.INK)):
        onsets = [e.onset for e in events if e.lights_off == dark and hypnogram.first_onset <= e.onset < end]
        rows, seconds = np.divmod(np.interp(onsets, hypnogram.onsets, times), DAY_SECONDS)
        axes.plot(
            seconds / 3600, rows - 0.36, "v", color=plots.INK, markerfacecolor=face, markersize=4, markeredgewidth=0.6
        )
    clocked, ticks = clock_of(hypnogram) is not None, range(0, 25, 2)
    noons = [day["time"] and datetime.fromisoformat(day["time"]) for day in days]
    axes.set_yticks(
        np.arange(len(days)) + 0.08, [f"{t:%a} {t.day} {t:%b}" if t else f"Day {n}" for n, t in enumerate(noons, 1)]
    )
    axes.set_xticks(ticks, [f"{(hour + 12) % 24:02d}:00" if clocked else f"{hour} h" for hour in ticks])
    axes.set(xlim=(0, 24), ylim=(len(days) - 0.5, -0.55), title="Each day, and its total sleep")
    totals = axes.secondary_yaxis("right")
    sleep = [duration_text(day["total_sleep_minutes"] if day["usable_minutes"] else None) for day in days]
    totals.set_yticks(np.arange(len(days)) + 0.08, sleep)
    for side in (axes, totals):
        side.tick_params(axis="y", length=0, labelsize=8)
        side.spines[:].set_visible(False)
    plots.draw_key(axes, colours)
    return figure
