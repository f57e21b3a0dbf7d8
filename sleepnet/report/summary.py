"""A summary of several runs: its tables, its plot and its page."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from os.path import relpath
from pathlib import Path, PurePath
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

from sleepnet.core.errors import InputError
from sleepnet.core.findings import Finding, Severity, by_severity, warning_text
from sleepnet.core.stages import LABELS
from sleepnet.core.wording import counted, listed
from sleepnet.evaluation.differences import COMPARED, paired_difference
from sleepnet.evaluation.metrics import SCORES, certain_errors_finding
from sleepnet.evaluation.probabilities import CALIBRATION
from sleepnet.evaluation.run_metrics import over_folds
from sleepnet.evaluation.runs import MergedRun, differing_settings
from sleepnet.io.outputs import check_output, remove_output, writing
from sleepnet.io.tables.writing import write_table
from sleepnet.report import plots
from sleepnet.report.page import Section, Table, write_page
from sleepnet.report.run.cautions import SIMULATED, about_data_and_model
from sleepnet.report.run.gains import gain_table, labels_text
from sleepnet.report.score_tables import (
    MEAN_KAPPA,
    Json,
    change_text,
    p_text,
    published_tables,
    setting_label,
    setting_text,
    validation_text,
    with_interval,
    with_sd,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALWAYS = ("dataset.name", "scheme.name", "model.name")
_PATHS = ("dataset.root", "model_file")
_MOST_PAIRED = 60  # lines; beyond this, only default variants are paired with each other
FILES = ("summary.csv", "differences.csv", "summary.png", "summary.html")
_PLOTTED = {"mean_kappa": MEAN_KAPPA, "macro_f1": SCORES["macro_f1"], "kappa": "Pooled κ"}
_MOST_PLOTTED = 60
_LABEL_LETTERS = 50
_COMPARABLE = ("scheme.name", "dataset.name", "dataset.root")


class Line(NamedTuple):
    """One variant of one run; or its scores before or after fine-tuning."""

    run: MergedRun
    variant: str
    scores: Json
    intervals: Json
    folds: Sequence[Json]
    subjects: Json
    kappa_per_recording: Json

    @property
    def is_default(self) -> bool:
        return bool(self.variant == self.run.metrics["default"])


def _moment_text(case: Json, moment: str) -> str:
    if moment == "without_labels":
        return f"no-labels control for {labels_text(case)}"
    if case["epochs"] or case["earlier_night"]:
        return f"{moment} fine-tuning on {labels_text(case)}"
    return f"{moment} {case['hours']:g} h of fine-tuning"


def _lines(run: MergedRun) -> list[Line]:
    metrics, parts = run.metrics, ("pooled", "intervals", "per_fold", "per_subject", "kappa_per_recording")
    lines = [Line(run, name, *(variant[part] for part in parts)) for name, variant in metrics["variants"].items()]
    for case in metrics["personalisation"]:
        for moment, pooled in case["pooled"].items():
            name = f"{case['variant']}, {_moment_text(case, moment)}"
            folds = [one[moment] for one in case["per_fold"]]
            patients = {patient: scores[moment] for patient, scores in case["per_patient"].items()}
            lines.append(Line(run, name, pooled, {}, folds, patients, case["kappa_per_recording"][moment]))
    return lines or [Line(run, metrics["default"] or "", {}, {}, [], {}, {})]


@dataclass(frozen=True)
class Summary:
    folder: Path  # gets the summary's files; runs are named from here
    runs: Sequence[MergedRun]

    @cached_property
    def lines(self) -> list[Line]:
        schemes = [run.metrics["scheme"] for run in self.runs]
        return [
            line
            for run in sorted(self.runs, key=lambda run: schemes.index(run.metrics["scheme"]))
            for line in _lines(run)
        ]

    @cached_property
    def variant_lines(self) -> list[Line]:
        """The lines without those of fine-tuning, which are scored on other epochs."""
        return [
            line
            for line in self.lines
            if line.is_default or line.variant in line.run.metrics["variants"] or not line.scores
        ]

    @cached_property
    def best(self) -> list[Line]:
        """The default line with the highest validation κ in each group of two or more comparable runs.

        Runs are comparable if they share the scheme and the cohort. Where one has no validation κ, as after
        `evaluate`, the mean test κ decides.
        """
        groups: dict[tuple[Any, ...], list[Line]] = {}
        for line in (line for line in self.variant_lines if line.is_default):
            groups.setdefault(tuple(map(line.run.settings.get, _COMPARABLE)), []).append(line)
        best = []
        for lines in groups.values():
            kappas = [line.run.metrics["validation_kappa"] for line in lines]
            if None in kappas:
                kappas = [line.kappa_per_recording.get("mean") for line in lines]
            if len(known := [kappa for kappa in kappas if kappa is not None]) > 1:
                best.append(lines[kappas.index(max(known))])
        return best

    def is_best(self, line: Line) -> bool:
        """Tell whether a line is among the `best`."""
        return any(line is one for one in self.best)

    @cached_property
    def differing(self) -> list[str]:
        return differing_settings(self.runs)

    @property
    def title(self) -> str:
        shared = [
            f"{setting_label(name)}={self.runs[0].settings[name]}" for name in ALWAYS if name not in self.differing
        ]
        return counted(len(self.runs), "run") + (f" with {' '.join(shared)}" if shared else "")

    def brief_settings(self, run: MergedRun) -> list[str | None]:
        """Spell the differing settings, with paths cut down to the parts in which they differ."""
        texts = [setting_text(run.settings.get(name)) for name in self.differing]
        for place, name in enumerate(self.differing):
            if name in _PATHS and (text := texts[place]):
                shared = set.intersection(*(set(PurePath(one.settings.get(name) or "").parts) for one in self.runs))
                texts[place] = "/".join(part for part in PurePath(text).parts if part not in shared) or text
        return texts

    def label(self, line: Line) -> str:
        values = zip(self.differing, self.brief_settings(line.run), strict=True)
        words = [v if name.endswith((".name", *_PATHS)) else f"{name.split('.')[-1]}={v}" for name, v in values if v]
        return " · ".join([*words, line.variant])

    def folders(self, run: MergedRun) -> list[str]:
        return [PurePath(relpath(folder, self.folder)).as_posix() for folder in run.folders]

    def line_named(self, name: str | None) -> Line | None:
        """Find the line of ``RUN``, ``VARIANT`` or ``RUN:VARIANT``; without a name, the first tested default one."""
        tested = sorted((line for line in self.variant_lines if line.subjects), key=lambda line: not line.is_default)
        if name is None:
            return next(iter(tested), None)

        def is_run(text: str, run: MergedRun) -> bool:
            return not {folder.resolve() for folder in run.folders}.isdisjoint(
                {(self.folder / text).resolve(), Path(text).resolve()}
            )

        folder, _, variant = name.rpartition(":")
        for line in tested:
            if is_run(name, line.run) or (line.variant == variant and (not folder or is_run(folder, line.run))):
                return line
        runs = listed([self.folders(run)[0] for run in self.runs])
        variants = listed(list(dict.fromkeys(name for run in self.runs for name in run.metrics["variants"]))) or "none"
        raise InputError(
            f"--against {name} names no tested run or variant. Give RUN, VARIANT or RUN:VARIANT. "
            f"The runs are {runs}; the variants are {variants}."
        )


def _classes(summary: Summary) -> list[str]:
    return [name for name in LABELS if any(name in line.scores.get("f1", ()) for line in summary.lines)]


def _table(
    summary: Summary, lines: Sequence[Line], header: Sequence[str], cells: Callable[[Line], list[Any]], *texts: str
) -> Table:
    rows = [
        [*summary.brief_settings(line.run), line.variant + (" *" if line.is_default else ""), *cells(line)]
        for line in lines
    ]
    return Table([*map(setting_label, summary.differing), "Variant", *header], rows, *texts)


def lead_table(summary: Summary) -> Table:
    classes = _classes(summary)

    def cells(line: Line) -> list[Any]:
        metrics, kappa = line.run.metrics, line.kappa_per_recording
        return [
            with_interval(kappa.get("mean"), kappa.get("interval")),
            *(line.scores.get("f1", {}).get(name) for name in classes),
            f"{len(metrics['folds'])}/{metrics['planned_folds']}",
            validation_text(metrics) if line.is_default else None,
            *(["best" if summary.is_best(line) else ""] if summary.best else []),
        ]

    header = [MEAN_KAPPA, *(f"F1 {name}" for name in classes), "Folds", "Validation κ"]
    note = "* The default variant. Choose settings by validation κ: the best of many test scores flatters."
    if summary.best:
        header.append("")
        note += " The best row of a scheme and cohort has the highest validation κ or, where one is lacking, test κ."
    return _table(summary, summary.variant_lines, header, cells, "", note)


def pooled_table(summary: Summary) -> Table:
    shown, lines = SCORES | CALIBRATION, [line for line in summary.variant_lines if line.scores]
    return _table(
        summary,
        lines,
        list(shown.values()),
        lambda line: [line.scores[name] for name in shown],
        "Pooled over all test epochs",
    )


def fold_mean_table(summary: Summary) -> Table:
    def cells(line: Line) -> list[Any]:
        found = over_folds(line.folds)
        return [with_sd(found[name]) for name in SCORES]

    lines = [line for line in summary.variant_lines if len(line.folds) > 1]
    return _table(summary, lines, list(SCORES.values()), cells, "Mean ± SD over folds")


def difference_table(summary: Summary, reference: Line) -> Table:
    """Tabulate each line's difference from ``reference``, if it was tested on the same people."""
    others = [line for line in summary.variant_lines if line is not reference and line.subjects]
    tests = {id(line): paired_difference(reference.subjects, line.subjects) for line in others}

    def cells(line: Line) -> list[Any]:
        kappa, macro_f1 = tests[id(line)]["kappa"], tests[id(line)]["macro_f1"]
        return [kappa["patients"], change_text(kappa), kappa["better"], p_text(kappa["p"]), change_text(macro_f1)]

    paired = [line for line in others if tests[id(line)]]
    note = (
        "The mean of each subject's difference, with its 95% interval; p is not corrected for the number of "
        "comparisons. --against chooses another reference, and differences.csv has every pair."
    )
    if len(paired) < len(others):
        note += f" Left out: {counted(len(others) - len(paired), 'line')} with other subjects, epochs or classes."
    header = ["Subjects", "Difference in κ", "Subjects better", "p", "Difference in macro-F1"]
    return _table(summary, paired, header, cells, f"Paired by subject, against {summary.label(reference)}", note)


