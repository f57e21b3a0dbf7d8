"""The time charts of the night report: panels one above the other, on one clock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import stretches
from sleepnet.evaluation.metrics import ratio
from sleepnet.evaluation.pairing import on_same_epochs
from sleepnet.evaluation.sleep_statistics import clock_of, not_sleep
from sleepnet.evaluation.trust import FLAG_LABELS, flagged
from sleepnet.flags import NOT_SLEEP
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.events import Event
from sleepnet.report import plots
from sleepnet.report.night.days import draw_stage_shares, stage_colours
from sleepnet.report.night.events import draw_lights_off, event_panel
from sleepnet.report.night.panels import Panel, stacked
from sleepnet.report.night.tables import NOT_SLEEP_LABEL, scorer_names
from sleepnet.report.spectrogram import FREQUENCIES
from sleepnet.stages import EPOCH_SECONDS, UNSCORED

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 1500  # about one per pixel
LONG_HOURS = 30  # beyond this, single epochs are too thin to see


def _binned(values: NDArray[Any], size: int) -> NDArray[np.float64]:
    """Means of ``size`` rows at a time; NaN where most of them are."""
    firsts, known = np.arange(0, len(values), size), np.isfinite(values)
    counts = np.add.reduceat(known.astype(np.int64), firsts)
    return ratio(np.add.reduceat(np.where(known, values, 0), firsts), np.where(2 * counts >= size, counts, 0))


@dataclass(frozen=True, eq=False)
class Charts:
    """What is known of a recording. ``scored`` and ``spectra`` are on the epochs of ``predicted``."""

    predicted: Hypnogram
    scored: Hypnogram | None = None
    spectra: NDArray[np.floating] | None = None
    aeeg: Any = None
    events: Sequence[Event] = ()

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
        """The visible epochs' values, averaged down to at most ``most`` columns, with their edges in hours."""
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
                plots.shade(axes, seen, *colours.values(), zorder=0)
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
        """Every panel, over the whole recording."""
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
            channel = f", {self.predicted.channel.split(',')[0]}" if self.predicted.channel else ""
            panels.append(Panel(f"Spectrogram{channel} (brighter is more power)", 1.25, self._draw_spectrogram))
        if self.aeeg is not None:
            panels.append(Panel("Amplitude-integrated EEG", 1.1, self._draw_aeeg))
        if masks := {FLAG_LABELS[flag]: mask for flag, mask in flagged(self.predicted).items()}:
            panels.append(self._flag_panel("Flags", masks))
        return stacked(panels, first, first + hours, clock_of(self.predicted), figure)

    def day(self, title: str, onset: float) -> Figure:
        """The hypnograms, events, spectrogram and flags of 24 h."""
        first = onset / 3600
        panels = [self._hypnogram(title, self.predicted, 0.14, keyed=False)]
        if self.scored is not None:
            within = (self.scored.onsets >= onset) & (self.scored.onsets < onset + 86400)
            if (self.scored.stages[within] != UNSCORED).any():
                panels.append(self._hypnogram("By the scorer", self.scored, 0.14, keyed=False))
        panels += event_panel("", self.events, first, first + 24)
        if self._decibels is not None:
            panels.append(Panel("", 0.6, self._draw_spectrogram))
        if masks := flagged(self.predicted):
            panels.append(self._flag_panel("", {"Flagged": np.any(list(masks.values()), axis=0)}))
        return stacked(panels, first, first + 24, clock_of(self.predicted))


def hypnogram_figure(
    hypnogram: Hypnogram, scored: Hypnogram | None = None, *, events: Sequence[Event] = (), figure: Figure | None = None
) -> Figure:
    """The night report's chart of a hypnogram, beside a scoring if one is given; in ``figure``, or a new one."""
    shown = None if scored is None else plots.in_scheme(on_same_epochs(scored, hypnogram), hypnogram.scheme)
    return Charts(hypnogram, shown, events=events).overview(figure)
