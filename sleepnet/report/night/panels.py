"""Panels one above the other, on one clock."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from sleepnet.evaluation.wording import Clock
from sleepnet.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEFT, _RIGHT = 0.135, 0.975  # of the width
_TITLE_INCHES, _CLOCK_INCHES = 0.33, 0.42


class Panel(NamedTuple):
    title: str
    inches: float
    draw: Callable[[Axes], None]
    clock: bool = False  # whether times are written below it; the last panel always has them


@plots.plot_style()
def stacked(panels: Sequence[Panel], first: float, last: float, start: Clock, figure: Figure | None = None) -> Figure:
    """From hour ``first`` to ``last``. Margins are fixed, so that an hour lies at the same place in every figure."""
    from matplotlib.figure import Figure

    panels = [*panels[:-1], panels[-1]._replace(clock=True)]
    above = [_TITLE_INCHES if panel.title else 0.1 for panel in panels]
    top = height = sum(above) + sum(panel.inches + _CLOCK_INCHES * panel.clock for panel in panels)
    figure = figure or Figure()
    figure.set_size_inches(10, height)
    for panel, gap in zip(panels, above, strict=True):
        top -= gap + panel.inches
        axes = figure.add_axes((_LEFT, top / height, _RIGHT - _LEFT, panel.inches / height))
        axes.set_xlim(first, last)
        panel.draw(axes)
        axes.set_xlim(first, last)
        axes.set_title(panel.title, pad=4, parse_math=False)
        axes.tick_params(axis="y", labelsize=8)
        plots.clock_axis(axes, start)
        if panel.clock:
            top -= _CLOCK_INCHES
        else:
            axes.tick_params(labelbottom=False)
            axes.set_xlabel("")
    return figure
