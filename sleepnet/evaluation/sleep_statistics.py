"""Sleep statistics of a hypnogram in any scheme.

Time without a stage is neither sleep nor wake, and nor is time flagged as a pattern that is not sleep.
"""

import re
from collections.abc import Sequence
from datetime import timedelta
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.core.flags import NOT_SLEEP
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, LABELS, UNSCORED
from sleepnet.core.wording import Clock
from sleepnet.core.zones import clock_time, seconds_between
from sleepnet.evaluation.metrics import number, ratio

Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]
DayHours = tuple[float, float]  # the hours of the clock at which daytime begins and ends

EPOCH_MINUTES = EPOCH_SECONDS / 60
DAY_HOURS = (7, 19)  # daytime on the ward
FEWEST_HOURS_FOR_A_DAY = 20  # scaling less than this up to 24 h would take a night for a whole day
DAY_SECONDS = 86400.0
_LEAST_COUNTED = 0.2  # of the staged time; less is likely more of the same pattern, which the flags missed
_EARLIEST_LIGHTS_OFF = 3600.0  # seconds before the first epoch; an earlier one says nothing of this sleep
_CLOCK = r"([01]?\d|2[0-4])(?:[:.]?([0-5]\d))?"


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
    """Return the date and time at onset 0, with any zone; or only the time of day if the date is anonymised."""
    if hypnogram.start and hypnogram.timezone:
        return clock_time(hypnogram.start, 0, hypnogram.timezone)
    return hypnogram.start or hypnogram.start_time


def time_text(hypnogram: Hypnogram, onset: float | None) -> str | None:
    """Write an onset as ISO 8601 local time; None if the start is unknown."""
    if onset is None or hypnogram.start is None:
        return None
    return clock_time(hypnogram.start, round(onset, 3), hypnogram.timezone).isoformat()


def clock_seconds(hypnogram: Hypnogram) -> Floats | None:
    """Return what the clock shows at each epoch, in seconds from the midnight before the recording."""
    if (start := clock_of(hypnogram)) is None:
        return None
    seconds = hypnogram.onsets
    if hypnogram.timezone and hypnogram.start:
        times = (clock_time(hypnogram.start, onset, hypnogram.timezone) for onset in seconds.tolist())
        seconds = np.array([seconds_between(hypnogram.start, time) for time in times])
    return np.round(seconds + 3600 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6, 5)


def not_sleep(hypnogram: Hypnogram) -> Mask:
    """Mark the epochs that have a stage, but are flagged as a pattern that no stage describes."""
    return np.asarray((hypnogram.flags & NOT_SLEEP != 0) & (hypnogram.stages != UNSCORED))


def counted_stages(hypnogram: Hypnogram) -> NDArray[np.str_]:
    """Return the stages that sleep totals count, with ``?`` for all other epochs."""
    return np.where(not_sleep(hypnogram), UNSCORED, hypnogram.stages)


def possible_sedation(hypnogram: Hypnogram) -> Mask:
    """Mark the stretches in which staging found no sleep cycling, which may be sedation rather than sleep."""
    marked = np.zeros(len(hypnogram), dtype=bool)
    for finding in hypnogram.findings:
        if finding.code == "no_cycling" and finding.onset is not None:
            marked |= epochs_between(hypnogram, finding.onset, finding.onset + (finding.duration or 0))
    return marked


def parse_day(text: str | None) -> DayHours:
    """Read the hours of daytime; None gives the usual ones.

    Examples
    --------
    >>> parse_day("07:30-19:00")
    (7.5, 19.0)
    """
    if text is None:
        return DAY_HOURS
    if found := re.fullmatch(rf"{_CLOCK} ?[-–] ?{_CLOCK}", text.strip()):
        first, last = (int(found[at]) + int(found[at + 1] or 0) / 60 for at in (1, 3))
        if max(first, last) <= 24 and first % 24 != last % 24:
            return first % 24, last
    raise InputError(f"The daytime '{text}' is not two different times of day. Write it as 07:00-19:00.")


def night_time(hypnogram: Hypnogram, day: DayHours = DAY_HOURS) -> Mask | None:
    """Mark the epochs that begin outside daytime; None without a clock time."""
    if (seconds := clock_seconds(hypnogram)) is None:
        return None
    first, last = (round(3600 * hour) for hour in day)
    return np.asarray((seconds - first) % DAY_SECONDS >= (last - first) % DAY_SECONDS)


def day_edges(hypnogram: Hypnogram) -> list[float]:
    """Return the onset of each day, and the end of the last.

    Days run from noon to noon, which keeps nights whole, or else from the first epoch. In a known time zone, a day on
    which the clock changes has 23 or 25 hours.
    """
    if not len(hypnogram):
        return []
    seconds = clock_seconds(hypnogram)
    if seconds is None:
        seconds = hypnogram.onsets - hypnogram.first_onset + DAY_SECONDS / 2
    days = (seconds[[0, -1]] - DAY_SECONDS / 2 + 1e-6) // DAY_SECONDS
    noons = (np.arange(days[0], days[1] + 2) + 0.5) * DAY_SECONDS
    if hypnogram.timezone and (start := hypnogram.start):
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0, fold=0, tzinfo=None)
        return [seconds_between(start, midnight + timedelta(seconds=noon), hypnogram.timezone) for noon in noons]
    return [float(noon - seconds[0] + hypnogram.first_onset) for noon in noons]