def finetuning_table(summary: Summary) -> Table:
    """Join the `gain_table` of every run that fine-tuned."""
    found = [(run, case) for run in summary.runs for case in run.metrics["personalisation"]]
    table = gain_table([case for _, case in found])
    rows = [[*summary.brief_settings(run), *row] for (run, _), row in zip(found, table.rows, strict=True)]
    note = f"{table.note} summary.csv has the other scores, and their mean and SD over folds."
    return replace(table, header=[*map(setting_label, summary.differing), *table.header], rows=rows, note=note)


def published(summary: Summary) -> tuple[list[Table], list[str]]:
    return published_tables([run.metrics["published"] for run in summary.runs])


def summary_findings(summary: Summary) -> tuple[Finding, ...]:
    """List the runs' findings. One that holds for only some of the runs names the first of them."""
    runs = summary.runs
    simulated = sum(run.metrics["simulated"] for run in runs)
    found = [SIMULATED] if simulated == len(runs) else []
    if 0 < simulated < len(runs):
        text = f"The data of {counted(simulated, 'run')} is simulated; summary.csv says which."
        found.append(replace(SIMULATED, text=text))
    if unfinished := sum(not run.metrics["complete"] for run in runs):
        text = f"Incomplete: {counted(unfinished, 'run')}, scored on the finished folds only."
        found.append(Finding("run_incomplete", Severity.CAUTION, text))
    if len(schemes := list(dict.fromkeys(run.metrics["scheme"] for run in runs))) > 1:
        text = (
            f"The runs use different schemes ({listed(schemes)}). κ is higher with fewer classes, so compare runs only "
            "within a scheme. Each scheme has its own best row, and no difference is taken across schemes."
        )
        found.append(Finding("schemes_differ", Severity.CAUTION, text))
    concerned: dict[Finding, list[str]] = {}
    for line in (line for line in summary.lines if line.is_default):
        for finding in by_severity([certain_errors_finding(line.scores), *about_data_and_model(line.run.metrics)]):
            concerned.setdefault(finding, []).append(summary.folders(line.run)[0])
    for finding, names in concerned.items():
        more = f" and {len(names) - 1} more" if len(names) > 1 else ""
        found.append(finding if len(names) == len(runs) else replace(finding, text=f"Run {names[0]}{more}: {finding}"))
    return by_severity(
        [*found, *(Finding("published_withheld", Severity.NOTE, text) for text in published(summary)[1])]
    )


