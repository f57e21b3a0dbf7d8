"""Sleep statistics of a hypnogram in any scheme.

Time without a stage is neither sleep nor wake, and nor is time flagged as a pattern that is not sleep.
"""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.flags import NOT_SLEEP
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, LABELS, UNSCORED
from sleepnet.core.wording import Clock
from sleepnet.evaluation.metrics import number, ratio

EPOCH_MINUTES = EPOCH_SECONDS / 60
DAY_HOURS = (7, 19)  # daytime on the ward
FEWEST_HOURS_FOR_A_DAY = 20  # scaling less than this up to 24 h would take a night for a whole day
DAY_SECONDS = 86400.0
_LEAST_COUNTED = 0.2  # of the staged time; less is likely more of the same pattern, which the flags missed
_EARLIEST_LIGHTS_OFF = 3600.0  # seconds before the first epoch; an earlier one says nothing of this sleep

Mask = NDArray[np.bool_]


def _minutes(chosen: Mask) -> float:
    return float(np.count_nonzero(chosen) * EPOCH_MINUTES)


def _percent(part: float, whole: float) -> float | None:
    return 100 * part / whole if whole else None


def _bouts(chosen: Mask) -> dict[str, Any]:
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    lengths = (edges[1::2] - edges[::2]) * EPOCH_MINUTES
    measures: dict[str, Any] = {"mean_minutes": np.mean, "median_minutes": np.median, "longest_minutes": np.max}
    return {"count": len(lengths)} | {
        name: float(of(lengths)) if len(lengths) else None for name, of in measures.items()
    }


def clock_of(hypnogram: Hypnogram) -> Clock:
    return hypnogram.start or hypnogram.start_time


def _clock_seconds(hypnogram: Hypnogram) -> NDArray[np.float64] | None:
    """Each epoch's onset, counted from the midnight before the recording."""
    if (start := clock_of(hypnogram)) is None:
        return None
    return hypnogram.onsets + (3600 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6)


def not_sleep(hypnogram: Hypnogram) -> Mask:
    """The epochs that have a stage, but are flagged as a pattern that no stage describes."""
    return np.asarray((hypnogram.flags & NOT_SLEEP != 0) & (hypnogram.stages != UNSCORED))


def counted_stages(hypnogram: Hypnogram) -> NDArray[np.str_]:
    """The stages that sleep totals count, with ``?`` for all other epochs."""
    return np.where(not_sleep(hypnogram), UNSCORED, hypnogram.stages)


def night_time(hypnogram: Hypnogram) -> Mask | None:
    """Which epochs begin outside `DAY_HOURS`; None without a clock time."""
    if (seconds := _clock_seconds(hypnogram)) is None:
        return None
    hours = seconds % DAY_SECONDS / 3600
    return (hours < DAY_HOURS[0]) | (hours >= DAY_HOURS[1])


