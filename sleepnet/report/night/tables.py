"""The tables of the night report."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.core.wording import Clock, duration_text, moment_text, percent_text
from sleepnet.evaluation.sleep_statistics import DAY_HOURS, EPOCH_MINUTES, FEWEST_HOURS_FOR_A_DAY, clock_of
from sleepnet.evaluation.trust import FLAG_LABELS, flagged, lasting_patterns, least_certain
from sleepnet.io.events import Event
from sleepnet.report.page import Table

Statistics = Mapping[str, Any]
NOT_SLEEP_LABEL = "Not sleep or wake"
_SEDATED_LABEL = "Of which without cycling"
_MOST_EVENTS = 500

_FLAG_MEANINGS = {
    Flag.MISSING: "Nothing was recorded.",
    Flag.FLAT: "A loose lead, or an impedance check.",
    Flag.HIGH_AMPLITUDE: "Movement or handling, or very large slow waves.",
    Flag.MAINS_HUM: "Strong 50 or 60 Hz, often from poor electrode contact.",
    Flag.BEAT_ARTEFACT: "Implausible intervals between heartbeats.",
    Flag.CLIPPING: "The signal runs into the limit of the amplifier or the file.",
    Flag.SWEAT: "Large, very slow drift.",
    Flag.SWAY: "A regular slow sway, which can pass for deep sleep.",
    Flag.ELECTRODE_POP: "A sudden jump, from a poor contact.",
    Flag.EXCESS_BETA: "Fast activity, as from a benzodiazepine.",
    Flag.DISCHARGES_ELSEWHERE: "A rhythmic or periodic pattern in a lead that was not staged.",
    Flag.DISAGREEMENT: "The members of the ensemble give different stages.",
    Flag.LOW_VOLTAGE: "Far too little activity for sleep or wake.",
    Flag.SUPPRESSION: "Nearly flat stretches between bursts of activity.",
    Flag.RHYTHMIC_DISCHARGE: "Periodic discharges, rhythmic delta or a seizure-like run; also patting.",
    Flag.NOT_EEG: "Looks like a heartbeat, noise or a loose lead.",
    Flag.LOW_CONFIDENCE: "No stage was clearly the likeliest.",
    Flag.UNFAMILIAR: "The model has seen little like this, so it may be confident and wrong.",
}


def scorer_names(hypnogram: Hypnogram, scored: Hypnogram | None) -> tuple[str, str]:
    """Name who gave the stages that a page is about, and who gave those beside them."""
    if hypnogram.scheme is not None:
        return "Model", "Scorer"
    return "Scorer" if scored is None else "First scorer", "Second scorer"


def day_text(statistics: Statistics, place: int) -> str:
    """Name one of a recording's 24 h periods."""
    if (time := statistics["per_24h"][place]["time"]) is None:
        return f"Day {place + 1}" if statistics["day"] else f"Hours {24 * place} to {24 * place + 24}"
    noon = datetime.fromisoformat(time)
    return " to ".join(f"{day:%a} {day.day} {day:%b}" for day in (noon, noon + timedelta(days=1)))


def _measure_table(
    title: str, measures: Mapping[str, Callable[[Statistics], Any]], columns: Mapping[str, Statistics], note: str
) -> Table:
    rows = [[label, *map(measure, columns.values())] for label, measure in measures.items()]
    return Table(["", *columns], rows, title, note)


def _duration(key: str) -> Callable[[Statistics], str]:
    return lambda statistics: duration_text(statistics[key])


_TOTALS: dict[str, Callable[[Statistics], Any]] = {
    "Usable time": _duration("usable_minutes"),
    "Unusable time": _duration("unusable_minutes"),
    NOT_SLEEP_LABEL: _duration("not_sleep_minutes"),
    "Total sleep": _duration("total_sleep_minutes"),
    _SEDATED_LABEL: _duration("sleep_while_sedated_minutes"),
    "Wake": _duration("wake_minutes"),
    "Sleep efficiency": lambda statistics: percent_text(statistics["efficiency_percent"]),
    "Awakenings": lambda statistics: statistics["awakenings"],
}


def _totals(periods: Mapping[str, Statistics]) -> dict[str, Callable[[Statistics], Any]]:
    optional = {NOT_SLEEP_LABEL: "not_sleep_minutes", _SEDATED_LABEL: "sleep_while_sedated_minutes"}
    absent = {label for label, key in optional.items() if not any(period[key] for period in periods.values())}
    return {label: measure for label, measure in _TOTALS.items() if label not in absent}


def amount_table(columns: Mapping[str, Statistics]) -> Table:
    """Tabulate the totals of sleep and wake."""
    measures = _totals(columns) | {"Sleep per 24 h": _duration("sleep_per_24h_minutes")}
    note = (
        "Efficiency is sleep as a share of usable time, in bed if lights-off is known. Sleep per 24 h is averaged by "
        f"clock hour, and needs {FEWEST_HOURS_FOR_A_DAY} usable hours."
    )
    return _measure_table("Amount", measures, columns, note)


def continuity_table(columns: Mapping[str, Statistics], start: Clock) -> Table:
    """Tabulate the latency, the awakenings and the bouts."""
    measures: dict[str, Callable[[Statistics], Any]] = {
        "Sleep latency": _duration("sleep_latency_minutes"),
        "First to last sleep": _duration("sleep_period_minutes"),
        "Wake after sleep onset": _duration("wake_after_onset_minutes"),
        "Awakenings per hour of sleep": lambda s: None if (n := s["awakenings_per_hour"]) is None else f"{n:.1f}",
        "Sleep bouts": lambda s: s["sleep_bouts"]["count"],
        "Median sleep bout": lambda s: duration_text(s["sleep_bouts"]["median_minutes"]),
        "Longest sleep bout": lambda s: duration_text(s["sleep_bouts"]["longest_minutes"]),
    }
    dark = next(iter(columns.values()))["lights_off"]
    since = (
        "the start of the recording, as lights-off is unknown"
        if dark is None
        else f"lights-off, at {moment_text(start, dark)}"
    )
    note = f"Latency runs from {since}. Unusable time ends a bout."
    return _measure_table("Timing and continuity", measures, columns, note)


