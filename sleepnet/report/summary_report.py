"""Many runs as one table, one plot and one page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePath
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

from sleepnet.evaluation.merging import MergedRun, differing_settings
from sleepnet.evaluation.metrics import SCORES
from sleepnet.io.atomic import replacing
from sleepnet.io.tables.writing import write_table
from sleepnet.report import plots
from sleepnet.report.page import Section, Table, write_page
from sleepnet.report.score_tables import SIMULATED, Json, counted, published_tables, setting_label, setting_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("summary.csv", "summary.png", "summary.html")
_PLOTTED = ("kappa", "macro_f1", "balanced_accuracy")
_MOST_PLOTTED = 60
_LABEL_LETTERS = 60
_PATHS = ("dataset.root", "model_file")
_ALWAYS = ("dataset.name", "scheme.name", "model.name")


class Line(NamedTuple):
    """One variant of one run; or its scores before or after fine-tuning."""

    run: MergedRun
    variant: str
    scores: Json
    intervals: Json
    folds: Sequence[Json]

    @property
    def is_default(self) -> bool:
        return bool(self.variant == self.run.metrics["default"])


def _lines(run: MergedRun) -> list[Line]:
    metrics = run.metrics
    lines = [Line(run, name, v["pooled"], v["intervals"], v["per_fold"]) for name, v in metrics["variants"].items()]
    for tuning in metrics["personalisation"]:
        for moment in ("before", "after"):
            name = f"{metrics['default']}, {moment} {tuning['hours']:g} h of fine-tuning"
            lines.append(Line(run, name, tuning["pooled"][moment], {}, [fold[moment] for fold in tuning["per_fold"]]))
    return lines or [Line(run, metrics["default"] or "", {}, {}, [])]


@dataclass(frozen=True)
class Summary:
    folder: Path
    runs: Sequence[MergedRun]

    @cached_property
    def lines(self) -> list[Line]:
        return [line for run in self.runs for line in _lines(run)]

    @cached_property
    def differing(self) -> list[str]:
        return differing_settings(self.runs)

    @property
    def title(self) -> str:
        shared = [
            f"{setting_label(name)}={self.runs[0].settings[name]}" for name in _ALWAYS if name not in self.differing
        ]
        return counted(len(self.runs), "run") + (f" with {' '.join(shared)}" if shared else "")

    @property
    def cautions(self) -> list[str]:
        simulated = sum(run.metrics["simulated"] for run in self.runs)
        cautions = [SIMULATED] if simulated == len(self.runs) else []
        if 0 < simulated < len(self.runs):
            cautions.append(f"The data of {counted(simulated, 'run')} is simulated; summary.csv says which.")
        if unfinished := sum(not run.metrics["complete"] for run in self.runs):
            cautions.append(f"Incomplete: {counted(unfinished, 'run')}, scored on the finished folds only.")
        return cautions + self.published[1]

    @cached_property
    def published(self) -> tuple[list[Table], list[str]]:
        return published_tables([run.metrics["published"] for run in self.runs])

    def _settings(self, line: Line, names: Sequence[str]) -> list[str | None]:
        return [setting_text(line.run.settings.get(name)) for name in names]

    def _brief_settings(self, line: Line) -> list[str | None]:
        """The differing settings, with paths cut down to the parts in which they differ."""
        texts = self._settings(line, self.differing)
        for place, name in enumerate(self.differing):
            if name in _PATHS and (text := texts[place]):
                others = [set(PurePath(run.settings.get(name) or "").parts) for run in self.runs]
                texts[place] = (
                    "/".join(part for part in PurePath(text).parts if part not in set.intersection(*others)) or text
                )
        return texts

    @property
    def table(self) -> Table:
        rows = [
            [
                *self._brief_settings(line),
                line.variant + " *" * line.is_default,
                f"{len(line.run.metrics['folds'])}/{line.run.metrics['planned_folds']}",
                line.run.metrics["validation_kappa"] if line.is_default else None,
                *(line.scores.get(name) for name in SCORES),
            ]
            for line in self.lines
        ]
        header = [*map(setting_label, self.differing), "Variant", "Folds", "Validation κ", *SCORES.values()]
        note = "* The default variant. Choose settings by validation κ: the best of many test scores flatters."
        return Table(header, rows, note=note)

    def _write_csv(self, path: Path) -> None:
        settings = list(dict.fromkeys([*_ALWAYS, *self.differing]))
        records: list[dict[str, Any]] = [
            {
                **dict(zip(map(setting_label, settings), self._settings(line, settings), strict=True)),
                "variant": line.variant,
                "default": setting_text(line.is_default),
                "simulated": setting_text(line.run.metrics["simulated"]),
                "folds": len(line.run.metrics["folds"]),
                "planned_folds": line.run.metrics["planned_folds"],
                "validation_kappa": line.run.metrics["validation_kappa"] if line.is_default else None,
                **{name: line.scores.get(name) for name in ("epochs", "unpredicted", *SCORES)},
                **{
                    f"{name}_{end}": bound
                    for name in SCORES
                    for end, bound in zip(("low", "high"), line.intervals.get(name) or (None, None), strict=True)
                },
                "folders": " ".join(run.relative_to(self.folder).as_posix() for run in line.run.folders),
            }
            for line in self.lines
        ]
        write_table(path, list(records[0]), [list(record.values()) for record in records])

    @plots.plot_style()
    def figure(self) -> Figure:
        """A row per line: the pooled score, its interval, and each fold."""
        lines = self.lines if len(self.lines) <= _MOST_PLOTTED else [line for line in self.lines if line.is_default]
        tested = any(line.scores for line in lines)
        shown = _PLOTTED if tested else ("validation_kappa",)
        labels = [self._label(line) for line in lines]
        row_inches = 0.25 + 0.13 * max(label.count("\n") for label in labels)
        figure, panels = plots.new_figure(
            1, len(shown), height=0.9 + row_inches * len(lines), sharey=True, squeeze=False
        )
        for axes, name in zip(panels.flat, shown, strict=True):
            for row, line in enumerate(lines):
                colour = plots.ACCENT if line.is_default else plots.MUTED
                folds = [fold[name] for fold in line.folds if fold[name] is not None]
                axes.plot(folds, [row] * len(folds), "|", color=colour, alpha=0.4, markersize=7)
                if interval := line.intervals.get(name):
                    axes.plot(interval, [row, row], color=colour, linewidth=1.3)
                if (score := (line.scores if tested else line.run.metrics).get(name)) is not None:
                    axes.plot(score, row, "o", color=colour, markersize=5.5)
                if row and line.run is not lines[row - 1].run:
                    axes.axhline(row - 0.5, color=plots.RULE, linewidth=0.6)
            axes.set_title(SCORES.get(name, "Validation κ"))
            axes.grid(axis="x")
            axes.locator_params(axis="x", nbins=4)
            axes.tick_params(axis="y", length=0)
        panels[0, 0].set_yticks(range(len(lines)), labels)
        panels[0, 0].set_ylim(len(lines) - 0.5, -0.5)
        if any(run.metrics["simulated"] for run in self.runs):
            figure.supxlabel("With simulated data", fontsize=8, color=plots.MUTED)
        return figure

    def _label(self, line: Line) -> str:
        values = zip(self.differing, self._brief_settings(line), strict=True)
        words = [v if name.endswith((".name", *_PATHS)) else f"{name.split('.')[-1]}={v}" for name, v in values if v]
        return fill(" · ".join([*words, line.variant]), _LABEL_LETTERS)

    def write(self) -> None:
        table, picture, page = (self.folder / name for name in FILES)
        self._write_csv(table)
        figure = self.figure()
        with replacing(picture) as scratch:
            scratch.write_bytes(plots.png_bytes(figure))
        caption = (
            "Dots are pooled scores, lines their 95% intervals, and ticks single folds. Blue is a default variant."
        )
        sections = [Section("", tables=[self.table, *self.published[0]], figures=[(caption, figure)])]
        write_page(page, f"Summary of {self.folder.resolve().name}", sections, self.title, self.cautions)
