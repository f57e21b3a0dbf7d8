"""Sleep statistics as flat rows for a table, with the unit in each column's name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.findings import Finding, by_severity, warning_text
from sleepnet.core.flags import FLAG_NAMES
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import INDETERMINATE, LABELS, UNSCORED
from sleepnet.evaluation.checked import ALL_NREM, SLEEP, UNSCORABLE, Checked, Estimate
from sleepnet.evaluation.sleep_statistics import (
    DAY_HOURS,
    EPOCH_MINUTES,
    DayHours,
    Mask,
    epochs_between,
    night_time,
    sleep_statistics,
    time_text,
    weights_per_24h,
)
from sleepnet.evaluation.trust import FLAG_LABELS, all_findings
from sleepnet.io.events import Event

Row = dict[str, Any]

MODEL_ALONE = "latencies, awakenings, bouts, wake after sleep onset, and every figure without an _estimate beside it"
_TOTALS = {
    "recorded_minutes": "recorded_minutes",
    "usable_minutes": "usable_minutes",
    "unusable_minutes": "unusable_minutes",
    "not_sleep_minutes": "not_sleep_minutes",
    "total_sleep_minutes": "total_sleep_minutes",
    "wake_minutes": "wake_minutes",
    "efficiency_percent": "sleep_efficiency_percent",
    "awakenings": "awakenings",
    "sedated_minutes": "sedated_minutes",
    "sleep_while_sedated_minutes": "sleep_while_sedated_minutes",
}
_WHOLE = (
    "sleep_per_24h_minutes",
    "wake_per_24h_minutes",
    "night_share_of_sleep_percent",
    "time_in_bed_minutes",
    "sleep_latency_minutes",
    "sleep_period_minutes",
    "wake_after_onset_minutes",
    "final_wake_minutes",
    "awakenings_per_hour",
)
_NIGHTLY = ("time_in_bed_minutes", "sleep_latency_minutes", "wake_after_onset_minutes", "final_wake_minutes")
_SLEEP_STAGES = [label for label in LABELS if label not in ("W", "SLEEP", UNSCORED)]
_NO_BOUTS = {"count": 0, "mean_minutes": None, "median_minutes": None, "longest_minutes": None}


def column_name(stage: str) -> str:
    """Spell a stage as the names of its columns begin."""
    return "indeterminate" if stage == INDETERMINATE else stage.lower()


def stages_with_columns(hypnogram: Hypnogram) -> list[str]:
    """List the sleep stages that could have been given: a scorer who gave N2 and no N3 found 0 minutes of it."""
    given = set(np.unique(hypnogram.stages).tolist()) | set(hypnogram.scheme.classes if hypnogram.scheme else ())
    if hypnogram.scheme is None and given & {"N1", "N2", "N3"}:
        given |= {"N1", "N2", "N3", "REM"}
    elif hypnogram.scheme is None and given & {"NREM", "LIGHT"}:
        given.add("REM")
    return [stage for stage in _SLEEP_STAGES if stage in given]


def _by_stage(minutes: Mapping[str, float | None], stages: Sequence[str]) -> dict[str, float]:
    """Name each stage's minutes by its column, and add the sum of NREM where that has several stages."""
    found = {column_name(stage): minutes.get(stage) or 0.0 for stage in stages}
    nrem = [stage for stage in stages if LABELS[stage] <= LABELS["NREM"] or stage == "NSWS"]
    if len(nrem) > 1 and "REM" in stages:
        found[ALL_NREM] = sum(found[column_name(stage)] for stage in nrem)
    return found


def totals_columns(totals: Mapping[str, Any], stages: Sequence[str]) -> Row:
    """Flatten what `SleepTotals.within` counted, with the minutes and the share of sleep of each of ``stages``."""
    row, sleep = {name: totals[key] for key, name in _TOTALS.items()}, totals["total_sleep_minutes"]
    for name, minutes in _by_stage(totals["stage_minutes"], stages).items():
        row |= {f"{name}_minutes": minutes, f"{name}_percent": 100 * minutes / sleep if sleep else None}
    return row