def day_onsets(hypnogram: Hypnogram) -> list[float]:
    """Where each 24 h begins: at noon, which keeps nights whole, or else with the first epoch."""
    if not len(hypnogram):
        return []
    seconds = _clock_seconds(hypnogram)
    first = hypnogram.first_onset - (0 if seconds is None else (seconds[0] - DAY_SECONDS / 2) % DAY_SECONDS)
    days = int((hypnogram.onsets[-1] - first + 1e-6) // DAY_SECONDS) + 1
    return [float(first + day * DAY_SECONDS) for day in range(days)]


def _sleep_per_24h(hypnogram: Hypnogram, asleep: Mask, usable: Mask) -> float | None:
    """Each hour of the clock counts once, however often it was recorded."""
    if _minutes(usable) < 60 * FEWEST_HOURS_FOR_A_DAY:
        return None
    seconds = _clock_seconds(hypnogram)
    hours = ((hypnogram.onsets - hypnogram.first_onset if seconds is None else seconds) // 3600 % 24).astype(np.int64)
    shares = ratio(np.bincount(hours[asleep], minlength=24), np.bincount(hours[usable], minlength=24))
    if len(known := np.flatnonzero(np.isfinite(shares))) < FEWEST_HOURS_FOR_A_DAY:
        return None
    return float(60 * np.interp(np.arange(24), known, shares[known], period=24).sum())


def _latency_from(lights_off: float, onsets: NDArray[np.float64], asleep: Mask, usable: Mask) -> float | None:
    """Minutes to the next sleep, less the time in between that is neither sleep nor wake."""
    later = onsets + EPOCH_SECONDS > lights_off
    if not (found := later & asleep).any():
        return None
    first = onsets[found.argmax()]
    return max(0.0, float(first - lights_off) / 60 - _minutes(later & (onsets < first) & ~usable))


def sleep_statistics(hypnogram: Hypnogram, lights_off: Sequence[float] = ()) -> dict[str, Any]:
    """The statistics that docs/results.md defines.

    Parameters
    ----------
    hypnogram : Hypnogram
    lights_off : sequence of float
        When the lights went off, in seconds from the start of the recording. The first sets the sleep
        latency, and each day's first sets that day's.

    Returns
    -------
    dict
        Durations in minutes and shares in percent; None for what does not exist.

    Examples
    --------
    >>> statistics = sleep_statistics(Hypnogram.of(["W", "N2", "?", "N2", "W", "REM"]))
    >>> statistics["total_sleep_minutes"], statistics["efficiency_percent"], statistics["awakenings"]
    (1.5, 60.0, 1)
    """
    stages, onsets, patterns = counted_stages(hypnogram), hypnogram.onsets, not_sleep(hypnogram)
    wake, usable = stages == "W", stages != UNSCORED
    asleep = usable & ~wake
    since_onset = np.maximum.accumulate(asleep)
    period = since_onset & np.maximum.accumulate(asleep[::-1])[::-1]
    awakens = wake & period & np.roll(asleep, 1)  # no transition is counted across unusable time
    present = set(hypnogram.stages.tolist()) | set(hypnogram.scheme.classes if hypnogram.scheme else ())
    masks = {label: stages == label for label in LABELS if label in present - {"W", UNSCORED}}
    earliest, end = hypnogram.first_onset - _EARLIEST_LIGHTS_OFF, hypnogram.first_onset + len(stages) * EPOCH_SECONDS
    darkenings = sorted(float(onset) for onset in lights_off if earliest <= onset < end)

    def totals(within: Mask) -> dict[str, Any]:
        sleep, counted, left_out = _minutes(within & asleep), _minutes(within & usable), _minutes(within & patterns)
        return {
            "recorded_minutes": _minutes(within),
            "usable_minutes": counted,
            "unusable_minutes": _minutes(within & ~usable & ~patterns),
            "not_sleep_minutes": left_out,
            "total_sleep_minutes": sleep,
            "wake_minutes": _minutes(within & wake),
            "efficiency_percent": _percent(sleep, counted)
            if counted >= _LEAST_COUNTED * (counted + left_out)
            else None,
            "awakenings": int(np.count_nonzero(within & awakens)),
            "stage_minutes": {label: _minutes(within & mask) for label, mask in masks.items()},
        }

    def day(onset: float) -> dict[str, Any]:
        time = hypnogram.start and (hypnogram.start + timedelta(seconds=round(onset, 3))).isoformat()
        within = (onsets - onset + 1e-6) // DAY_SECONDS == 0
        dark = next((one for one in darkenings if onset <= one < onset + DAY_SECONDS), None)
        latency = None if dark is None else _latency_from(dark, onsets, asleep & within, usable)
        return {"onset": onset, "time": time, **totals(within), "lights_off": dark, "sleep_latency_minutes": latency}

    whole = totals(np.ones(len(stages), dtype=bool))
    sleep, night = whole["total_sleep_minutes"], night_time(hypnogram)
    latency = _minutes(wake & ~since_onset) if sleep else None
    return whole | {
        "sleep_period_minutes": _minutes(period),
        "lights_off": darkenings[0] if darkenings else None,
        "sleep_latency_minutes": _latency_from(darkenings[0], onsets, asleep, usable) if darkenings else latency,
        "wake_after_onset_minutes": _minutes(wake & period) if sleep else None,
        "awakenings_per_hour": number(ratio(60 * whole["awakenings"], sleep)),
        "sleep_per_24h_minutes": _sleep_per_24h(hypnogram, asleep, usable),
        "stage_percent": {label: _percent(minutes, sleep) for label, minutes in whole["stage_minutes"].items()},
        "stage_latency_minutes": {
            label: _minutes(since_onset[: mask.argmax()]) if mask.any() else None for label, mask in masks.items()
        },
        "sleep_bouts": _bouts(asleep),
        "stage_bouts": {label: _bouts(mask) for label, mask in ({"W": wake} | masks).items()},
        "day": None if night is None else totals(~night),
        "night": None if night is None else totals(night),
        "per_24h": [day(onset) for onset in day_onsets(hypnogram)],
    }