def summary_records(summary: Summary) -> list[dict[str, Any]]:
    """Make the rows of summary.csv."""
    settings, classes = list(dict.fromkeys([*ALWAYS, *summary.differing])), _classes(summary)

    def bounds(name: str, interval: Sequence[float] | None) -> dict[str, float | None]:
        return dict(zip((f"{name}_low", f"{name}_high"), interval or (None, None), strict=True))

    def record(line: Line) -> dict[str, Any]:
        metrics, spread = line.run.metrics, over_folds(line.folds)
        return {
            **{setting_label(name): setting_text(line.run.settings.get(name)) for name in settings},
            "variant": line.variant,
            "default": setting_text(line.is_default),
            "simulated": setting_text(metrics["simulated"]),
            "folds": len(metrics["folds"]),
            "planned_folds": metrics["planned_folds"],
            "validation_kappa": metrics["validation_kappa"] if line.is_default else None,
            **{name: line.scores.get(name) for name in ("epochs", "unpredicted", *SCORES)},
            **{key: end for name in SCORES for key, end in bounds(name, line.intervals.get(name)).items()},
            "folders": " ".join(summary.folders(line.run)),
            "mean_kappa": line.kappa_per_recording.get("mean"),
            **bounds("mean_kappa", line.kappa_per_recording.get("interval")),
            **{f"f1_{name}": line.scores.get("f1", {}).get(name) for name in classes},
            **{f"{name}_fold_{part}": found[part] for name, found in spread.items() for part in ("mean", "sd")},
            **{name: line.scores.get(name) for name in ("macro_f1_all_classes", "certain_errors", *CALIBRATION)},
            "validation_lacks": " ".join(metrics["validation_lacks"]) if line.is_default else None,
            "confounded": setting_text(metrics["confounding"]["confounded"]),
            "simulated_share": metrics["simulated_share"],
            "best": setting_text(summary.is_best(line)),
            "warning": warning_text(by_severity(about_data_and_model(metrics))),
        }

    return [record(line) for line in summary.lines]


