"""A run's ``report.html``."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sleepnet.evaluation.metrics import SCORES
from sleepnet.evaluation.results import FoldResult, RunInfo, flat_settings
from sleepnet.evaluation.run_metrics import run_metrics
from sleepnet.evaluation.runs import load_run, run_lock
from sleepnet.report import score_tables as tables
from sleepnet.report.feature_plots import note_figures
from sleepnet.report.page import Section, Table, cell_text, write_page
from sleepnet.report.run import plots as run_plots
from sleepnet.report.score_tables import Json, counted

_MOST_HYPNOGRAMS = 24
_MOST_GROUPS = 20  # a column with more values is a measurement or a note, not a grouping


def _overview(metrics: Json) -> Section:
    variant = tables.default_variant(metrics)
    tiles = [
        (label, cell_text(variant["pooled"][name]), tables.interval_text(variant["intervals"][name]))
        for name, label in SCORES.items()
    ]
    text = (
        f"The default variant, {metrics['default']}, on the test subjects, "
        "with 95% intervals from redrawing the patients."
    )
    return Section(
        "Agreement with the scorer", text, [tables.variant_table(metrics), tables.class_table(metrics)], tiles=tiles
    )


def _groups(metrics: Json) -> Section:
    variant = tables.default_variant(metrics)
    found = [tables.group_table("By fold", "Fold", {fold["fold"]: fold for fold in variant["per_fold"]})]
    if variant["per_age_group"]:
        found.append(tables.group_table("By age", "Age group", variant["per_age_group"]))
    found += [
        tables.group_table(f"By {column}", column, groups)
        for column, groups in variant["per_column"].items()
        if 1 < len(groups) <= _MOST_GROUPS
    ]
    return Section("Folds and groups", f"For {metrics['default']}. metrics.json has every variant.", found)


def _hypnograms(metrics: Json, folds: Sequence[FoldResult]) -> Section:
    default, scores = metrics["default"], tables.default_variant(metrics)["per_recording"]
    nights = [night for fold in folds for night in fold.predictions if night.recording in scores]
    nights.sort(key=lambda night: (scores[night.recording]["kappa"] is None, scores[night.recording]["kappa"]))
    text = f"Scored against predicted by {default}, from the lowest κ to the highest. Grey time has no stage."
    if len(nights) > _MOST_HYPNOGRAMS:
        text += f" These are {_MOST_HYPNOGRAMS} of the {len(nights)} recordings, evenly spread over that order."
        nights = [nights[round(place)] for place in np.linspace(0, len(nights) - 1, _MOST_HYPNOGRAMS)]
    figures = [
        run_plots.pair_figure(
            f"{night.recording}    κ {cell_text(scores[night.recording]['kappa'])}",
            night.scored,
            night.predicted[default],
        )
        for night in nights
    ]
    return Section("Hypnograms", text, figures=figures)


def _personalisation(tunings: Sequence[Json]) -> Section:
    text = "Before and after are scored on the same epochs: those that follow the hours used for fine-tuning."
    figure = ("A mark is a patient. Above the line, fine-tuning helped.", run_plots.personalisation_figure(tunings))
    found = [table(tuning) for tuning in tunings for table in (tables.paired_table, tables.patient_table)]
    return Section("Fine-tuning to each patient", text, found, [figure])


def _reference(info: RunInfo, metrics: Json) -> list[Section]:
    splits = [
        [
            str(fold["fold"]),
            *(", ".join(fold[role]) or None for role in ("test", "validation")),
            len(fold["train"]),
            fold["validation_kappa"],
            round(fold["seconds"]),
        ]
        for fold in metrics["folds"]
    ]
    header = ["Fold", "Test", "Validation", "Training subjects", "Validation κ", "Seconds"]
    settings = [[name, tables.setting_text(value)] for name, value in flat_settings(info).items()]
    return [
        Section("Subjects of each fold", tables=[Table(header, splits)], folded=bool(metrics["variants"])),
        Section("Settings", tables=[Table(["Setting", "Value"], settings)], folded=True),
    ]


def _sections(info: RunInfo, folds: Sequence[FoldResult], metrics: Json) -> list[Section]:
    tested = bool(tables.default_variant(metrics))
    sections = []
    if tested:
        confusions = (
            "Each row shows what the epochs of one scored stage were called.",
            run_plots.confusion_figure(metrics),
        )
        sections += [_overview(metrics), Section("Confusion matrices", figures=[confusions])]
    if metrics["published"]:
        beside, reasons = tables.published_tables([metrics["published"]])
        if beside or reasons:
            sections.append(Section("Published figures", " ".join(reasons), beside))
    if metrics["personalisation"]:
        sections.append(_personalisation(metrics["personalisation"]))
    if tested:
        sections += [_groups(metrics), Section("Recordings", tables=[tables.recording_table(metrics)])]
    learnt = note_figures([dict(fold.notes) for fold in folds])
    if histories := [fold.notes["history"] for fold in folds if fold.notes.get("history")]:
        learnt.append(("Each line is a fold.", run_plots.training_figure(histories)))
    if learnt:
        sections.append(Section("What the model learnt", figures=learnt))
    if tested:
        sections.append(_hypnograms(metrics, folds))
    return sections + _reference(info, metrics)


def write_run_report(run: Path, metrics: Json) -> None:
    with run_lock(run):
        info, folds = load_run(run)
        if len(folds) != len(metrics["folds"]):  # another job has finished a fold since
            metrics = run_metrics(info, folds)
        subjects = {name for fold in folds for name in (*fold.train, *fold.validation, *fold.test)}
        subtitle = (
            f"{counted(len(subjects), 'subject')} · {counted(len(folds), 'fold')} · {' '.join(metrics['classes'])}"
        )
        sections = _sections(info, folds, metrics)
        write_page(run / "report.html", tables.run_title(metrics), sections, subtitle, tables.run_cautions(metrics))
