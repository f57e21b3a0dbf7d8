"""The time charts of the night report: panels one above the other, on one clock."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import stretches
from sleepnet.evaluation.metrics import ratio
from sleepnet.evaluation.trust import FLAG_LABELS, flagged
from sleepnet.hypnogram import Hypnogram
from sleepnet.report import plots
from sleepnet.report.spectrogram import FREQUENCIES
from sleepnet.stages import EPOCH_SECONDS, UNSCORED

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 1500  # about one per pixel
_LEFT, _RIGHT = 0.125, 0.975  # of the width
_TITLE_INCHES, _CLOCK_INCHES = 0.33, 0.42


class Panel(NamedTuple):
    title: str
    inches: float
    draw: Callable[[Axes], None]
    clock: bool = False  # whether times are written below it; the last panel always has them


def _binned(values: NDArray[Any], size: int) -> NDArray[np.float64]:
    """Means of ``size`` rows at a time; NaN where most of them are."""
    firsts, known = np.arange(0, len(values), size), np.isfinite(values)
    counts = np.add.reduceat(known.astype(np.int64), firsts)
    return ratio(np.add.reduceat(np.where(known, values, 0), firsts), np.where(2 * counts >= size, counts, 0))


def _key(axes: Axes, colours: dict[str, str]) -> None:
    """A legend on the line of the panel's title."""
    from matplotlib.patches import Patch

    handles = [Patch(facecolor=colour, label=label) for label, colour in colours.items()]
    spacing: dict[str, Any] = {"handlelength": 0.9, "handletextpad": 0.4, "columnspacing": 1.1, "borderaxespad": 0}
    axes.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(handles), fontsize=8, **spacing)


@dataclass(frozen=True, eq=False)
class Charts:
    """What is known of a recording. ``scored`` and ``spectra`` are on the epochs of ``predicted``."""

    predicted: Hypnogram
    scored: Hypnogram | None = None
    spectra: NDArray[np.floating] | None = None
    aeeg: Any = None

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
            plots.draw_hypnogram(axes, hypnogram, rows)
            colours = {}
            if seen and not is_scored:
                colours["Used for fine-tuning"] = "#e2f1e0"
                plots.shade(axes, seen, *colours.values(), zorder=0)
            if (hypnogram.stages == UNSCORED).any():
                colours["Not scored" if is_scored else "Unusable"] = plots.STAGE_COLOURS[UNSCORED]
            if colours and keyed:
                _key(axes, colours)

        return Panel(title, 0.15 + row_inches * len(rows), draw)

    def _draw_probabilities(self, axes: Axes) -> None:
        scheme, probabilities = self.predicted.scheme, self.predicted.probabilities
        if scheme is None or probabilities is None:
            return
        rows = [label for label in plots.STAGE_COLOURS if label in scheme.classes]
        most = _MOST_COLUMNS if len(self.predicted) <= _MOST_COLUMNS else _MOST_COLUMNS // 3
        edges, means = self._columns(axes, probabilities[:, [scheme.classes.index(row) for row in rows[::-1]]], most)
        heights = np.nan_to_num(np.vstack([means, means[-1:]])).T
        colours = {row: plots.STAGE_COLOURS[row] for row in rows}
        axes.stackplot(edges, heights, colors=list(colours.values())[::-1], step="post", linewidth=0)
        axes.set(ylim=(0, 1), facecolor=plots.STAGE_COLOURS[UNSCORED])
        axes.set_yticks([0, 0.5, 1], ["0", "50%", "100%"])
        _key(axes, colours)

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

    def _flag_rows(self, masks: dict[str, NDArray[np.bool_]]) -> Callable[[Axes], None]:
        def draw(axes: Axes) -> None:
            for row, mask in enumerate(masks.values()):
                spans = plots.hour_spans(self.predicted, mask)
                axes.broken_barh(spans, (row - 0.3, 0.6), facecolor=plots.ALERT, linewidth=0, snap=False)
            axes.set_yticks(range(len(masks)), list(masks))
            axes.set_ylim(len(masks) - 0.4, -0.6)
            axes.tick_params(axis="y", length=0)
            axes.grid(axis="y")

        return draw

    def overview(self) -> Figure:
        """Every panel, over the whole recording."""
        channel = f", {self.predicted.channel}" if self.predicted.channel else ""
        panels = [self._hypnogram("Stages by the model", self.predicted, 0.22, keyed=True)]
        if self.scored is not None:
            panels.append(self._hypnogram("Stages by the scorer", self.scored, 0.22, keyed=True))
        panels[-1] = panels[-1]._replace(clock=True)
        if self.predicted.probabilities is not None:
            panels.append(Panel("Stage probabilities", 0.8, self._draw_probabilities))
        if "index" in self.predicted.curves:
            panels.append(Panel("Sleep-depth index (lower is deeper)", 0.8, self._draw_index))
        if self._decibels is not None:
            panels.append(Panel(f"Spectrogram{channel} (brighter is more power)", 1.25, self._draw_spectrogram))
        if self.aeeg is not None:
            panels.append(Panel("Amplitude-integrated EEG", 1.1, self._draw_aeeg))
        if masks := {FLAG_LABELS[flag]: mask for flag, mask in flagged(self.predicted).items()}:
            panels.append(Panel("Flags", 0.08 + 0.16 * len(masks), self._flag_rows(masks)))
        first = self.predicted.first_onset / 3600
        return self._stacked(panels, first, first + len(self.predicted) * plots.EPOCH_HOURS)

    def day(self, title: str, onset: float) -> Figure:
        """The hypnograms, spectrogram and flags of 24 h."""
        panels = [self._hypnogram(title, self.predicted, 0.14, keyed=False)]
        if self.scored is not None:
            within = (self.scored.onsets >= onset) & (self.scored.onsets < onset + 86400)
            if (self.scored.stages[within] != UNSCORED).any():
                panels.append(self._hypnogram("By the scorer", self.scored, 0.14, keyed=False))
        if self._decibels is not None:
            panels.append(Panel("", 0.6, self._draw_spectrogram))
        if masks := flagged(self.predicted):
            panels.append(Panel("", 0.14, self._flag_rows({"Flagged": np.any(list(masks.values()), axis=0)})))
        return self._stacked(panels, onset / 3600, onset / 3600 + 24)

    @plots.plot_style()
    def _stacked(self, panels: Sequence[Panel], first: float, last: float) -> Figure:
        """Margins are fixed, so that the same hour lies at the same place in every figure."""
        from matplotlib.figure import Figure

        panels = [*panels[:-1], panels[-1]._replace(clock=True)]
        above = [_TITLE_INCHES if panel.title else 0.1 for panel in panels]
        height = sum(above) + sum(panel.inches + _CLOCK_INCHES * panel.clock for panel in panels)
        figure, top = Figure(figsize=(10, height)), height
        for panel, gap in zip(panels, above, strict=True):
            top -= gap + panel.inches
            axes = figure.add_axes((_LEFT, top / height, _RIGHT - _LEFT, panel.inches / height))
            axes.set_xlim(first, last)
            panel.draw(axes)
            axes.set_xlim(first, last)
            axes.set_title(panel.title, pad=4)
            axes.tick_params(axis="y", labelsize=8)
            plots.clock_axis(axes, self.predicted.start)
            if panel.clock:
                top -= _CLOCK_INCHES
            else:
                axes.tick_params(labelbottom=False)
                axes.set_xlabel("")
        return figure
