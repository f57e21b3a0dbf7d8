"""Sleep statistics as flat rows for a table, with the unit in each column's name."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.flags import FLAG_NAMES
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import LABELS, UNSCORED
from sleepnet.evaluation.sleep_statistics import DAY_SECONDS, EPOCH_MINUTES, sleep_statistics
from sleepnet.evaluation.trust import FLAG_LABELS, trust_warnings
from sleepnet.io.events import Event

Row = dict[str, Any]

_TOTALS = {
    "recorded_minutes": "recorded_minutes",
    "usable_minutes": "usable_minutes",
    "unusable_minutes": "unusable_minutes",
    "not_sleep_minutes": "not_sleep_minutes",
    "total_sleep_minutes": "total_sleep_minutes",
    "wake_minutes": "wake_minutes",
    "efficiency_percent": "sleep_efficiency_percent",
    "awakenings": "awakenings",
}
_WHOLE = (
    "sleep_per_24h_minutes",
    "sleep_latency_minutes",
    "sleep_period_minutes",
    "wake_after_onset_minutes",
    "awakenings_per_hour",
)
_SLEEP_STAGES = [label for label in LABELS if label not in ("W", "SLEEP", UNSCORED)]
_NO_BOUTS = {"count": 0, "mean_minutes": None, "median_minutes": None, "longest_minutes": None}


def _stages(hypnogram: Hypnogram, statistics: Mapping[str, Any]) -> list[str]:
    """Those that could have been given: a scorer who gave N2 and no N3 found 0 minutes of it."""
    given = set(statistics["stage_minutes"])
    if hypnogram.scheme is None and given & {"N1", "N2", "N3"}:
        given |= {"N1", "N2", "N3", "REM"}
    elif hypnogram.scheme is None and given & {"NREM", "LIGHT"}:
        given.add("REM")
    return [stage for stage in _SLEEP_STAGES if stage in given]


def _time(hypnogram: Hypnogram, onset: float | None) -> str | None:
    if onset is None or hypnogram.start is None:
        return None
    return (hypnogram.start + timedelta(seconds=round(onset, 3))).isoformat()


def _totals(period: Mapping[str, Any] | None, stages: Sequence[str], prefix: str = "") -> Row:
    row = {prefix + name: period and period[key] for key, name in _TOTALS.items()}
    for stage in stages:
        minutes, sleep = (
            (period["stage_minutes"].get(stage, 0.0), period["total_sleep_minutes"]) if period else (None, 0)
        )
        row[f"{prefix}{stage.lower()}_minutes"] = minutes
        row[f"{prefix}{stage.lower()}_percent"] = 100 * minutes / sleep if sleep and minutes is not None else None
    return row


def _bouts(name: str, bouts: Mapping[str, Any]) -> Row:
    return {f"{name}_bouts" if key == "count" else f"{name}_bout_{key}": value for key, value in bouts.items()}


def _flags(flags: NDArray[np.uint32]) -> Row:
    masks = {"flagged": sum(FLAG_LABELS)} | {f"flag_{FLAG_NAMES[flag]}": int(flag) for flag in FLAG_LABELS}
    return {f"{name}_minutes": int(np.count_nonzero(flags & bits)) * EPOCH_MINUTES for name, bits in masks.items()}


def _statistics(hypnogram: Hypnogram, events: Iterable[Event]) -> dict[str, Any]:
    return sleep_statistics(hypnogram, [event.onset for event in events if event.lights_off])


def statistics_row(hypnogram: Hypnogram, events: Iterable[Event] = ()) -> Row:
    """Every statistic of the night report, and its warnings; None for what does not exist.

    Examples
    --------
    >>> row = statistics_row(Hypnogram.of(["W", "N2", "N2", "REM"]))
    >>> row["total_sleep_minutes"], row["rem_latency_minutes"], row["n3_minutes"]
    (1.5, 1.0, 0.0)
    """
    statistics = _statistics(hypnogram, events)
    stages = _stages(hypnogram, statistics)
    row = {"start_time": _time(hypnogram, hypnogram.first_onset)} | _totals(statistics, ())
    row |= {name: statistics[name] for name in _WHOLE} | _totals(statistics, stages)
    row |= {f"{stage.lower()}_latency_minutes": statistics["stage_latency_minutes"].get(stage) for stage in stages}
    row |= {
        "lights_off_seconds": statistics["lights_off"],
        "lights_off_time": _time(hypnogram, statistics["lights_off"]),
    }
    row |= _bouts("sleep", statistics["sleep_bouts"]) | _bouts("wake", statistics["stage_bouts"]["W"])
    for stage in stages:
        row |= _bouts(stage.lower(), statistics["stage_bouts"].get(stage, _NO_BOUTS))
    row |= _totals(statistics["day"], stages, "day_") | _totals(statistics["night"], stages, "night_")
    return row | _flags(hypnogram.flags) | {"warning": " ".join(trust_warnings(hypnogram))}


def daily_rows(hypnogram: Hypnogram, events: Iterable[Event] = ()) -> list[Row]:
    """The totals of each 24 h: from noon to noon, or from the first epoch if the clock time is unknown."""
    statistics = _statistics(hypnogram, events)
    stages = _stages(hypnogram, statistics)
    return [
        {"day": number, "start_time": day["time"]}
        | _totals(day, stages)
        | {
            "sleep_latency_minutes": day["sleep_latency_minutes"],
            "lights_off_time": _time(hypnogram, day["lights_off"]),
        }
        | _flags(hypnogram.flags[(hypnogram.onsets - day["onset"] + 1e-6) // DAY_SECONDS == 0])
        for number, day in enumerate(statistics["per_24h"], 1)
    ]


def columns_of(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """The keys of all rows. One that only some rows have stands after the key that it follows there."""
    columns: list[str] = []
    for keys in dict.fromkeys(tuple(row) for row in rows):
        place = 0
        for key in keys:
            if key not in columns:
                columns.insert(place, key)
            place = columns.index(key) + 1
    return columns
