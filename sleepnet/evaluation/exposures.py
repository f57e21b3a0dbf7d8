"""Sleep against time and treatment: by period, by hour, and as the effect of an exposure within each subject."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.core.wording import listed
from sleepnet.evaluation.checked import Checked, Estimate
from sleepnet.evaluation.differences import mean_with_interval
from sleepnet.evaluation.sleep_statistics import (
    DAY_HOURS,
    EPOCH_MINUTES,
    DayHours,
    SleepTotals,
    clock_seconds,
    night_time,
    time_text,
)
from sleepnet.evaluation.statistics_rows import (
    Row,
    findings_of,
    stages_with_columns,
    totals_columns,
    warning_between,
    with_estimates,
)

Floats = NDArray[np.float64]
Doses = Mapping[str, Floats]  # by exposure: its dose in each epoch, 0 when it is off

PERIODS = ("all", "day", "night")
ASSOCIATION = "An association within subjects, not a cause: treatment follows how ill or restless a child is."


def _stretch_rows(
    hypnogram: Hypnogram, changes: NDArray[np.bool_], day: DayHours, checked: Checked | None
) -> list[tuple[slice, Row, Row]]:
    """Cut a recording between the epochs where ``changes`` says, and give each stretch's epochs, time and totals."""
    totals, stages, findings = SleepTotals(hypnogram), stages_with_columns(hypnogram), findings_of(hypnogram, checked)
    night, rows = night_time(hypnogram, day), []
    for first, stop in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(hypnogram)] if len(hypnogram) else []):
        part = np.zeros(len(hypnogram), dtype=bool)
        part[first:stop] = True
        onset, end = (hypnogram.first_onset + EPOCH_SECONDS * epoch for epoch in (first, stop))
        period = None if night is None else "night" if night[first:stop].mean() > 0.5 else "day"
        when = {
            "start": time_text(hypnogram, onset),
            "end": time_text(hypnogram, end),
            "onset": onset,
            "period": period,
        }
        counted = with_estimates(totals_columns(totals.within(part), stages), checked, part)
        rows.append((slice(first, stop), when, counted | warning_between(findings, onset, end)))
    return rows


def period_rows(
    hypnogram: Hypnogram, exposures: Doses, *, day: DayHours = DAY_HOURS, checked: Checked | None = None
) -> list[Row]:
    """Compute the totals of each stretch in which neither day and night nor any dose changes.

    Parameters
    ----------
    hypnogram : Hypnogram
    exposures : mapping of str to array (epochs,)
        From `sleepnet.io.exposures.doses`.
    day : (float, float)
        The hours of the clock at which daytime begins and ends.
    checked : Checked, optional
        Adds estimates where a stretch has checks, and intervals where it has 10.

    Returns
    -------
    list of dict
        ``start``, ``end``, ``onset`` in seconds, ``period``, each exposure's dose, the totals and ``warning``.
    """
    changes = np.zeros(max(len(hypnogram) - 1, 0), dtype=bool)
    for values in (night_time(hypnogram, day), *exposures.values()):
        if values is not None:
            changes |= values[1:] != values[:-1]
    return [
        when | {name: float(dose[epochs.start]) for name, dose in exposures.items()} | totals
        for epochs, when, totals in _stretch_rows(hypnogram, changes, day, checked)
    ]


