"""Dates and clock times as exports and spreadsheets write them. Day and month are never guessed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from sleepnet.io.tables.text import plain_words

DAY = 86400.0
HOUR = 3600.0
Days = tuple[date | None, ...]  # what a date means if read day first, month first and year first

_MONTH_NAMES = "jan|feb fev|mar maa mrt mrz|apr avr|may mei mai|jun juin|jul juil|aug aou|sep|oct okt|nov|dec dez"
_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}\.?[-/ ][^\W\d]{3,9}\.?[-/ ]\d{2,4}|[^\W\d]{3,9}\.? \d{1,2},? \d{4}"
_TIME = (
    r"(?P<hour>\d{1,3})(?:[:hu](?P<minute>\d\d)(?::(?P<second>\d\d))?|\.(?P<minute2>\d\d)[.:](?P<second2>\d\d))"
    r"(?:[.,:](?P<fraction>\d{1,9}))?\s*(?:(?P<half>[ap])\.?\s?m\.?)?\s*(?P<zone>z|utc|[+-][01]\d:?(?:00|30|45))?"
)
_STAMP = re.compile(rf"'?(?:(?P<date>{_DATE})(?:\s*[-,]\s*|\s+|[T/_]))?{_TIME}", re.IGNORECASE)
_DAY_NAME = re.compile(r"^(?:d\d{1,2}[ -]|(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)(?=[ T_])")
_RANGE_END = re.compile(r"(?<=\d) ?[-–] ?\d\d?:\d\d:\d\d(?:[.,]\d+)?$")
_SPREADSHEET_DAY_ZERO = date(1899, 12, 30)


@dataclass(frozen=True)
class Origin:
    """The clock time of onset 0, as far as a file tells it."""

    dates: tuple[datetime, ...] = ()  # several where day and month may be swapped
    time_of_day: time | None = None
    precision: float = 1.0  # seconds
    utc: bool = False  # the file says so, whereas a recording's clock is local
    timezone: str = ""  # the IANA name, where it is known

    @classmethod
    def of_header(cls, start: datetime | None, start_time: time | None, timezone: str = "") -> "Origin":
        """Make the origin that a header gives. Midnight without a date is what anonymisers leave, and tells no time."""
        if start:
            return cls((start,), start.time(), timezone=timezone)
        return cls(time_of_day=None if start_time == time() else start_time)

    @property
    def start(self) -> datetime | None:
        return self.dates[0] if len(self.dates) == 1 and self.precision <= 1 else None

    def seconds_after(self, other: "Origin") -> float:
        """Count the seconds since another origin by the time of day alone, within half a day either way."""
        one, two = (datetime.combine(date.min, origin.time_of_day or time()) for origin in (self, other))
        return ((one - two).total_seconds() + DAY / 2) % DAY - DAY / 2

    def moved(self, seconds: float, precision: float = 1.0) -> "Origin":
        step = timedelta(seconds=seconds)
        clock = None if self.time_of_day is None else (datetime.combine(date(2000, 1, 1), self.time_of_day) + step)
        return Origin(tuple(start + step for start in self.dates), clock.time() if clock else None, precision, self.utc)


class Stamp(NamedTuple):
    seconds: float  # since midnight; a day or more only in time elapsed
    days: Days = ()  # none without a date
    zone: float = 0.0  # seconds ahead of UTC
    utc: bool = False


@lru_cache(maxsize=256)
def parse_date(text: str) -> Days:
    """Give the days that a date may mean; none if it is no date."""
    if not re.fullmatch(_DATE, text):
        return ()
    parts = plain_words(text).split()
    if name := next((part for part in parts if not part.isdecimal()), None):
        months = enumerate(_MONTH_NAMES.split("|"), 1)
        month = next((n for n, names in months if name.startswith(tuple(names.split()))), 0)
        day, year = [part for part in parts if part != name][:2]
        days = (_day(year, str(month), day),) * 3
    elif len(parts[0]) == 4:
        days = (_day(*parts),) * 3
    else:
        one, two, three = parts
        days = (_day(three, two, one), _day(three, one, two), _day(one, two, three) if len(three) < 3 else None)
        if "." in text and days[0]:
            days = (days[0], None, None)  # whoever writes dots puts the day first
    return days if any(days) else ()


def _day(year: str, month: str, day: str) -> date | None:
    try:
        number = int(year) if len(year) > 2 else 1985 + (int(year) - 85) % 100  # as in EDF
        return date(number, int(month), int(day)) if 1800 <= number <= 2300 else None
    except ValueError:
        return None


@lru_cache(maxsize=4096)
def parse_stamp(text: str) -> Stamp | None:
    """Read a clock time, perhaps after a date: ``23:57``, ``23.57.00``, ``2/3/2024 11:57:00 PM`` or ISO 8601."""
    if len(text) >= 60:
        return None
    match = _STAMP.fullmatch(text)
    if match is None and ":" in text:  # after a weekday or "d1", after 20240203, or the start of a range
        match = _STAMP.fullmatch(_RANGE_END.sub("", _COMPACT_DATE.sub(r"\1-\2-\3", _DAY_NAME.sub("", text))))
    if match is None:
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or match["minute2"])
    second = match["second"] or match["second2"]
    days = parse_date(match["date"]) if match["date"] else ()
    if minute > 59 or int(second or 0) > 60 or (match["fraction"] and not second) or (match["date"] and not days):
        return None
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    offset = match["zone"] and re.fullmatch(r"([+-])(\d\d):?(\d\d)", match["zone"])
    zone = int(f"{offset[1]}1") * (int(offset[2]) * HOUR + int(offset[3]) * 60) if offset else 0.0
    seconds = hour * HOUR + minute * 60 + float(f"{second or 0}.{match['fraction'] or 0}")
    return Stamp(seconds, days, zone, utc=bool(match["zone"]) and not zone)


def unix_stamp(number: float) -> Stamp | None:
    """Read a Unix time, in seconds or a finer unit. None if no unit puts it between 1989 and 2100."""
    seconds = next((number / unit for unit in (1, 1e3, 1e6, 1e9) if 6e8 < number / unit < 4.1e9), None)
    if seconds is None:
        return None
    days, rest = divmod(round(seconds, 3), DAY)
    return Stamp(round(rest, 3), (date(1970, 1, 1) + timedelta(days=days),) * 3, utc=True)


def stamps_within(text: str) -> list[Stamp]:
    """Find every clock time in a line of text, each with the date just before it, if there is one."""
    found = re.finditer(rf"(?<![\d:.])(?:({_DATE})[,;\sT]+)?(\d\d?:\d\d:\d\d(?: ?[ap]m)?)", text[:500], re.IGNORECASE)
    return [stamp for one in found if (stamp := parse_stamp(f"{one[1] or ''} {one[2]}".strip()))]


def spreadsheet_stamp(serial: float) -> Stamp:
    """Read a date and time that has lost its cell format, and is now days since the spreadsheets' day zero."""
    days, seconds = divmod(round(serial * DAY), DAY)
    return Stamp(seconds, (_SPREADSHEET_DAY_ZERO + timedelta(days=days),) * 3 if days > 366 else ())


