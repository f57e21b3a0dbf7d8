"""One recording's page for a clinician, be it a night or a week."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.evaluation.metrics import agreement
from sleepnet.evaluation.pairing import on_same_epochs
from sleepnet.evaluation.sleep_statistics import sleep_statistics
from sleepnet.evaluation.trust import doubtful, trust_warning
from sleepnet.hypnogram import Hypnogram
from sleepnet.report.night import tables
from sleepnet.report.night.plots import Charts
from sleepnet.report.night.tables import Statistics, duration_text, percent_text
from sleepnet.report.page import Section, Table, cell_text, write_page
from sleepnet.report.score_tables import confusion_table, counted
from sleepnet.stages import EPOCH_SECONDS, UNSCORED, class_indices

_LONGEST_SINGLE_CHART_HOURS = 30
_REVIEWED_STRETCHES = 5


def _subtitle(predicted: Hypnogram) -> str:
    seconds = len(predicted) * EPOCH_SECONDS
    span = "Clock time unknown"
    if predicted.start is not None:
        first = predicted.start + timedelta(seconds=predicted.first_onset)
        span = " to ".join(f"{t.day} {t:%b %Y, %H:%M}" for t in (first, first + timedelta(seconds=seconds)))
    return " · ".join(filter(None, [span, duration_text(seconds / 60), predicted.channel, "staged automatically"]))


def _tiles(predicted: Hypnogram, statistics: Statistics) -> list[tuple[str, str, str]]:
    staged = predicted.stages != UNSCORED
    share = percent_text(100 * (~staged).mean())
    unusable = ("Unusable", duration_text(statistics["unusable_minutes"]), f"{share} of the recording")
    if not staged.any():
        return [unusable]
    total, daily = duration_text(statistics["total_sleep_minutes"]), statistics["sleep_per_24h_minutes"]
    waso = duration_text(statistics["wake_after_onset_minutes"])
    return [
        ("Total sleep", total, "" if daily is None else f"{duration_text(daily)} per 24 h"),
        ("Sleep efficiency", percent_text(statistics["efficiency_percent"]), "of usable time"),
        ("Wake after sleep onset", waso, counted(statistics["awakenings"], "awakening")),
        unusable,
        ("Staged, but flagged", percent_text(100 * doubtful(predicted)[staged].mean()), "of usable time"),
    ]


def _in_classes_of(predicted: Hypnogram, scored: Hypnogram) -> Hypnogram:
    """The scoring in the model's classes, where they fit, so that the two read alike."""
    if (scheme := predicted.scheme) is None:
        return scored
    classes = class_indices(scored.candidates(scheme))
    return replace(scored, stages=np.where(classes >= 0, np.array(scheme.classes)[classes], scored.stages), scheme=None)


def _statistics(statistics: Statistics, scored: Hypnogram | None) -> Section:
    columns = {"Model": statistics} | ({} if scored is None else {"Scorer": sleep_statistics(scored)})
    stages = [tables.stage_table(f"Stages by the {name.lower()}", found) for name, found in columns.items()]
    text = "Unusable time counts as neither sleep nor wake."
    if scored is not None:
        text += " For the scorer, it is the time that was not scored."
    found = [tables.amount_table(columns), tables.continuity_table(columns), *stages, *tables.period_tables(statistics)]
    return Section("Sleep statistics", text, found)


def _agreement(predicted: Hypnogram, scored: Hypnogram) -> Section:
    learnt = predicted.used_for_finetuning
    scores = agreement(scored.without(learnt), predicted)
    text = "No epoch has a stage from both the model and the scorer."
    if scores["epochs"]:
        text = (
            f"The model and the scorer agree on {scores['accuracy']:.0%} of the {scores['epochs']:,} epochs that both "
            f"staged (κ {cell_text(scores['kappa'])}, macro-F1 {cell_text(scores['macro_f1'])})."
        )
    if learnt.any():
        text += " The hours used for fine-tuning are left out."
    found = [confusion_table(scores, "Scorer", "Model")] if scores["epochs"] else []
    return Section("Agreement with the scorer", text, found)


def _reliability(predicted: Hypnogram) -> Section:
    found = [tables.flag_table(predicted), tables.review_table(predicted, _REVIEWED_STRETCHES)]
    text = "" if found[0].rows else "No epoch was flagged. That does not prove the stages right."
    return Section("Where to be careful", text, [table for table in found if table.rows])


def write_night_report(
    path: Path,
    predicted: Hypnogram,
    *,
    title: str,
    spectra: NDArray[np.floating] | None = None,
    scored: Hypnogram | None = None,
    aeeg: Any = None,
    model_facts: Mapping[str, str] = MappingProxyType({}),
    warnings: Sequence[str] = (),
) -> None:
    """Write the page.

    ``spectra`` has a row of `epoch_spectra` per epoch. ``aeeg`` is an `aeeg_trace`.
    """
    about = [Section("The model", tables=[Table(["", ""], list(model_facts.items()))])] if model_facts else []
    if not len(predicted):
        write_page(path, title, [Section("", "No whole epoch has been recorded yet."), *about], warnings=warnings)
        return
    distrust = trust_warning(predicted)
    cautions = [distrust] if distrust and not any(distrust in warning for warning in warnings) else []
    scored = None if scored is None else on_same_epochs(scored, predicted)
    shown = None if scored is None else _in_classes_of(predicted, scored)
    statistics = sleep_statistics(predicted)
    charts = Charts(predicted, shown, spectra, aeeg)

    sections = [Section("", tiles=_tiles(predicted, statistics), figures=[charts.overview()])]
    if statistics["usable_minutes"]:
        sections.append(_statistics(statistics, shown))
    if statistics["recorded_minutes"] > 60 * _LONGEST_SINGLE_CHART_HOURS:
        days = [
            charts.day(tables.day_text(statistics, at), day["onset"]) for at, day in enumerate(statistics["per_24h"])
        ]
        sections.append(Section("Day by day", figures=days))
    if scored is not None:
        sections.append(_agreement(predicted, scored))
    sections += [_reliability(predicted), *about]
    write_page(path, title, sections, _subtitle(predicted), [*cautions, *dict.fromkeys(warnings)])
