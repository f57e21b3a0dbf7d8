"""One recording's page for a clinician, be it a night or a week."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.findings import Finding
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.core.wording import counted, duration_text, on_the_clock, percent_text
from sleepnet.evaluation.metrics import TRAINED_ON, certain_errors_finding, on_same_epochs, scores_of
from sleepnet.evaluation.sleep_statistics import clock_of, counted_stages
from sleepnet.evaluation.statistics_rows import statistics_with
from sleepnet.evaluation.trust import all_findings, doubtful
from sleepnet.io.events import Event
from sleepnet.report.night import tables
from sleepnet.report.night.days import days_figure
from sleepnet.report.night.plots import LONG_HOURS, Charts
from sleepnet.report.night.tables import Statistics, scorer_names
from sleepnet.report.page import Section, Table, cell_text, write_page
from sleepnet.report.plots import in_scheme
from sleepnet.report.score_tables import confusion_table

_LISTED_ROWS = 12
_REVIEWED_STRETCHES = 5


def _subtitle(predicted: Hypnogram) -> str:
    seconds = len(predicted) * EPOCH_SECONDS
    span = "Clock time unknown"
    if predicted.start_time is not None:
        span = f"From {on_the_clock(predicted.start_time, predicted.first_onset)[1]:%H:%M}, date unknown"
    if predicted.start is not None:
        first = predicted.start + timedelta(seconds=predicted.first_onset)
        span = " to ".join(f"{t.day} {t:%b %Y, %H:%M}" for t in (first, first + timedelta(seconds=seconds)))
    how = "staged automatically" if predicted.scheme else ""
    return " · ".join(filter(None, [span, duration_text(seconds / 60), predicted.channel, how]))


def _tiles(predicted: Hypnogram, statistics: Statistics) -> list[tuple[str, str, str]]:
    def left_out(label: str, key: str) -> tuple[str, str, str]:
        share = percent_text(100 * statistics[key] / statistics["recorded_minutes"])
        return label, duration_text(statistics[key]), f"{share} of the recording"

    others = [left_out(tables.NOT_SLEEP_LABEL, "not_sleep_minutes")] if statistics["not_sleep_minutes"] else []
    if statistics["sedated_minutes"]:
        others.append(left_out("No cycling", "sedated_minutes"))
    if statistics["unusable_minutes"] or len(others) < 2:
        others.append(left_out("Unusable", "unusable_minutes"))
    if statistics["efficiency_percent"] is None:
        return others
    total, daily = duration_text(statistics["total_sleep_minutes"]), statistics["sleep_per_24h_minutes"]
    awakenings = counted(statistics["awakenings"], "awakening")
    broken = ("Wake after onset", duration_text(statistics["wake_after_onset_minutes"]), awakenings)
    if statistics["recorded_minutes"] > 60 * LONG_HOURS:  # wake after the first sleep would be most of the days
        broken = ("Longest sleep", duration_text(statistics["sleep_bouts"]["longest_minutes"]), awakenings)
    flagged = doubtful(predicted)[counted_stages(predicted) != UNSCORED].mean()
    return [
        ("Total sleep", total, "" if daily is None else f"{duration_text(daily)} per 24 h"),
        (
            "Sleep efficiency",
            percent_text(statistics["efficiency_percent"]),
            "of usable time" if statistics["lights_off"] is None else "of usable time in bed",
        ),
        broken,
        *others,
        ("Staged, but flagged", percent_text(100 * flagged), "of usable time"),
    ]


def _statistics(predicted: Hypnogram, columns: Mapping[str, Statistics]) -> Section:
    stages = [tables.stage_table(f"Stages by the {name.lower()}", found) for name, found in columns.items()]
    text = "Unusable time counts as neither sleep nor wake."
    if list(columns) != ["Model"]:
        text += " For a scorer, it is the time that was not scored."
    own = next(iter(columns.values()))
    if minutes := own["not_sleep_minutes"]:
        text += f" The totals also leave out the {duration_text(minutes)} that do not look like sleep or wake."
    found = [tables.amount_table(columns), tables.continuity_table(columns, clock_of(predicted)), *stages]
    return Section("Sleep statistics", text, [*found, *tables.period_tables(own)])


def _agreement(predicted: Hypnogram, scored: Hypnogram) -> Section:
    scores = scores_of(scored, predicted)
    first, second = scorer_names(predicted, scored)
    both = f"the {first} and the {second}".lower()
    text = f"No epoch has a stage from both {both}."
    if scores["epochs"]:
        text = (
            f"{both.capitalize()} agree on {scores['accuracy']:.0%} of the {scores['epochs']:,} epochs that both "
            f"staged (κ {cell_text(scores['kappa'])}, macro-F1 {cell_text(scores['macro_f1'])})."
        )
    if predicted.used_for_finetuning.any():
        text += " The epochs used for fine-tuning are left out."
    found = [confusion_table(scores, second, first)] if scores["epochs"] else []
    warnings = filter(None, [TRAINED_ON if scores["trained_on"] else None, certain_errors_finding(scores)])
    return Section(f"Agreement with the {second.lower()}", text, found, warnings=list(warnings))


def _reliability(predicted: Hypnogram) -> Section:
    flags, patterns = tables.flag_table(predicted), tables.pattern_table(predicted, _LISTED_ROWS)
    found = [flags, patterns, tables.review_table(predicted, _REVIEWED_STRETCHES)]
    text = "" if flags.rows else "No epoch was flagged. That does not prove the stages right."
    return Section("Where to be careful", text, [table for table in found if table.rows])


def _days(charts: Charts, statistics: Statistics) -> tuple[str, Any]:
    caption = "A row runs from noon to noon." if clock_of(charts.predicted) else "A row is 24 h."
    if charts.events:
        caption += " A triangle is an event, and a black one lights-off."
    return caption, days_figure(charts.predicted, statistics, charts.events)


def night_sections(
    predicted: Hypnogram,
    *,
    spectra: NDArray[np.floating] | None = None,
    lead: str = "",
    scored: Hypnogram | None = None,
    aeeg: Any = None,
    model_facts: Mapping[str, str] = MappingProxyType({}),
    events: Sequence[Event] = (),
) -> list[Section]:
    """Make the body of the page; see `write_night_report`."""
    about = [Section("The model", tables=[Table(["", ""], list(model_facts.items()))])] if model_facts else []
    if not len(predicted):
        return [Section("", "No whole epoch has been recorded yet."), *about]
    scored = None if scored is None else on_same_epochs(scored, predicted)
    shown = None if scored is None else in_scheme(scored, predicted.scheme)
    names = scorer_names(predicted, shown)
    sides = zip(names, (predicted, shown), strict=True)
    columns = {name: statistics_with(side, events) for name, side in sides if side is not None}
    statistics, charts = columns[names[0]], Charts(predicted, shown, spectra, aeeg, events, lead)
    is_long = statistics["recorded_minutes"] > 60 * LONG_HOURS

    days = [_days(charts, statistics)] if is_long else []
    sections = [Section("", tiles=_tiles(predicted, statistics), figures=[*days, charts.overview()])]
    if statistics["efficiency_percent"] is not None:
        sections.append(_statistics(predicted, columns))
    if scored is not None:
        sections.append(_agreement(predicted, scored))
    sections.append(_reliability(predicted))
    if is_long:
        periods = enumerate(statistics["per_24h"])
        sections.append(
            Section(
                "Day by day",
                figures=[
                    charts.day(tables.day_text(statistics, at), day["onset"], day["duration"]) for at, day in periods
                ],
            )
        )
    if events:
        listing = tables.event_table(events, clock_of(predicted))
        sections.append(Section("Events", tables=[listing], folded=len(events) > _LISTED_ROWS))
    return sections + about


def write_night_report(
    path: Path,
    predicted: Hypnogram,
    *,
    title: str,
    spectra: NDArray[np.floating] | None = None,
    lead: str = "",
    scored: Hypnogram | None = None,
    aeeg: Any = None,
    model_facts: Mapping[str, str] = MappingProxyType({}),
    warnings: Sequence[Finding | str] = (),
    events: Sequence[Event] = (),
) -> None:
    """Write one recording's page, with every finding about it at the top.

    Parameters
    ----------
    path : Path
    predicted : Hypnogram
    title : str
    spectra : array (epochs, frequencies), optional
        `epoch_spectra` of each epoch.
    lead : str
        The derivation that they are of.
    scored : Hypnogram, optional
        A scorer's stages, to show beside the others.
    aeeg : AeegTrace, optional
        From `aeeg_trace`.
    model_facts : mapping of str to str
        The rows of the table about the model.
    warnings : sequence of Finding or str
        Further ones, besides the hypnogram's.
    events : sequence of Event
        Lights-off and lights-on among them set the time in bed.
    """
    sections = night_sections(
        predicted, spectra=spectra, lead=lead, scored=scored, aeeg=aeeg, model_facts=model_facts, events=events
    )
    write_page(
        path, title, sections, _subtitle(predicted) if len(predicted) else "", [*all_findings(predicted), *warnings]
    )