def clock_seconds(stamps: Sequence[Stamp], begun: Stamp | None = None) -> tuple[list[float], Origin] | None:
    """Give seconds from the first stamp, and its clock time; None if no order of day and month fits all dates.

    ``begun`` is when the file says that the recording began, for stamps without dates.
    """
    first = stamps[0]
    if all(stamp.days for stamp in stamps) and len({stamp.days for stamp in stamps}) > 1:
        return _dated(stamps)
    # Without dates, or with one date that a spreadsheet copied down past midnight.
    days = {day for day in first.days if day and day.year > 1904}
    if not days and begun is not None:
        after_midnight = first.seconds < begun.seconds - HOUR
        later = [int(after_midnight)] if begun.seconds < DAY else [0, 1] if first.seconds < DAY / 2 else [0]
        days = {day + timedelta(days=count) for day in begun.days if day for count in later}
    return _unwrapped([stamp.seconds - stamp.zone + first.zone for stamp in stamps]), _origin(sorted(days), first)


def date_only(days: Days) -> Stamp:
    """Make a ``begun`` from a date without a time. A first stage before noon may be on this day or the next."""
    return Stamp(DAY, days)


def _origin(days: Sequence[date], first: Stamp) -> Origin:
    midnights = tuple(datetime.combine(day, time()) for day in days if day.year > 1904)
    return Origin(midnights, time(), utc=first.utc).moved(first.seconds)


def _dated(stamps: Sequence[Stamp]) -> tuple[list[float], Origin] | None:
    """Read dated stamps in the order of day and month that spans least: 03/02 to 04/02 is a night, not a month."""
    readings: dict[date, list[float]] = {}
    for order in range(3):
        days = [day for stamp in stamps if (day := stamp.days[order])]
        if len(days) == len(stamps):
            moments = [(d - days[0]).days * DAY + s.seconds - s.zone for d, s in zip(days, stamps, strict=True)]
            seconds = [moment - moments[0] for moment in moments]
            if days[0] not in readings or _extent(seconds) < _extent(readings[days[0]]):
                readings[days[0]] = seconds
    if not readings:
        return None
    shortest = min(readings.values(), key=_extent)
    return shortest, _origin([day for day, seconds in readings.items() if seconds == shortest], stamps[0])


def _extent(seconds: Sequence[float]) -> float:
    return max(seconds) - min(seconds)


def _unwrapped(times: Sequence[float]) -> list[float]:
    """Turn times of day into seconds from the first, across midnights. Each is the nearest to the one before."""
    steps = [(following - one + DAY / 2) % DAY - DAY / 2 for one, following in pairwise(times)]
    only_leap = sum(step < -2 * HOUR for step in steps) == 1 and sum(step > 0 for step in steps) > len(steps) / 2
    seconds = [0.0]
    for step in steps:
        pause = only_leap and step < -2 * HOUR and seconds[-1] + step < -HOUR  # over 12 h on, rather than far back
        seconds.append(round(seconds[-1] + step + (DAY if pause else 0), 6))
    return seconds