def epochs_between(hypnogram: Hypnogram, first: float, last: float) -> Mask:
    """Mark the epochs that begin from ``first`` up to ``last`` seconds."""
    onsets = hypnogram.onsets + 1e-4
    return (onsets >= first) & (onsets < last)


def weights_per_24h(hypnogram: Hypnogram, usable: Mask) -> Floats | None:
    """Weigh the epochs so that each hour of the clock counts once, however often it was recorded.

    Returns
    -------
    array of float (epochs,) or None
        The minutes of a 24 h day that each epoch stands for. An hour that was never usable is interpolated from its
        neighbours. None with under 20 usable hours.
    """
    if _minutes(usable) < 60 * FEWEST_HOURS_FOR_A_DAY:
        return None
    seconds = clock_seconds(hypnogram)
    hours = ((hypnogram.onsets - hypnogram.first_onset if seconds is None else seconds) // 3600 % 24).astype(np.int64)
    counts = np.bincount(hours[usable], minlength=24)
    if len(known := np.flatnonzero(counts)) < FEWEST_HOURS_FOR_A_DAY:
        return None
    each = np.zeros(24)
    each[known] = [60 * np.interp(np.arange(24), known, one, period=24).sum() for one in np.eye(len(known))]
    return np.where(usable, each[hours] / np.maximum(counts[hours], 1), 0.0)


class Bed(NamedTuple):
    """The time from a lights-off to the next lights-on, in seconds from the start of the recording."""

    first: float
    last: float


class SleepTotals:
    """Counts the sleep, wake and stages in any part of one hypnogram."""

    def __init__(self, hypnogram: Hypnogram) -> None:
        stages, self.onsets, self.patterns = counted_stages(hypnogram), hypnogram.onsets, not_sleep(hypnogram)
        self.wake, self.usable = stages == "W", stages != UNSCORED
        self.asleep, self.sedated = self.usable & ~self.wake, self.usable & possible_sedation(hypnogram)
        present = set(np.unique(hypnogram.stages).tolist()) | set(hypnogram.scheme.classes if hypnogram.scheme else ())
        self.stages = {label: stages == label for label in LABELS if label in present - {"W", UNSCORED}}
        # No transition is counted across unusable time.
        self.awakens = self.wake & _first_to_last(self.asleep) & np.roll(self.asleep, 1)

    def within(self, part: Mask) -> dict[str, Any]:
        """Count the minutes of each kind, the efficiency and the awakenings in the marked epochs."""
        return {
            "recorded_minutes": _minutes(part),
            "usable_minutes": _minutes(part & self.usable),
            "unusable_minutes": _minutes(part & ~self.usable & ~self.patterns),
            "not_sleep_minutes": _minutes(part & self.patterns),
            "total_sleep_minutes": _minutes(part & self.asleep),
            "wake_minutes": _minutes(part & self.wake),
            "sedated_minutes": _minutes(part & self.sedated),
            "sleep_while_sedated_minutes": _minutes(part & self.sedated & self.asleep),
            "efficiency_percent": self._efficiency(part),
            "awakenings": int(np.count_nonzero(part & self.awakens)),
            "stage_minutes": {label: _minutes(part & mask) for label, mask in self.stages.items()},
        }

    def in_bed(self, nights: Sequence[Sequence[Bed]]) -> dict[str, Any]:
        """Compute what the time in bed bounds. Each night has its own sleep onset; the latencies are the first's."""
        each = [self._night(beds) for beds in nights]
        summed = {}
        for name in ("time_in_bed_minutes", "sleep_period_minutes", "wake_after_onset_minutes", "final_wake_minutes"):
            known = [night[name] for night in each if night[name] is not None]
            summed[name] = sum(known) if known else None
        beds = [bed for beds in nights for bed in beds]
        return each[0] | summed | {"efficiency_percent": self._efficiency(self._epochs_in(beds))}

    def _epochs_in(self, beds: Sequence[Bed]) -> Mask:
        """Mark the epochs from the one in which the lights go off, to the last that is mostly dark."""
        inside = [
            (self.onsets + EPOCH_SECONDS > first) & (self.onsets + EPOCH_SECONDS / 2 <= last) for first, last in beds
        ]
        return np.any(inside, axis=0) if beds else np.ones(len(self.onsets), dtype=bool)

    def _night(self, beds: Sequence[Bed]) -> dict[str, Any]:
        """Time one night's sleep. Without ``beds``, the night is the whole recording."""
        bed = self._epochs_in(beds)
        asleep = bed & self.asleep
        since_onset, period = np.maximum.accumulate(asleep), bed & _first_to_last(asleep)
        latency = _minutes(bed & self.wake & ~since_onset)
        if beds and asleep.any():
            dark = sum(max(min(last, float(self.onsets[asleep.argmax()])) - first, 0) for first, last in beds)
            latency = max(dark / 60 - _minutes(bed & ~since_onset & ~self.usable), 0.0)
        return {
            "lights_off": beds[0].first if beds else None,
            "time_in_bed_minutes": sum(last - first for first, last in beds) / 60 if beds else None,
            "sleep_period_minutes": _minutes(period),
            "sleep_latency_minutes": latency if asleep.any() else None,
            "wake_after_onset_minutes": _minutes(period & self.wake) if asleep.any() else None,
            "final_wake_minutes": _minutes(bed & self.wake & since_onset & ~period) if asleep.any() else None,
            "stage_latency_minutes": {
                label: _minutes(since_onset[: (bed & mask).argmax()]) if (bed & mask).any() else None
                for label, mask in self.stages.items()
            },
        }

    def _efficiency(self, part: Mask) -> float | None:
        counted, left_out = _minutes(part & self.usable), _minutes(part & self.patterns)
        if counted < _LEAST_COUNTED * (counted + left_out):
            return None
        return _percent(_minutes(part & self.asleep), counted)


def _first_to_last(chosen: Mask) -> Mask:
    return np.asarray(np.maximum.accumulate(chosen) & np.maximum.accumulate(chosen[::-1])[::-1])


def _nights(hypnogram: Hypnogram, lights_off: Sequence[float], lights_on: Sequence[float]) -> list[list[Bed]]:
    """List each day's times in bed. One that no lights-on ends runs to the end, or to noon if another night follows."""
    edges, end = day_edges(hypnogram), hypnogram.first_onset + len(hypnogram) * EPOCH_SECONDS
    nights: list[list[Bed]] = [[] for _ in edges[1:]]
    offs = sorted(float(off) for off in lights_off if hypnogram.first_onset - _EARLIEST_LIGHTS_OFF <= off < end)
    last = -np.inf
    for off in offs if nights else ():
        day = int(np.clip(np.searchsorted(edges, off, side="right") - 1, 0, len(nights) - 1))
        if off < last:
            continue
        last = min([end, *(float(on) for on in lights_on if on > off)])
        if any(edges[day + 1] <= later < last and later - off > DAY_SECONDS / 2 for later in offs):
            last = edges[day + 1]
        if last > hypnogram.first_onset:
            nights[day].append(Bed(off, last))
    return nights


def sleep_statistics(
    hypnogram: Hypnogram, lights_off: Sequence[float] = (), lights_on: Sequence[float] = (), day: DayHours = DAY_HOURS
) -> dict[str, Any]:
    """Compute the statistics that the manual defines, for the whole recording and for each of its days.

    Parameters
    ----------
    hypnogram : Hypnogram
    lights_off, lights_on : sequence of float
        When the lights went off and on, in seconds from the start of the recording. They bound the time in bed, and
        so the efficiency, the wake after sleep onset and the latencies. All other totals cover the whole recording.
    day : (float, float)
        The hours of the clock at which daytime begins and ends.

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
    totals, nights = SleepTotals(hypnogram), _nights(hypnogram, lights_off, lights_on)
    whole = totals.within(np.ones(len(hypnogram), dtype=bool))
    sleep, night = whole["total_sleep_minutes"], night_time(hypnogram, day)
    weights = weights_per_24h(hypnogram, totals.usable)

    def per_24h(chosen: Mask) -> float | None:
        return None if weights is None else float(weights @ chosen)

    def one_day(first: float, last: float, beds: Sequence[Bed]) -> dict[str, Any]:
        found = {"onset": first, "duration": last - first, "time": time_text(hypnogram, first)}
        found |= totals.within(epochs_between(hypnogram, first, last))
        if not beds:
            return found | {"lights_off": None, "sleep_latency_minutes": None}
        return found | totals.in_bed(
            [[bed if bed.last in lights_on else Bed(bed[0], min(bed[1], last)) for bed in beds]]
        )

    daily, nightly = per_24h(totals.asleep), None if night is None else per_24h(totals.asleep & night)
    return (
        whole
        | totals.in_bed([beds for beds in nights if beds] or [[]])
        | {
            "awakenings_per_hour": number(ratio(60 * whole["awakenings"], sleep)),
            "sleep_per_24h_minutes": daily,
            "wake_per_24h_minutes": per_24h(totals.wake),
            "stage_per_24h_minutes": {label: per_24h(mask) for label, mask in totals.stages.items()},
            "night_share_of_sleep_percent": None if nightly is None else _percent(nightly, daily or 0),
            "stage_percent": {label: _percent(minutes, sleep) for label, minutes in whole["stage_minutes"].items()},
            "sleep_bouts": _bouts(totals.asleep),
            "stage_bouts": {label: _bouts(mask) for label, mask in ({"W": totals.wake} | totals.stages).items()},
            "day": None if night is None else totals.within(~night),
            "night": None if night is None else totals.within(night),
            "per_24h": [
                one_day(*edges, beds) for edges, beds in zip(pairwise(day_edges(hypnogram)), nights, strict=True)
            ],
        }
    )