def stage_table(title: str, statistics: Statistics) -> Table:
    """Tabulate each stage's time, share, latency and bouts."""
    rows = [
        [
            label,
            duration_text(statistics["stage_minutes"].get(label, statistics["wake_minutes"])),
            percent_text(statistics["stage_percent"].get(label)),
            duration_text(statistics["stage_latency_minutes"].get(label)),
            bouts["count"],
            duration_text(bouts["median_minutes"]),
            duration_text(bouts["longest_minutes"]),
        ]
        for label, bouts in statistics["stage_bouts"].items()
    ]
    header = ["Stage", "Time", "Share of sleep", "Latency from sleep onset", "Bouts", "Median bout", "Longest bout"]
    return Table(header, rows, title)


def _period_table(title: str, periods: Mapping[str, Statistics], labels: list[str]) -> Table:
    measures = {label: measure for label, measure in _totals(periods).items() if label != "Wake"}
    if any(period.get("lights_off") is not None for period in periods.values()):
        measures["Latency from lights-off"] = _duration("sleep_latency_minutes")
    labels = labels if len(labels) > 1 else []
    rows = [
        [name]
        + [
            measure(period) if period["usable_minutes"] or "time" in label or label == NOT_SLEEP_LABEL else None
            for label, measure in measures.items()
        ]
        + [
            percent_text(
                100 * period["stage_minutes"][label] / sleep if (sleep := period["total_sleep_minutes"]) else None
            )
            for label in labels
        ]
        for name, period in periods.items()
    ]
    return Table(["", *measures, *labels], rows, title, "Stages are shares of sleep." if labels else "")


def period_tables(statistics: Statistics) -> list[Table]:
    """Tabulate day against night, if the clock time is known, and each 24 h, if there is more than one."""
    labels, tables = list(statistics["stage_minutes"]), []
    if statistics["day"] is not None:
        dawn, dusk = (f"{hour:02d}:00" for hour in DAY_HOURS)
        periods = {f"Day, {dawn} to {dusk}": statistics["day"], f"Night, {dusk} to {dawn}": statistics["night"]}
        tables.append(_period_table("Day against night", periods, labels))
    if statistics["recorded_minutes"] > 24 * 60:
        days = {day_text(statistics, place): day for place, day in enumerate(statistics["per_24h"])}
        tables.append(_period_table("Per 24 h, noon to noon" if tables else "Per 24 h", days, labels))
    return tables


def flag_table(predicted: Hypnogram) -> Table:
    """Tabulate each flag that occurs, with its meaning and its time."""
    rows = [
        [
            FLAG_LABELS[flag],
            _FLAG_MEANINGS[flag],
            duration_text(mask.sum() * EPOCH_MINUTES),
            percent_text(100 * mask.mean()),
        ]
        for flag, mask in flagged(predicted).items()
    ]
    note = (
        "An epoch can carry several flags. A flag names a pattern, never a diagnosis. Low voltage, suppression, a "
        "rhythmic discharge and a signal that is not EEG count in no sleep total; under any other flag, a stage counts."
    )
    return Table(["Flag", "What it usually means", "Time", "Share"], rows, "Flags", note)


def review_table(predicted: Hypnogram, count: int) -> Table:
    """Tabulate the least certain stretches, with the onsets that find them in the CSV."""
    rows = [
        [
            moment_text(clock_of(predicted), stretch.onset),
            " ".join(stretch.stages),
            duration_text(stretch.duration / 60),
            f"{stretch.onset:.0f}",
            percent_text(100 * stretch.confidence),
        ]
        for stretch in least_certain(predicted, count)
    ]
    return Table(["From", "Staged as", "Length", "Onset (s)", "Confidence"], rows, "Least certain stretches")


def pattern_table(predicted: Hypnogram, count: int) -> Table:
    """Tabulate the longest stretches that are not sleep or wake, in order of time."""
    spans, masks = lasting_patterns(predicted), flagged(predicted)
    longest = sorted(sorted(spans, key=lambda span: span.start - span.stop)[:count], key=lambda span: span.start)
    rows = [
        [
            moment_text(clock_of(predicted), onset := predicted.first_onset + span.start * EPOCH_SECONDS),
            ", ".join(FLAG_LABELS[flag] for flag, mask in masks.items() if flag & NOT_SLEEP and mask[span].any()),
            duration_text((span.stop - span.start) * EPOCH_MINUTES),
            f"{onset:.0f}",
        ]
        for span in longest
    ]
    note = f"These are the {count} longest of {len(spans)}." if len(spans) > count else ""
    return Table(["From", "Pattern", "Length", "Onset (s)"], rows, "Stretches that are not sleep or wake", note)


def event_table(events: Sequence[Event], start: Clock) -> Table:
    """Tabulate the events, in order."""
    rows = [
        [moment_text(start, event.onset), event.text, duration_text(event.duration / 60 or None)]
        for event in events[:_MOST_EVENTS]
    ]
    note = f"These are the first {_MOST_EVENTS} of {len(events):,}." if len(events) > _MOST_EVENTS else ""
    return Table(["Time", "Event", "Length"], rows, note=note)