def difference_records(summary: Summary) -> list[dict[str, Any]]:
    """Make the rows of differences.csv: for each pair of lines and each score, the second less the first."""
    lines = [line for line in summary.lines if line.subjects]
    lines = lines if len(lines) <= _MOST_PAIRED else [line for line in lines if line.is_default]
    named = [(line, summary.label(line), summary.folders(line.run)[0]) for line in lines]
    parts = {"subjects": "patients", "reference_mean": "before", "other_mean": "after", "difference": "change"}
    parts |= {"low": "low", "high": "high", "subjects_better": "better", "p": "p"}
    return [
        {"reference": label, "other": other_label, "score": score}
        | {column: tests[score][key] for column, key in parts.items()}
        | {"reference_folder": folder, "other_folder": other_folder}
        for (one, label, folder), (other, other_label, other_folder) in combinations(named, 2)
        if (tests := paired_difference(one.subjects, other.subjects))
        for score in COMPARED
    ]


def _marks(line: Line, name: str) -> tuple[float | None, list[float] | None, list[float]]:
    """Return a score, its interval, and its value in each fold."""
    folds = [fold[name] for fold in line.folds if fold.get(name) is not None]
    if name == "mean_kappa":
        return line.kappa_per_recording.get("mean"), line.kappa_per_recording.get("interval"), folds
    return (line.scores or line.run.metrics).get(name), line.intervals.get(name), folds


