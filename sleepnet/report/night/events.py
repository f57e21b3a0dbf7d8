"""Drugs, care and lights-off on a chart: a row for each kind of event."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from sleepnet.io.events import Event
from sleepnet.report import plots
from sleepnet.report.night.panels import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS, _MOST_LETTERS = 8, 20
_LIGHTS, _OTHERS = "Lights off", "Other events"
_AMOUNT = re.compile(r"[\s,:(]+\d.*")  # "Morphine 2 mg" and "Morphine 3 mg" share a row


def _rows(events: Sequence[Event]) -> dict[str, list[tuple[float, float]]]:
    """(start, length) in hours by kind. Darkness lasts until the lights go on, where that is known."""
    rows: dict[str, list[tuple[float, float]]] = {}
    spelling: dict[str, str] = {}
    for event in sorted(events, key=lambda event: event.onset):
        onset, dark = event.onset / 3600, rows.get(_LIGHTS)
        if event.lights_on and dark and not dark[-1][1]:
            dark[-1] = (dark[-1][0], onset - dark[-1][0])
            continue
        kind = _LIGHTS if event.lights_off else " ".join(_AMOUNT.sub("", event.text).split())
        rows.setdefault(spelling.setdefault(kind.casefold(), kind), []).append((onset, event.duration / 3600))
    return rows


def event_panel(title: str, events: Sequence[Event], first: float, last: float) -> list[Panel]:
    """A panel of the events between two hours, or none. Where kinds are many, the rarest share a row."""
    found = {
        kind: inside
        for kind, spans in _rows(events).items()
        if (inside := [(onset, length) for onset, length in spans if first <= onset + length and onset <= last])
    }
    kinds = sorted(found, key=lambda kind: (kind != _LIGHTS, -len(found[kind])))
    rows = [(kind, found[kind]) for kind in kinds]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS - 1 :] = [(_OTHERS, [span for _, spans in rows[_MOST_ROWS - 1 :] for span in spans])]

    def draw(axes: Axes) -> None:
        for row, (_, spans) in enumerate(rows):
            axes.broken_barh(spans, (row - 0.2, 0.4), facecolor=plots.INK, alpha=0.3, linewidth=0)
            onsets = [onset for onset, _ in spans if onset >= first]
            axes.plot(onsets, [row] * len(onsets), "v", color=plots.INK, markersize=3.5, clip_on=False)
        labels = [kind if len(kind) <= _MOST_LETTERS else f"{kind[: _MOST_LETTERS - 1]}…" for kind, _ in rows]
        axes.set_yticks(range(len(rows)), labels, parse_math=False)
        axes.set_ylim(len(rows) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="y")

    return [Panel(title, 0.04 + 0.16 * len(rows), draw)] if rows else []


def draw_lights_off(axes: Axes, events: Sequence[Event]) -> None:
    for event in events:
        if event.lights_off:
            axes.axvline(event.onset / 3600, color=plots.INK, linewidth=0.7, linestyle=(0, (3, 2)), zorder=5)