def _beside(row: Row, estimates: Mapping[str, Estimate]) -> Row:
    """Put each estimate and its interval right after the model's own figure."""
    joined = {}
    for name, value in row.items():
        joined[name] = value
        if name in estimates:
            joined |= dict(zip((f"{name}_estimate", f"{name}_low", f"{name}_high"), estimates[name], strict=True))
    return joined


def with_estimates(row: Row, checked: Checked | None, part: Mask | None = None) -> Row:
    """Add the checked estimates of a part of the recording to its `totals_columns`."""
    if checked is None:
        return row
    estimates = {f"{name}_minutes": estimate for name, estimate in checked.minutes(part).items()}
    # The model calls no usable epoch unscorable, so that estimate has no figure of the model's beside it.
    unscorable = _beside({f"{UNSCORABLE}_minutes": None}, estimates)
    del unscorable[f"{UNSCORABLE}_minutes"]
    return _beside(row, estimates) | unscorable | {"checked_epochs": checked.count(part)}


def findings_of(hypnogram: Hypnogram, checked: Checked | None = None) -> tuple[Finding, ...]:
    """List the findings of a recording and of its checks, the most severe first."""
    return by_severity([*all_findings(hypnogram), *(checked.findings if checked else ())])


def warning_between(findings: Iterable[Finding], first: float, last: float) -> Row:
    """Make the ``warning`` cell of a row that covers the time from ``first`` to ``last`` seconds."""
    return {"warning": warning_text(finding for finding in findings if finding.overlaps(first, last))}


def _bouts(name: str, bouts: Mapping[str, Any]) -> Row:
    return {f"{name}_bouts" if key == "count" else f"{name}_bout_{key}": value for key, value in bouts.items()}


def _flags(flags: NDArray[np.uint32]) -> Row:
    masks = {"flagged": sum(FLAG_LABELS)} | {f"flag_{FLAG_NAMES[flag]}": int(flag) for flag in FLAG_LABELS}
    return {f"{name}_minutes": int(np.count_nonzero(flags & bits)) * EPOCH_MINUTES for name, bits in masks.items()}


def statistics_with(hypnogram: Hypnogram, events: Sequence[Event], day: DayHours = DAY_HOURS) -> dict[str, Any]:
    """Compute `sleep_statistics` with the lights among some events. A lights-off that lasts has its own end."""
    lights_off, lights_on = (
        [one.onset for one in events if one.lights_off],
        [one.onset for one in events if one.lights_on],
    )
    lights_on += [one.onset + one.duration for one in events if one.lights_off and one.duration > 600]
    return sleep_statistics(hypnogram, lights_off, lights_on, day)


def _estimates_per_24h(hypnogram: Hypnogram, checked: Checked, night: Mask | None) -> dict[str, Estimate]:
    weights = weights_per_24h(hypnogram, checked.checks.usable)
    shares = checked.shares(np.zeros(len(hypnogram)) if weights is None else weights)
    estimates = {
        f"{'sleep' if name == SLEEP else name}_per_24h_minutes": share.times(24 * 60) for name, share in shares.items()
    }
    known = weights is not None and night is not None
    share = checked.share_of_sleep(weights, night) if known else Estimate()  # type: ignore[arg-type]
    return estimates | {"night_share_of_sleep_percent": share.times(100)}