@plots.plot_style()
def summary_figure(summary: Summary) -> Figure:
    """Draw a row per line: the score, its interval, and each fold."""
    lines = [line for line in summary.variant_lines if line.is_default or len(summary.variant_lines) <= _MOST_PLOTTED]
    tested = any(line.scores for line in lines)
    shown = _PLOTTED if tested else {"validation_kappa": "Validation κ"}
    lacks = [" ".join(() if tested else line.run.metrics["validation_lacks"]) for line in lines]
    labels = [
        fill(
            summary.label(line) + (f" (no {stages})" if stages else "") + (" (best)" if summary.is_best(line) else ""),
            _LABEL_LETTERS,
        )
        for line, stages in zip(lines, lacks, strict=True)
    ]
    row_inches = 0.25 + 0.13 * max(label.count("\n") for label in labels)
    figure, panels = plots.new_figure(1, len(shown), height=0.9 + row_inches * len(lines), sharey=True, squeeze=False)
    for axes, (name, title) in zip(panels.flat, shown.items(), strict=True):
        for row, line in enumerate(lines):
            colour = plots.ACCENT if line.is_default else plots.MUTED
            score, interval, folds = _marks(line, name)
            axes.plot(folds, [row] * len(folds), "|", color=colour, alpha=0.4, markersize=7)
            if interval:
                axes.plot(interval, [row, row], color=colour, linewidth=1.3)
            if score is not None:
                axes.plot(score, row, "o", color=colour, markersize=5.5)
            if row and line.run.metrics["scheme"] != lines[row - 1].run.metrics["scheme"]:
                axes.axhline(row - 0.5, color=plots.INK, linewidth=1)
            elif row and line.run is not lines[row - 1].run:
                axes.axhline(row - 0.5, color=plots.RULE, linewidth=0.6)
        axes.set_title(title)
        axes.grid(axis="x")
        axes.locator_params(axis="x", nbins=4)
        axes.tick_params(axis="y", length=0)
    panels[0, 0].set_yticks(range(len(lines)), labels)
    panels[0, 0].set_ylim(len(lines) - 0.5, -0.5)
    if any(run.metrics["simulated"] for run in summary.runs):
        figure.supxlabel("With simulated data", fontsize=8, color=plots.MUTED)
    return figure


def summary_tables(summary: Summary, reference: Line | None) -> list[Table]:
    """List the tables that have a row, the lead table first."""
    found = [lead_table(summary), pooled_table(summary), fold_mean_table(summary)]
    found += [] if reference is None else [difference_table(summary, reference)]
    found.append(finetuning_table(summary))
    return [table for table in found if table.rows] + published(summary)[0]


def write_summary(summary: Summary, shown: list[Table]) -> list[str]:
    """Write those of `FILES` that have something to hold, and return their names."""
    scores, differences, picture, page = paths = [summary.folder / name for name in FILES]
    for path in paths:
        check_output(path)
    for path, records in ((scores, summary_records(summary)), (differences, difference_records(summary))):
        if records:
            write_table(path, list(records[0]), [list(record.values()) for record in records])
        elif path.exists():
            remove_output(path)
    figure = summary_figure(summary)
    with writing(picture) as scratch:
        scratch.write_bytes(plots.png_bytes(figure))
    caption = "Dots are scores, lines their 95% intervals, and ticks single folds. Blue is a default variant."
    sections = [Section("", tables=shown[:1]), Section("", tables=shown[1:], figures=[(caption, figure)])]
    write_page(page, f"Summary of {summary.folder.resolve().name}", sections, summary.title, summary_findings(summary))
    return [path.name for path in paths if path.exists()]
