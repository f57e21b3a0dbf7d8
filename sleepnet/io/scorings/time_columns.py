"""The columns of a scoring table that tell time, recognised by name and by what they hold."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

from sleepnet.io.clock import DAY, Stamp, parse_date, parse_stamp, spreadsheet_stamp, unix_stamp
from sleepnet.io.scorings.layout import Layout
from sleepnet.io.tables.reading import parse_number, parse_numbers
from sleepnet.io.tables.text import plain_words

_UNITS = (
    (r"\b(ms|msec|milli\w*)\b", 0.001),
    (r"\b(min|mins|minutes?|minuten)\b", 60.0),
    (r"\b(h|hrs?|hours?|uur|uren|stunden|heures)\b(?! ?mm)", 3600.0),
    (r"\b(days|dagen|tage|jours)\b", DAY),
)
_SECONDS_SIGN = re.compile(r"(?<=\d) ?(s|sec|secs)$")
_SERIAL = re.compile(r"[345]\d{4}[.,]\d{4,}")  # days since 1899
_DAYS_ELAPSED = re.compile(r"(\d{1,3}) days?,? (.+)")  # as pandas writes it


@dataclass
class TimeColumns:
    """Column numbers; None where the table has no such column."""

    onset: int | None = None
    clock: int | None = None
    date: int | None = None
    epoch: int | None = None
    duration: int | None = None
    end: int | None = None
    last_epoch: int | None = None


def _mostly(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    sample = cells[:: len(cells) // 60 * 2 + 1]  # at an odd step, since kinds of row may alternate
    return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)


def _unix_stamp(cell: str) -> Stamp | None:
    return unix_stamp(parse_number(cell) or 0.0) if len(cell) > 8 else None


def _steps(cells: Sequence[str]) -> list[float]:
    numbers = [number for number in parse_numbers(cells) if number is not None]
    return [following - one for one, following in pairwise(numbers)] or [0.0]


def _kind(layout: Layout, column: int, cells: list[str]) -> str | None:
    """Tell which field of `TimeColumns` a column fills."""
    role, name = layout.roles[column], plain_words(layout.names[column])
    if role in ("duration", "end"):
        timed = (
            _mostly(cells, parse_stamp) or "sec" in name or all(step >= 20 and step % 10 == 0 for step in _steps(cells))
        )
        return "last_epoch" if "epoch" in name and role == "end" and not timed else role
    if _mostly(cells, _unix_stamp):
        return "clock"
    dated = _mostly(cells, parse_date)
    if dated and (role == "date" or not _mostly(cells, parse_stamp) or (not role and len(set(cells)) < len(cells) / 3)):
        return "date"
    if _mostly(cells, parse_stamp):
        at_midnight = all(stamp is None or (stamp.days and not stamp.seconds) for stamp in map(parse_stamp, cells))
        return "date" if at_midnight and role == "date" else "onset" if re.search("elapsed|relat", name) else "clock"
    if _mostly(cells, _DAYS_ELAPSED.match):
        return "onset"
    if role == "date" or not _mostly(cells, lambda cell: parse_number(_SECONDS_SIGN.sub("", cell)) is not None):
        return None
    steps = _steps([_SECONDS_SIGN.sub("", cell) for cell in cells])
    if role != "epoch" and 10 / DAY < median(steps) < 0.001:
        return "clock"  # in days, as a spreadsheet stores it
    if (
        role == "begin"
        and "onset" not in name
        and _mostly(cells, _SERIAL.fullmatch)
        and 0 <= sum(steps) < min(31, len(cells))
    ):
        return "clock"  # the same, at uneven times
    if role == "begin":
        return "epoch" if re.fullmatch("(start|first|begin) epoch", name) else "onset"
    if role == "epoch" and "epochs" in name.split() and len(set(cells)) < len(cells) and min(steps) < 0:
        return "duration"  # how many, not which
    if role == "epoch":
        return "onset" if "sec" in name or all(step and step % 30 == 0 for step in steps) else "epoch"
    if sum(step > 0 for step in steps) >= 0.9 * len(steps):
        return "epoch" if median(steps) == 1 else "onset"
    return None


def time_columns(layout: Layout, stage: int) -> TimeColumns:
    found = TimeColumns()
    sample = layout.rows[:300]
    for roles in (("begin", "end", "duration", "date", "epoch"), ("",)):
        if roles == ("",) and (found.onset, found.clock, found.epoch) != (None, None, None):
            break  # a column whose name tells nothing is only the last resort
        for column in layout.columns(*roles):
            cells = [cell for row in sample if (cell := row.cell(column))]
            if column == stage or not cells:
                continue
            kind = _kind(layout, column, cells)
            if not any(layout.names):
                kind = _unnamed_kind(found, kind, cells)
            in_utc = kind == "clock" and found.clock is not None and _unix_stamp(sample[-1].cell(found.clock))
            if kind and (getattr(found, kind) is None or (in_utc and not _unix_stamp(cells[0]))):
                setattr(found, kind, column)
    if not any(layout.names) and found.onset is not None and found.end is not None:
        for epoch, onset in ((found.onset, found.end), (found.end, found.onset)):  # epoch numbers beside seconds
            if [layout.epoch * step for step in _steps(layout.cells(epoch))] == _steps(layout.cells(onset)) != [0]:
                return replace(found, epoch=epoch, onset=onset, end=None)
    if (found.onset, found.clock) == (None, None) and found.end is not None:
        cells = [cell for row in sample if (cell := row.cell(found.end))]
        if _mostly(cells, lambda cell: parse_stamp(cell) or _unix_stamp(cell)):
            return replace(found, clock=found.end)
    if "duration sec" in layout.facts and "datafile" in layout.facts:  # Visbrain lists when each stage ends
        return TimeColumns(end=found.onset)
    return found


def _unnamed_kind(found: TimeColumns, kind: str | None, cells: list[str]) -> str | None:
    """Tell what a column without a header holds: a second one of times has ends, one of whole epochs durations."""
    if kind in ("onset", "clock") and getattr(found, kind) is not None:
        return "end"
    timed = (found.onset, found.clock) != (None, None)
    if kind is None and timed and _mostly(cells, lambda cell: (parse_number(cell) or 1) % 10 == 0):
        return "duration"
    return kind


def seconds_in(layout: Layout, column: int) -> list[float | None]:
    """Read a column of onsets or durations as seconds, from the unit that its name or a row of units gives."""
    cells = [_SECONDS_SIGN.sub("", cell) if cell[-1:].isalpha() else cell for cell in layout.cells(column)]
    stated = plain_words(f"{layout.names[column]} {cells[0] if cells[0].startswith(('[', '(')) else ''}")
    unit = next((seconds for pattern, seconds in _UNITS if re.search(pattern, stated)), 1.0)
    if re.search(r"\bepochs\b", stated):
        unit = layout.epoch
    seconds = [None if number is None else number * unit for number in parse_numbers(cells)]
    return [value if value is not None else _elapsed(cell) for value, cell in zip(seconds, cells, strict=True)]


def _elapsed(cell: str) -> float | None:
    """Read ``00:00:30``, or minutes and seconds, as seconds."""
    if (long := _DAYS_ELAPSED.match(cell)) and (rest := parse_stamp(long[2])):
        return int(long[1]) * DAY + rest.seconds
    stamp = parse_stamp(cell if cell.count(":") != 1 else f"0:{cell.zfill(5)}")
    return stamp.seconds if stamp and not stamp.days else None


def stamps_in(layout: Layout, column: int, date: int | None) -> list[Stamp | None]:
    serials = _mostly(layout.cells(column)[:300], parse_number)
    stamps = []
    for row in layout.rows:
        stamp = parse_stamp(row.cell(column)) or _unix_stamp(row.cell(column))
        if stamp is None and serials and (serial := parse_number(row.cell(column))) is not None and 0 <= serial < 1e5:
            stamp = spreadsheet_stamp(serial)
        elif stamp is None and (midnight := parse_date(row.cell(column))):
            stamp = Stamp(0.0, midnight)  # some writers leave out a time of 00:00:00
        if stamp is not None and not stamp.days and date is not None:
            dated = parse_stamp(row.cell(date))
            stamp = stamp._replace(days=parse_date(row.cell(date)) or (dated.days if dated else ()))
        stamps.append(stamp)
    return stamps
