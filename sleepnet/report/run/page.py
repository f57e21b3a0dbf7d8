"""A run's ``report.html``."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sleepnet.core.wording import counted, listed
from sleepnet.evaluation.results import FoldResult, RunInfo, flat_settings
from sleepnet.evaluation.run_metrics import run_metrics
from sleepnet.evaluation.runs import load_run, run_lock
from sleepnet.report.feature_plots import note_figures
from sleepnet.report.page import Section, Table, cell_text, write_page
from sleepnet.report.run import gains as finetuning
from sleepnet.report.run import plots as run_plots
from sleepnet.report.run import tables
from sleepnet.report.run.cautions import run_findings
from sleepnet.report.score_tables import MEAN_KAPPA, Json, interval_text, published_tables, setting_text, totals_table

_MOST_HYPNOGRAMS = 24
_MOST_GROUPS = 20  # a column with more values is a measurement or a note, not a grouping


def _overview(metrics: Json) -> Section:
    variant = tables.default_variant(metrics)
    kappa, scored = variant["kappa_per_recording"], map(sum, variant["confusion"])
    tiles = [(MEAN_KAPPA, cell_text(kappa["mean"]), interval_text(kappa["interval"]))] + [
        (f"F1 {name}", cell_text(f1), counted(epochs, "epoch"))
        for (name, f1), epochs in zip(variant["pooled"]["f1"].items(), scored, strict=True)
    ]
    text = (
        f"The default variant, {metrics['default']}, on the test subjects. κ is the agreement beyond chance, and F1 "
        "says how well one stage is found; 1 is perfect for both. Intervals are 95%, from redrawing the patients."
    )
    found = [tables.lead_table(metrics), *tables.second_scorer_tables(metrics), tables.pooled_table(metrics)]
    return Section("Agreement with the scorer", text, found + tables.fold_mean_tables(metrics), tiles=tiles)


def _calibration(metrics: Json) -> list[Section]:
    pooled = tables.default_variant(metrics)["pooled"]
    if pooled["ece"] is None:
        return []
    text = (
        f"On average {metrics['default']} is {pooled['mean_confidence']:.0%} sure, and it is right on "
        f"{pooled['accuracy']:.0%} of the epochs. Its expected calibration error (ECE) is {pooled['ece']:.3f}, and its "
        f"Brier score {pooled['brier']:.3f}."
    )
    caption = (
        "Where a reliability curve lies below the diagonal, the model is too sure; a point needs ten epochs. "
        "A ROC curve shows how well one stage's probability tells it from the rest."
    )
    return [Section("Calibration and ROC curves", text, figures=[(caption, run_plots.probability_figure(metrics))])]


def _patients(metrics: Json) -> list[Section]:
    variant = tables.default_variant(metrics)
    if not variant["pooled"]["epochs"]:
        return []
    mix = run_plots.stage_mix_figure(variant["per_subject"], metrics["classes"])
    text = "A patient who spends most of the time in one stage can have a high accuracy beside a low macro-F1 or κ."
    nights = variant["per_recording"]
    poor = any(found["poor_signal_share"] for found in nights.values())
    return [
        Section("Scores against each patient's stage mix", text, figures=[mix]),
        Section(
            "Scores against signal quality",
            "" if poor else "No scored epoch had a flag on its signal.",
            [tables.quality_table(metrics)],
            [("A dot is a recording.", run_plots.quality_figure(nights))] if poor else [],
        ),
    ]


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
            f"{scores[night.recording]['label']}    κ {cell_text(scores[night.recording]['kappa'])}",
            night.scored,
            night.predicted[default],
        )
        for night in nights
    ]
    return Section("Hypnograms", text, figures=figures)


def _finetuning(cases: Sequence[Json]) -> list[Section]:
    text = "Before and after are scored on the same epochs, and never on one that the model was fine-tuned on."
    figure = ("A dot is a patient, and the bar their mean. Right of zero, it helped.", finetuning.gain_figure(cases))
    found = [table(case) for case in cases for table in (finetuning.paired_table, finetuning.patient_table)]
    return [
        Section("Fine-tuning to each patient", text, [finetuning.gain_table(cases)], [figure]),
        Section("Fine-tuning, patient by patient", tables=found, folded=True),
    ]


def _learnt(metrics: Json, folds: Sequence[FoldResult]) -> list[Section]:
    figures = note_figures([dict(fold.notes) for fold in folds])
    if histories := [fold.notes["history"] for fold in folds if fold.notes.get("history")]:
        figures.append(("Each line is a fold.", run_plots.training_figure(histories)))
    priors = [[str(fold.fold), one["weight"], one.get("reason")] for fold in folds if (one := fold.notes.get("prior"))]
    found = [Table(["Fold", "Weight", "Why"], priors, "The pretrained model's part in the blend")] if priors else []
    lacks = metrics["validation_lacks"]
    text = f"Validation scores here can say nothing about {listed(lacks, 'or')} where a fold lacks it." if lacks else ""
    return [Section("What the model learnt", text, found, figures)] if figures or found else []


def _reference(info: RunInfo, metrics: Json) -> list[Section]:
    settings = [[name, setting_text(value)] for name, value in flat_settings(info).items()]
    return [
        Section("Subjects of each fold", tables=[tables.split_table(metrics)], folded=bool(metrics["variants"])),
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
        sections += [_overview(metrics), Section("Confusion matrices", figures=[confusions]), *_calibration(metrics)]
        if totals := tables.default_variant(metrics)["sleep_totals"]:
            text = f"How far the totals of {metrics['default']} lie from the scorer's."
            sections.append(Section("Sleep totals", text, [totals_table(totals, "Scorer", "Model", "")]))
    if metrics["published"]:
        beside, reasons = published_tables([metrics["published"]])
        if beside or reasons:
            sections.append(Section("Published figures", " ".join(reasons), beside))
    if metrics["personalisation"]:
        sections += _finetuning(metrics["personalisation"])
    if tested:
        sections += [
            _groups(metrics),
            *_patients(metrics),
            Section("Recordings", tables=[tables.recording_table(metrics)]),
        ]
    sections += _learnt(metrics, folds)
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
        write_page(run / "report.html", tables.run_title(metrics), sections, subtitle, run_findings(metrics))
