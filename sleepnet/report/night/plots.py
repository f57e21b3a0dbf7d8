"""The time charts of the night report: panels one above the other, on one clock."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import stretches
from sleepnet.core.flags import NOT_SLEEP
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.core.wording import Clock
from sleepnet.evaluation.metrics import on_same_epochs, ratio
from sleepnet.evaluation.sleep_statistics import clock_of, not_sleep, possible_sedation
from sleepnet.evaluation.trust import FLAG_LABELS, flagged
from sleepnet.evaluation.ward import removed_lines
from sleepnet.io.events import Event
from sleepnet.report import plots
from sleepnet.report.night.days import draw_stage_shares, stage_colours
from sleepnet.report.night.tables import NOT_SLEEP_LABEL, scorer_names
from sleepnet.report.spectrogram import FREQUENCIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEFT, _RIGHT = 0.135, 0.975  # of the width
_TITLE_INCHES, _CLOCK_INCHES = 0.33, 0.42
_MOST_COLUMNS = 1500  # about one per pixel
LONG_HOURS = 30  # beyond this, single epochs are too thin to see
_MOST_ROWS, _MOST_LETTERS = 8, 20
_LIGHTS, _OTHERS = "Lights off", "Other events"
_AMOUNT = re.compile(r"[\s,:(]+\d.*")  # "Morphine 2 mg" and "Morphine 3 mg" share a row
_LINE_COLOUR, _HEARTBEAT_COLOUR, _SEDATION_COLOUR = "#ff5c39", "#f7a8c8", "#e4dcf2"


class Panel(NamedTuple):
    """One chart in a stack: its title, its height, and the function that draws it."""

    title: str
    inches: float
    draw: Callable[[Axes], None]
    clock: bool = False  # whether times are written below it; the last panel always has them


@plots.plot_style()
def stacked(panels: Sequence[Panel], first: float, last: float, start: Clock, figure: Figure | None = None) -> Figure:
    """Stack panels from hour ``first`` to ``last``. An hour lies at the same place in every such figure."""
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


def _rows(events: Sequence[Event]) -> dict[str, list[tuple[float, float]]]:
    """Group events by kind, as (start, length) in hours. Darkness lasts until the lights go on, where that is known."""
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
    """Make a panel of the events between two hours, or none. Where kinds are many, the rarest share a row."""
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
    """Draw a dashed line at each lights-off."""
    for event in events:
        if event.lights_off:
            axes.axvline(event.onset / 3600, color=plots.INK, linewidth=0.7, linestyle=(0, (3, 2)), zorder=5)


def _binned(values: NDArray[Any], size: int) -> NDArray[np.float64]:
    """Average ``size`` rows at a time; NaN where most of them are."""
    firsts, known = np.arange(0, len(values), size), np.isfinite(values)
    counts = np.add.reduceat(known.astype(np.int64), firsts)
    return ratio(np.add.reduceat(np.where(known, values, 0), firsts), np.where(2 * counts >= size, counts, 0))


@dataclass(frozen=True, eq=False)
class Charts:
    """Draws a recording's charts. ``scored`` and ``spectra`` are on the epochs of ``predicted``."""

    predicted: Hypnogram
    scored: Hypnogram | None = None
    spectra: NDArray[np.floating] | None = None
    aeeg: Any = None
    events: Sequence[Event] = ()
    lead: str = ""  # the derivation of ``spectra``

    @property
    def _unusable(self) -> NDArray[np.bool_]:
        return np.asarray(self.predicted.stages == UNSCORED)

    @cached_property
    def _decibels(self) -> NDArray[np.float64] | None:
        if self.spectra is None or self._unusable.all():
            return None
        power = np.where(self._unusable[:, None] | ~(self.spectra > 0), np.nan, self.spectra)
        return np.asarray(10 * np.log10(power), dtype=np.float64) if np.isfinite(power).any() else None

    @cached_property
    def _colour_range(self) -> list[float]:
        """One range for all of a report's spectrograms, so that days can be compared."""
        return [0, 1] if self._decibels is None else list(np.nanpercentile(self._decibels, [4, 99]))

    def _columns(self, axes: Axes, values: NDArray[Any], most: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Average the visible epochs' values down to at most ``most`` columns, with their edges in hours."""
        first, last = np.searchsorted(self.predicted.onsets + EPOCH_SECONDS / 2, np.array(axes.get_xlim()) * 3600)
        size = max(1, math.ceil((last - first) / most))
        edges = np.append(np.arange(first, last, size), last) * plots.EPOCH_HOURS + self.predicted.first_onset / 3600
        return edges, _binned(values[first:last], size)

    def _hypnogram(self, title: str, hypnogram: Hypnogram, row_inches: float, keyed: bool) -> Panel:
        rows = plots.stage_rows(self.predicted, hypnogram)
        is_scored = hypnogram is self.scored
        learnt, onsets = stretches(self.predicted.used_for_finetuning), self.predicted.onsets
        seen = [(onsets[span.start] / 3600, (span.stop - span.start) * EPOCH_SECONDS / 3600) for span in learnt]

        def draw(axes: Axes) -> None:
            plots.draw_counted_stages(axes, hypnogram, rows)
            draw_lights_off(axes, self.events)
            colours = {}
            if seen and not is_scored:
                colours["Used for fine-tuning"] = "#e2f1e0"
                plots.shade(axes, seen, colours["Used for fine-tuning"], zorder=0)
            if (sedated := possible_sedation(hypnogram)).any():
                colours["No cycling"] = _SEDATION_COLOUR
                plots.shade(axes, plots.hour_spans(hypnogram, sedated), _SEDATION_COLOUR, zorder=-1)
            if (hypnogram.stages == UNSCORED).any():
                colours["Unusable" if hypnogram.scheme else "Not scored"] = plots.STAGE_COLOURS[UNSCORED]
            if not_sleep(hypnogram).any():
                colours[NOT_SLEEP_LABEL] = plots.NOT_SLEEP_COLOUR
            if colours and keyed:
                plots.draw_key(axes, colours)

        return Panel(title, 0.15 + row_inches * len(rows), draw)

    def _shares(self, title: str, hypnogram: Hypnogram) -> Panel:
        def draw(axes: Axes) -> None:
            draw_stage_shares(axes, hypnogram)
            plots.draw_key(axes, stage_colours(hypnogram))

        return Panel(title, 1.2, draw)

    def _draw_probabilities(self, axes: Axes) -> None:
        scheme, probabilities = self.predicted.scheme, self.predicted.probabilities
        if scheme is None or probabilities is None:
            return
        rows = [label for label in plots.STAGE_COLOURS if label in scheme.classes]
        probabilities = np.where(not_sleep(self.predicted)[:, None], np.nan, probabilities)
        most = _MOST_COLUMNS if len(self.predicted) <= _MOST_COLUMNS else _MOST_COLUMNS // 3
        edges, means = self._columns(axes, probabilities[:, [scheme.classes.index(row) for row in rows[::-1]]], most)
        heights = np.nan_to_num(np.vstack([means, means[-1:]])).T
        colours = {row: plots.STAGE_COLOURS[row] for row in rows}
        axes.stackplot(edges, heights, colors=list(colours.values())[::-1], step="post", linewidth=0)
        plots.shade(axes, plots.hour_spans(self.predicted, not_sleep(self.predicted)), plots.NOT_SLEEP_SHADE, zorder=0)
        axes.set(ylim=(0, 1), facecolor=plots.STAGE_COLOURS[UNSCORED])
        axes.set_yticks([0, 0.5, 1], ["0", "50%", "100%"])
        plots.draw_key(axes, colours)

    def _draw_index(self, axes: Axes) -> None:
        values = np.where(self._unusable, np.nan, self.predicted.curves["index"])
        edges, means = self._columns(axes, values, _MOST_COLUMNS)
        axes.plot((edges[:-1] + edges[1:]) / 2, means, color=plots.INK, linewidth=0.7)
        known = means[np.isfinite(means)]
        if len(known) and known.min() > 0 and known.max() > 30 * known.min():  # a ratio of powers spans decades
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.minorticks_off()
        plots.shade(axes, plots.hour_spans(self.predicted, self._unusable), zorder=0)

    def _draw_spectrogram(self, axes: Axes) -> None:
        if self._decibels is None:
            return
        edges, means = self._columns(axes, self._decibels, _MOST_COLUMNS)
        (low, high), half = self._colour_range, (FREQUENCIES[1] - FREQUENCIES[0]) / 2
        extent = (edges[0], edges[-1], FREQUENCIES[0] - half, FREQUENCIES[-1] + half)
        axes.imshow(means.T, cmap="viridis", vmin=low, vmax=high, extent=extent, origin="lower", aspect="auto")
        plots.shade(axes, [(edges[0], edges[-1] - edges[0])], zorder=-1)
        axes.set_yticks([1, 10, 20, 30], ["1 Hz", "10", "20", "30"])
        self._draw_removed(axes)
        axes.set_ylim(extent[2:])

    @cached_property
    def _heartbeat(self) -> NDArray[np.bool_]:
        return np.asarray(self.predicted.curves.get("heartbeat_amplitude", np.zeros(len(self.predicted))) > 0)

    def _draw_removed(self, axes: Axes) -> None:
        """Mark each machine's line at its frequency, or at the top if it is faster, and the heartbeat in a strip."""
        top, (left, right) = FREQUENCIES[-1], axes.get_xlim()
        for span, hertz in removed_lines(self.predicted):
            first, last = (self.predicted.first_onset + EPOCH_SECONDS * np.array([span.start, span.stop])) / 3600
            first, last, height = max(first, left), min(last, right), float(np.clip(hertz, 0.8, top - 2.5))
            if first < last:
                axes.hlines(height, first, last, color=_LINE_COLOUR, linewidth=1.2, linestyle=(0, (4, 2)))
            if last - first > (right - left) / 16:
                box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1}
                place: dict[str, Any] = {"xytext": (3, 3 if height < top - 8 else -10), "textcoords": "offset points"}
                axes.annotate(f"{hertz:.3g} Hz", (first, height), fontsize=7, bbox=box, **place)
        axes.broken_barh(plots.hour_spans(self.predicted, self._heartbeat), (top - 1, 2), facecolor=_HEARTBEAT_COLOUR)

    def _draw_keyed_spectrogram(self, axes: Axes) -> None:
        self._draw_spectrogram(axes)
        colours = {"Machine's rhythm removed": _LINE_COLOUR} if removed_lines(self.predicted) else {}
        if self._heartbeat.any():
            colours["Heartbeat removed"] = _HEARTBEAT_COLOUR
        if colours:
            plots.draw_key(axes, colours)

    def _draw_suppression(self, axes: Axes) -> None:
        edges, means = self._columns(axes, self.predicted.curves["suppression_ratio"], _MOST_COLUMNS // 3)
        axes.stairs(np.nan_to_num(means), edges, fill=True, color=plots.NOT_SLEEP_COLOUR, linewidth=0)
        plots.shade(axes, plots.hour_spans(self.predicted, self._unusable), zorder=0)
        axes.set_ylim(0, 1)
        axes.set_yticks([0, 0.5, 1], ["0", "50%", "100%"])
        axes.grid(axis="y")

    def _draw_aeeg(self, axes: Axes) -> None:
        from sleepnet.report.aeeg_plots import draw_aeeg

        draw_aeeg(axes, self.aeeg)

    def _flag_panel(self, title: str, masks: dict[str, NDArray[np.bool_]]) -> Panel:
        grave = {label for flag, label in FLAG_LABELS.items() if flag & NOT_SLEEP}

        def draw(axes: Axes) -> None:
            for row, (label, mask) in enumerate(masks.items()):
                colour = plots.NOT_SLEEP_COLOUR if label in grave else plots.MUTED
                edges, shares = self._columns(axes, mask.astype(float), _MOST_COLUMNS // 2)
                # Height shows how much is flagged, so that scattered epochs do not merge into a solid bar.
                half = np.where(shares > 0, 0.06 + 0.28 * shares, 0)
                axes.stairs(row + half, edges, baseline=row - half, fill=True, color=colour, linewidth=0)
            axes.set_yticks(range(len(masks)), list(masks))
            axes.set_ylim(len(masks) - 0.4, -0.6)
            axes.tick_params(axis="y", length=0)
            axes.grid(axis="y")

        return Panel(title, 0.04 + 0.16 * len(masks), draw)

    def overview(self, figure: Figure | None = None) -> Figure:
        """Draw every panel, over the whole recording."""
        first, hours = self.predicted.first_onset / 3600, max(len(self.predicted), 1) * plots.EPOCH_HOURS
        sides = zip(scorer_names(self.predicted, self.scored), (self.predicted, self.scored), strict=True)
        named = {f"Stages by the {name.lower()}": side for name, side in sides if side is not None}
        if self.predicted.scheme is None and self.scored is None:
            named = {"Stages": self.predicted}
        panels = [
            self._shares(title, one) if hours > LONG_HOURS else self._hypnogram(title, one, 0.22, keyed=True)
            for title, one in named.items()
        ]
        panels += event_panel("Events", self.events, first, first + hours)
        panels[-1] = panels[-1]._replace(clock=True)
        if self.predicted.probabilities is not None and hours <= LONG_HOURS:
            panels.append(Panel("Stage probabilities", 0.8, self._draw_probabilities))
        if "index" in self.predicted.curves:
            panels.append(Panel("Sleep-depth index (lower is deeper)", 0.8, self._draw_index))
        if self._decibels is not None:
            title = f"Spectrogram{f', {self.lead}' if self.lead else ''} (brighter is more power)"
            panels.append(Panel(title, 1.25, self._draw_keyed_spectrogram))
        if np.any(self.predicted.curves.get("suppression_ratio", np.zeros(1)) >= 0.1):
            panels.append(Panel("Suppression ratio (share of the time under 10 µV)", 0.6, self._draw_suppression))
        if self.aeeg is not None:
            panels.append(Panel("Amplitude-integrated EEG, as recorded", 1.1, self._draw_aeeg))
        if masks := {FLAG_LABELS[flag]: mask for flag, mask in flagged(self.predicted).items()}:
            panels.append(self._flag_panel("Flags", masks))
        return stacked(panels, first, first + hours, clock_of(self.predicted), figure)

    def day(self, title: str, onset: float, duration: float) -> Figure:
        """Draw the hypnograms, events, spectrogram and flags of one day, whose onset and length are in seconds."""
        first, last = onset / 3600, (onset + duration) / 3600
        panels = [self._hypnogram(title, self.predicted, 0.14, keyed=False)]
        if self.scored is not None:
            within = (self.scored.onsets >= onset) & (self.scored.onsets < onset + duration)
            if (self.scored.stages[within] != UNSCORED).any():
                panels.append(self._hypnogram("By the scorer", self.scored, 0.14, keyed=False))
        panels += event_panel("", self.events, first, last)
        if self._decibels is not None:
            panels.append(Panel("", 0.6, self._draw_spectrogram))
        if masks := flagged(self.predicted):
            panels.append(self._flag_panel("", {"Flagged": np.any(list(masks.values()), axis=0)}))
        return stacked(panels, first, last, clock_of(self.predicted))


def hypnogram_figure(
    hypnogram: Hypnogram, scored: Hypnogram | None = None, *, events: Sequence[Event] = (), figure: Figure | None = None
) -> Figure:
    """Draw the night report's chart of a hypnogram, beside a scoring if one is given; in ``figure``, or a new one."""
    shown = None if scored is None else plots.in_scheme(on_same_epochs(scored, hypnogram), hypnogram.scheme)
    return Charts(hypnogram, shown, events=events).overview(figure)