def statistics_row(
    hypnogram: Hypnogram, events: Iterable[Event] = (), *, day: DayHours = DAY_HOURS, checked: Checked | None = None
) -> Row:
    """Compute one recording's row of `sleepnet stats`.

    Parameters
    ----------
    hypnogram : Hypnogram
    events : iterable of Event
        Lights-off and lights-on among them bound the time in bed.
    day : (float, float)
        The hours of the clock at which daytime begins and ends.
    checked : Checked, optional
        Each total then gains ``_estimate``, ``_low`` and ``_high``, and the row gains κ.

    Returns
    -------
    dict
        The unit is in each name, and None stands for what does not exist.

    Examples
    --------
    >>> row = statistics_row(Hypnogram.of(["W", "N2", "N2", "REM"]))
    >>> row["total_sleep_minutes"], row["rem_latency_minutes"], row["n3_minutes"]
    (1.5, 1.0, 0.0)
    """
    statistics, stages = statistics_with(hypnogram, list(events), day), stages_with_columns(hypnogram)
    night, whole_days = night_time(hypnogram, day), statistics["sleep_per_24h_minutes"] is not None
    row = {"start_time": time_text(hypnogram, hypnogram.first_onset)} | totals_columns(statistics, ())
    row |= {name: statistics[name] for name in _WHOLE} | totals_columns(statistics, stages)
    for name, minutes in _by_stage(statistics["stage_per_24h_minutes"], stages).items():
        row[f"{name}_per_24h_minutes"] = minutes if whole_days else None
    if checked is not None:
        row = _beside(with_estimates(row, checked), _estimates_per_24h(hypnogram, checked, night))
        row |= dict(zip(("checked_kappa", "checked_kappa_low", "checked_kappa_high"), checked.kappa, strict=True))
        row |= {
            "checked_kappa_scheme": checked.kappa_scheme,
            "checked_unscorable_epochs": checked.unscorable,
            "audited_minutes": int(checked.checks.usable.sum()) * EPOCH_MINUTES if checked.checks.is_random else None,
            "model_alone": MODEL_ALONE if checked.checks.is_random else "every figure",
        }
    row |= {f"{column_name(one)}_latency_minutes": statistics["stage_latency_minutes"].get(one) for one in stages}
    lights_off = statistics["lights_off"]
    row |= {"lights_off_seconds": lights_off, "lights_off_time": time_text(hypnogram, lights_off)}
    row |= _bouts("sleep", statistics["sleep_bouts"]) | _bouts("wake", statistics["stage_bouts"]["W"])
    for stage in stages:
        row |= _bouts(column_name(stage), statistics["stage_bouts"].get(stage, _NO_BOUTS))
    for name in ("day", "night"):
        if night is None:
            part = dict.fromkeys(totals_columns(statistics, stages))
        else:
            part = with_estimates(totals_columns(statistics[name], stages), checked, night == (name == "night"))
        row |= {f"{name}_{column}": value for column, value in part.items()}
    return row | _flags(hypnogram.flags) | {"warning": warning_text(findings_of(hypnogram, checked))}


def daily_rows(hypnogram: Hypnogram, events: Iterable[Event] = (), *, checked: Checked | None = None) -> list[Row]:
    """Compute the totals of each day: from noon to noon, or from the first epoch if the clock time is unknown."""
    rows, stages, findings = [], stages_with_columns(hypnogram), findings_of(hypnogram, checked)
    for number, day in enumerate(statistics_with(hypnogram, list(events))["per_24h"], 1):
        first, last = day["onset"], day["onset"] + day["duration"]
        part = epochs_between(hypnogram, first, last)
        row = {"day": number, "start_time": day["time"], "day_hours": day["duration"] / 3600}
        row |= with_estimates(totals_columns(day, stages), checked, part) | {name: day.get(name) for name in _NIGHTLY}
        if "REM" in stages:
            row["rem_latency_minutes"] = day.get("stage_latency_minutes", {}).get("REM")
        row |= {"lights_off_time": time_text(hypnogram, day["lights_off"])} | _flags(hypnogram.flags[part])
        rows.append(row | warning_between(findings, first, last))
    return rows


def columns_of(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """List the keys of all rows. One that only some rows have stands after the key that it follows there."""
    columns: list[str] = []
    for keys in dict.fromkeys(tuple(row) for row in rows):
        place = 0
        for key in keys:
            if key not in columns:
                columns.insert(place, key)
            place = columns.index(key) + 1
    return columns
