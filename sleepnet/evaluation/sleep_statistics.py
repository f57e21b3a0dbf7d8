"""Sleep statistics of a hypnogram in any scheme. Time without a stage is neither sleep nor wake."""

from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import stretches
from sleepnet.evaluation.metrics import number, ratio
from sleepnet.hypnogram import Hypnogram
from sleepnet.stages import EPOCH_SECONDS, LABELS, UNSCORED

EPOCH_MINUTES = EPOCH_SECONDS / 60
DAY_HOURS = (7, 19)  # daytime on the ward
FEWEST_HOURS_FOR_A_DAY = 20  # scaling less than this up to 24 h would take a night for a whole day
_DAY_SECONDS = 86400.0

Mask = NDArray[np.bool_]


def _minutes(chosen: Mask) -> float:
    return float(chosen.sum() * EPOCH_MINUTES)


def _percent(part: float, whole: float) -> float | None:
    return number(ratio(100 * part, whole))


def _bouts(chosen: Mask) -> dict[str, Any]:
    lengths = [(run.stop - run.start) * EPOCH_MINUTES for run in stretches(chosen)]
    return {
        "count": len(lengths),
        "mean_minutes": float(np.mean(lengths)) if lengths else None,
        "median_minutes": float(np.median(lengths)) if lengths else None,
        "longest_minutes": max(lengths, default=None),
    }


def _clock_seconds(hypnogram: Hypnogram) -> NDArray[np.float64] | None:
    """Each epoch's onset, counted from the midnight before the recording."""
    if (start := hypnogram.start) is None:
        return None
    return hypnogram.onsets + (start - start.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()


def night_time(hypnogram: Hypnogram) -> Mask | None:
    """Which epochs begin outside `DAY_HOURS`; None without a clock time."""
    if (seconds := _clock_seconds(hypnogram)) is None:
        return None
    hours = seconds % _DAY_SECONDS / 3600
    return (hours < DAY_HOURS[0]) | (hours >= DAY_HOURS[1])


def day_onsets(hypnogram: Hypnogram) -> list[float]:
    """Where each 24 h begins: at noon, which keeps nights whole, or else with the first epoch."""
    if not len(hypnogram):
        return []
    seconds = _clock_seconds(hypnogram)
    first = hypnogram.first_onset - (0 if seconds is None else (seconds[0] - _DAY_SECONDS / 2) % _DAY_SECONDS)
    days = int((hypnogram.onsets[-1] - first) // _DAY_SECONDS) + 1
    return [float(first + day * _DAY_SECONDS) for day in range(days)]


def sleep_statistics(hypnogram: Hypnogram) -> dict[str, Any]:
    """Durations in minutes and shares in percent; None for what does not exist. See docs/results.md.

    Examples
    --------
    >>> statistics = sleep_statistics(Hypnogram.of(["W", "N2", "?", "N2", "W", "REM"]))
    >>> statistics["total_sleep_minutes"], statistics["efficiency_percent"], statistics["awakenings"]
    (1.5, 60.0, 1)
    """
    stages = hypnogram.stages
    wake, unusable = stages == "W", stages == UNSCORED
    asleep = ~wake & ~unusable
    since_onset = np.maximum.accumulate(asleep)
    period = since_onset & np.maximum.accumulate(asleep[::-1])[::-1]
    awakens = wake & period & np.roll(asleep, 1)  # no transition is counted across unusable time
    present = set(stages.tolist()) | set(hypnogram.scheme.classes if hypnogram.scheme else ())
    labels = [label for label in LABELS if label in present - {"W", UNSCORED}]

    def totals(within: Mask) -> dict[str, Any]:
        usable, sleep = _minutes(within & ~unusable), _minutes(within & asleep)
        return {
            "recorded_minutes": _minutes(within),
            "usable_minutes": usable,
            "unusable_minutes": _minutes(within & unusable),
            "total_sleep_minutes": sleep,
            "wake_minutes": _minutes(within & wake),
            "efficiency_percent": _percent(sleep, usable),
            "awakenings": int((within & awakens).sum()),
            "stage_minutes": {label: _minutes(within & (stages == label)) for label in labels},
        }

    def day(onset: float) -> dict[str, Any]:
        time = hypnogram.start and (hypnogram.start + timedelta(seconds=round(onset, 3))).isoformat()
        return {"onset": onset, "time": time, **totals((hypnogram.onsets - onset) // _DAY_SECONDS == 0)}

    def latency(label: str) -> float | None:
        found = np.flatnonzero(stages == label)
        return _minutes(since_onset[: found[0]]) if len(found) else None

    whole = totals(np.ones(len(stages), dtype=bool))
    sleep, usable, night = whole["total_sleep_minutes"], whole["usable_minutes"], night_time(hypnogram)
    return whole | {
        "sleep_period_minutes": _minutes(period),
        "sleep_latency_minutes": _minutes(wake & ~since_onset) if sleep else None,
        "wake_after_onset_minutes": _minutes(wake & period) if sleep else None,
        "awakenings_per_hour": number(ratio(60 * whole["awakenings"], sleep)),
        "sleep_per_24h_minutes": 1440 * sleep / usable if usable >= 60 * FEWEST_HOURS_FOR_A_DAY else None,
        "stage_percent": {label: _percent(minutes, sleep) for label, minutes in whole["stage_minutes"].items()},
        "stage_latency_minutes": {label: latency(label) for label in labels},
        "sleep_bouts": _bouts(asleep),
        "stage_bouts": {label: _bouts(stages == label) for label in ("W", *labels)},
        "day": None if night is None else totals(~night),
        "night": None if night is None else totals(night),
        "per_24h": [day(onset) for onset in day_onsets(hypnogram)],
    }