def hour_rows(
    hypnogram: Hypnogram, exposures: Doses, *, day: DayHours = DAY_HOURS, checked: Checked | None = None
) -> list[Row]:
    """Compute the totals of each clock hour, with each exposure's mean dose and its minutes. See `period_rows`."""
    clock = clock_seconds(hypnogram)
    seconds = hypnogram.onsets - hypnogram.first_onset if clock is None else clock
    changes = (np.diff(seconds // 3600) != 0) | (np.diff(seconds) < 0)  # the hour that occurs twice has two rows
    rows = []
    for epochs, row, totals in _stretch_rows(hypnogram, changes, day, checked):
        row["hour"] = None if clock is None else int(clock[epochs.start] // 3600 % 24)
        for name, dose in exposures.items():
            row[name] = float(dose[epochs].mean())
            row[f"{name}_minutes"] = int(np.count_nonzero(dose[epochs])) * EPOCH_MINUTES
        rows.append(row | totals)
    return rows


def exposure_states(
    hypnogram: Hypnogram, exposures: Doses, *, day: DayHours = DAY_HOURS, checked: Checked | None = None
) -> list[Row]:
    """Summarise a recording for `effect_rows`: its sleep on and off each exposure, by day and by night.

    Returns
    -------
    list of dict
        Plain values, which can be stored as JSON: ``exposure``, ``period``, ``on``, the usable ``hours``, the model's
        share of ``sleep``, the number of ``checks``, ``checked_sleep``, ``distrusted`` and ``by_model``.
        Without a clock time there are none, since day cannot be told from night.
    """
    if not exposures or (night := night_time(hypnogram, day)) is None:
        return []
    totals, rows = SleepTotals(hypnogram), []
    distrusted = any(finding.severe for finding in findings_of(hypnogram))
    for name, dose in exposures.items():
        for period, on in ((period, on) for period in PERIODS[1:] for on in (True, False)):
            part = (night == (period == "night")) & ((dose > 0) == on)
            if usable := int((part & totals.usable).sum()):
                estimate = checked.unclipped_sleep(part) if checked else None
                rows.append(
                    {"exposure": name, "period": period, "on": on, "hours": usable * EPOCH_MINUTES / 60}
                    | {"sleep": int((part & totals.asleep).sum()) / usable, "distrusted": distrusted}
                    | {"by_model": hypnogram.scheme is not None}
                    | {"checks": checked.count(part) if checked and estimate is not None else 0}
                    | {"checked_sleep": estimate}
                )
    return rows


def _difference(states: Sequence[Row], key: str) -> float | None:
    """Compute minutes of sleep per hour, on minus off, within each period and then over the periods."""
    differences, weights = [], []
    for period in PERIODS[1:]:
        known = [state for state in states if state["period"] == period and state[key] is not None]
        sides = [[state for state in known if state["on"] == on] for on in (True, False)]
        if all(sides):
            on, off = (np.average([one[key] for one in side], weights=[one["hours"] for one in side]) for side in sides)
            differences.append(60 * (on - off))
            # A period weighs as much as it can tell: little, if either state is short.
            weights.append(1 / sum(1 / sum(one["hours"] for one in side) for side in sides))
    return float(np.average(differences, weights=weights)) if differences else None


def subject_effect_rows(states: Mapping[str, Sequence[Row]], exposures: Sequence[str]) -> list[Row]:
    """Compute each subject's difference in sleep, on minus off, day against day and night against night.

    Parameters
    ----------
    states : mapping of str to list of dict
        By subject, the `exposure_states` of all their recordings.
    exposures : sequence of str

    Returns
    -------
    list of dict
        For each exposure, period (``all``, ``day``, ``night``) and subject: the hours and checks in each state, and
        ``sleep_minutes_per_hour`` from the model alone, with its checked ``_estimate``. None where a state is lacking.
    """
    rows = []
    for name, period, subject in ((n, p, s) for n in exposures for p in PERIODS for s in states):
        own = [state for state in states[subject] if state["exposure"] == name and period in ("all", state["period"])]
        row: Row = {"subject": subject, "exposure": name, "period": period}
        for key in ("hours", "checks"):
            for side, on in (("on", True), ("off", False)):
                row[f"{key}_{side}"] = sum(state[key] for state in own if state["on"] == on)
        row["sleep_minutes_per_hour"] = _difference(own, "sleep")
        row["sleep_minutes_per_hour_estimate"] = _difference(own, "checked_sleep")
        rows.append(row | {"distrusted": any(state["distrusted"] for state in own)})
    return rows


def effect_rows(states: Mapping[str, Sequence[Row]], exposures: Sequence[str]) -> list[Row]:
    """Average the `subject_effect_rows` over subjects, with a 95% t interval.

    Returns
    -------
    list of dict
        For each ``exposure``, ``period`` and ``basis`` (``model``, or ``scorer`` if no model gave the stages, and
        ``checked``): ``sleep_minutes_per_hour`` with its ``_low`` and ``_high``, the number of ``subjects``, those
        ``left_out``, a ``note`` and a ``warning``.
        A subject without checks in both states is left out of the checked effect, never filled in from the model.
    """
    each, rows = subject_effect_rows(states, exposures), []
    scored = {not state.get("by_model", True) for own in states.values() for state in own} == {True}
    bases = {"scorer" if scored else "model": "sleep_minutes_per_hour", "checked": "sleep_minutes_per_hour_estimate"}
    for name, period in ((name, period) for name in exposures for period in PERIODS):
        own = [row for row in each if (row["exposure"], row["period"]) == (name, period)]
        for basis, key in bases.items():
            known = [row for row in own if row[key] is not None]
            effect = Estimate(*mean_with_interval([row[key] for row in known]))
            row: dict[str, Any] = {"exposure": name, "period": period, "basis": basis, "subjects": len(known)}
            row |= {f"sleep_minutes_per_hour{end}": one for end, one in zip(("", "_low", "_high"), effect, strict=True)}
            row["left_out"] = " ".join(one["subject"] for one in own if one[key] is None)
            rows.append(row | {"note": ASSOCIATION, "warning": _effect_warning(basis, known)})
    return rows


def _effect_warning(basis: str, known: Sequence[Row]) -> str:
    if not known:
        lacking = "checks" if basis == "checked" else "usable time with a clock time,"
        return f"No subject has {lacking} both on and off the exposure in the same part of the day."
    warnings = ["One subject gives no interval."] if len(known) == 1 else []
    if basis == "model" and (distrusted := [row["subject"] for row in known if row["distrusted"]]):
        warnings.insert(0, f"Do not trust the model's effect: it uses the distrusted stages of {listed(distrusted)}.")
    if basis == "model":
        warnings.append("The model's effect is unchecked: a drug can change the EEG, and so the stages, but not sleep.")
    return " ".join(warnings)
