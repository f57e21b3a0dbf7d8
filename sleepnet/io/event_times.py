"""The times in a table of events, as a nurse or a spreadsheet writes them: hours apart, with or without dates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple

from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.core.zones import clock_time, seconds_between
from sleepnet.io.alignment import Timeline
from sleepnet.io.clock import DAY, HOUR, Stamp, parse_date, parse_stamp, spreadsheet_stamp, unix_stamp
from sleepnet.io.recording import Span
from sleepnet.io.scorings.layout import Layout
from sleepnet.io.scorings.time_columns import seconds_in, time_columns
from sleepnet.io.tables.reading import MISSING, Row, not_a_number, parse_number
from sleepnet.io.tables.text import plain_words, quoted

# 2355, 955, 23.55, or 23,5 after a spreadsheet took it for a number; perhaps with "h" or AM behind.
_SHORT_CLOCK = re.compile(
    r"(?:(?P<hour>\d\d?)[.,](?P<minute>\d\d?)|(?P<digits>\d{1,4}|\d{6}))"
    r" ?(?:(?P<half>[ap])\.? ?m\.?|(?P<word>h|hrs?|u|uur|uhr))?",
    re.IGNORECASE,
)
_COMPACT_STAMP = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[ T_]?(\d\d)(\d\d)(\d\d)?")
_SAYS_CLOCK = re.compile(r"hh ?mm|uu ?mm|clock|time of day|uhrzeit|tijdstip|heure")
_SAYS_ONSET = re.compile(r"onset|elapsed|relat")
_SAYS_ELAPSED = re.compile(r"onset|elapsed|relat|\b(s|secs?|seconds?|seconden|ms|min|mins|minutes?|minuten|hours?|h)\b")
_ONGOING = re.compile(r"ongoing|running|continu\w*|cont|open|loopt( nog)?|lopend|laufend|en cours")
_UNITS = {
    0.001: "ms|msec",
    1.0: "s|secs?|seconds?|seconden?|sek|sekunden?|secondes?|\"|''",
    60.0: "m|mins?|mn|minutes?|minuut|minuten|'",
    HOUR: "h|hrs?|hours?|u|uur|uren|std|stunden?|heures?",
    DAY: "d|days?|dag|dagen|tage?|j|jours?",
}
_AMOUNT = re.compile(r"[\s,]*(?:and |en |und |et )?(\d+(?:[.,]\d+)?|[.,]\d+)\s*([a-z]+|''?|\")?\.?")


class Columns(NamedTuple):
    """Column numbers; None where the table has no such column."""

    start: int
    start_date: int | None
    end: int | None
    end_date: int | None
    duration: int | None
    is_clock: bool | None  # None if the times are numbers that may be either seconds or times of day


def event_columns(layout: Layout) -> Columns:
    """Find the columns that say when events begin and end, by their names and else by what they hold."""
    found = time_columns(layout, -1)

    def named(role: str, dates: bool) -> int | None:
        filled = {n: [cell for cell in layout.cells(n) if re.search(r"\d", cell)] for n in layout.columns(role)}
        return next((n for n, cells in filled.items() if cells and all(map(_is_date, cells)) == dates), None)

    start = next(
        (n for n in (found.onset, found.clock, named("begin", False), named("date", False)) if n is not None), None
    )
    if found.onset is not None and found.clock is not None and not _says(_SAYS_ONSET, layout, found.onset):
        start = found.clock
        if found.duration is None and _says(_SAYS_ELAPSED, layout, found.onset):
            title = layout.title(found.onset)
            warn(f"{layout.path}: the column {title} is not used. If it holds durations, put 'duration' in its name.")
    if start is None and found.epoch is not None and layout.names[found.epoch]:
        start = found.epoch
    if start is None:
        raise InputError(
            f"{layout.path} has no column of times that sleepnet can read. Give 'onset' in seconds from the start of "
            "the recording, or 'time' such as 2024-02-03 23:57, and a column 'event'."
        )
    day = next((n for n in (found.date, named("begin", True), named("date", True)) if n not in (None, start)), None)
    end, end_date = named("end", False), named("end", True)
    if end is None:
        end, end_date = (found.end if end_date is None else end_date), None
    is_clock = False if start == found.epoch else _is_clock(layout, start, day is not None, start == found.clock)
    return Columns(start, day, end, end_date, found.duration, is_clock)


def _says(pattern: re.Pattern[str], layout: Layout, column: int) -> bool:
    return pattern.search(plain_words(layout.names[column])) is not None


def _is_date(cell: str) -> bool:
    stamp = parse_stamp(cell)  # a workbook's date comes with midnight behind it
    return bool(parse_date(cell) or (stamp and stamp.days and not stamp.seconds))


def _is_clock(layout: Layout, column: int, dated: bool, reads_as_clock: bool) -> bool | None:
    cells = [cell for cell in layout.cells(column) if re.search(r"\d", cell)]
    if reads_as_clock or _says(_SAYS_CLOCK, layout, column):
        return True
    if _says(_SAYS_ELAPSED, layout, column):
        return False
    numbers = [number for cell in cells if (number := parse_number(cell)) is not None]
    day_fractions = all(0 <= number < 1 for number in numbers) and any(len(cell) > 4 for cell in cells)
    worded = any(_stamp(cell) for cell in cells if parse_number(cell) is None)
    if dated or worded or (numbers and day_fractions) or any(re.match(r"0\d|(19|20)\d{10}", cell) for cell in cells):
        return True
    return None if all(_SHORT_CLOCK.fullmatch(cell) and len(cell) < 6 and _stamp(cell) for cell in cells) else False


def _stamp(cell: str) -> Stamp | None:
    """Read a cell that is known to hold a clock time, in any spelling."""
    if compact := _COMPACT_STAMP.fullmatch(cell):
        cell = "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    if stamp := parse_stamp(re.sub(r"(?<=\d\d) ?(h|hrs?|u|uur|uhr)$", "", cell, flags=re.IGNORECASE)):
        return stamp if stamp.seconds <= DAY else None
    day, _, rest = re.sub(r"(?<=\d)T(?=\d)|(?<=\d\d),? (?=\d)", "|", cell, count=1).partition("|")
    days = parse_date(day)
    if midnight := parse_date(cell):
        return Stamp(0.0, midnight)
    short = _SHORT_CLOCK.fullmatch(rest.strip() if days else cell)
    if short is None:
        number = parse_number(cell)
        if number is None or not (0 <= number < 1 or 2e4 < number < 1e5):
            return unix_stamp(number or 0.0)
        return spreadsheet_stamp(number)
    if short["hour"]:
        clock = f"{short['hour']}:{short['minute'].ljust(2, '0')}"
    elif len(short["digits"]) <= 2 and (short["half"] or short["word"]):
        clock = f"{short['digits']}:00"
    else:
        clock = ":".join(re.findall("..", short["digits"].zfill(4)))
    stamp = parse_stamp(f"{clock} {short['half']}m" if short["half"] else clock)
    return stamp._replace(days=days) if stamp and stamp.seconds <= DAY else None


def seconds_of_day(clock: time) -> float:
    return (datetime.combine(date.min, clock) - datetime.min).total_seconds()


def _outside(onset: float, span: Span) -> float:
    return max(span.onset - onset, onset - span.end, 0.0)


def nearest_onset(seconds: float, span: Span) -> float:
    """Find the first time within the span that the clock shows ``seconds``, or else the nearest."""
    first = span.onset + (seconds - span.onset) % DAY
    return min(first, first - DAY, key=lambda onset: _outside(onset, span))


def event_spans(layout: Layout, columns: Columns, rows: Sequence[Row], timeline: Timeline | None) -> list[Span]:
    """Place some of a table's rows on a recording.

    Parameters
    ----------
    layout : Layout
        The whole table, whose other rows may show the order of day and month.
    columns : Columns
    rows : list of Row
        One patient's rows, each of which has a time.
    timeline : Timeline or None

    Returns
    -------
    list of Span
        For each row, in seconds from the start of the recording. The duration is 0 where the row gives no end.
    """
    own = replace(layout, rows=list(rows))
    is_clock = _clock_or_seconds(own, columns.start, timeline) if columns.is_clock is None else columns.is_clock
    if is_clock:
        onsets, ends = _by_clock(layout, columns, rows, timeline)
    else:
        onsets, ends = _by_seconds(own, columns)
    numbers = [None] * len(rows) if columns.duration is None else seconds_in(own, columns.duration)
    spans = []
    for row, onset, end, number in zip(rows, onsets, ends, numbers, strict=True):
        if any(_ONGOING.fullmatch(plain_words(row.cell(column))) for column in (columns.end, columns.duration)):
            end = max(timeline.span.end, onset) if timeline else onset
        elif end is None and columns.duration is not None and _is_filled(row, columns.duration):
            end = onset + _duration(layout, row, columns.duration, number)
        elif end is None and _is_filled(row, columns.end):
            raise not_a_number(layout.path, row, columns.end or 0, "a time that sleepnet can read")
        if end is not None and end < onset:
            raise InputError(f"{layout.path}, line {row.line}: the event ends before it begins. Correct the row.")
        spans.append(Span(onset, 0.0 if end is None else round(end - onset, 6)))
    return spans


def _is_filled(row: Row, column: int | None) -> bool:
    return row.cell(column).lower() not in MISSING


def _clock_or_seconds(layout: Layout, column: int, timeline: Timeline | None) -> bool:
    """Decide from the recording whether numbers such as 2355 or 23.55 are times of day. Raise if it does not show."""
    cells = layout.cells(column)
    dotted = any(re.search("[.,]", cell) for cell in cells) and all((parse_number(cell) or 0) < 25 for cell in cells)
    if timeline is not None and timeline.origin.time_of_day is not None:
        span, zero = timeline.span, seconds_of_day(timeline.origin.time_of_day)
        seconds = [parse_number(cell) or 0.0 for cell in cells]
        clock = [nearest_onset(stamp.seconds - zero, span) for stamp in map(_stamp, cells) if stamp]
        near = sum(_outside(onset, span) <= HOUR for onset in clock) / len(clock)
        seconds_fit = max(seconds) <= span.end and not dotted
        only_clock_rises = seconds != sorted(seconds) and (clock == sorted(clock) or span.duration > DAY)
        if near > 0.5 and (not seconds_fit or only_clock_rises):
            return True
        if not near and not dotted:
            warn(f"The times in {layout.path} are read as seconds from the start. Call the column 'onset' to say so.")
            return False
    elif not dotted:
        return False
    raise InputError(
        f"{layout.path}, line {layout.rows[0].line}: {quoted(cells[0])} may be a time of day or a number of seconds, "
        "and the recording does not show which. Write clock times as 23:55, or call the column 'onset' for seconds."
    )


def _by_seconds(layout: Layout, columns: Columns) -> tuple[list[float], list[float | None]]:
    def read(column: int) -> list[float | None]:
        pairs = zip(seconds_in(layout, column), layout.cells(column), strict=True)
        return [_with_units(cell) if seconds is None else seconds for seconds, cell in pairs]

    counted = layout.roles[columns.start] == "epoch" and not _says(_SAYS_ELAPSED, layout, columns.start)
    onsets = []
    for row, onset in zip(layout.rows, read(columns.start), strict=True):
        if onset is None:
            raise not_a_number(layout.path, row, columns.start, "a time that sleepnet can read")
        onsets.append((onset - 1) * EPOCH_SECONDS if counted else onset)
    return onsets, [None] * len(onsets) if columns.end is None or counted else read(columns.end)


def _row_stamp(row: Row, column: int | None, date_column: int | None) -> Stamp | None:
    stamp = _stamp(row.cell(column))
    if stamp is None or any(day and day.year > 1904 for day in stamp.days):
        return stamp
    dated = _stamp(row.cell(date_column))
    return stamp._replace(days=dated.days if dated else ())


def _by_clock(
    layout: Layout, columns: Columns, rows: Sequence[Row], timeline: Timeline | None
) -> tuple[list[float], list[float | None]]:
    if timeline is None or timeline.origin.time_of_day is None:
        raise InputError(
            f"{layout.path} gives clock times, and the recording's start time is not known. "
            "Give a column 'onset' in seconds from the start of the recording."
        )
    starts = []
    for row in rows:
        if (stamp := _row_stamp(row, columns.start, columns.start_date)) is None:
            raise not_a_number(layout.path, row, columns.start, "a time that sleepnet can read")
        if not stamp.days and re.search(r"\d", row.cell(columns.start_date)):
            raise not_a_number(layout.path, row, columns.start_date or 0, "a date that sleepnet can read")
        starts.append(stamp)
    ends = [_row_stamp(row, columns.end, columns.end_date) for row in rows]
    pairs = ((columns.start, columns.start_date), (columns.end, columns.end_date))
    dates = {stamp.days for row in layout.rows for pair in pairs if (stamp := _row_stamp(row, *pair)) and stamp.days}
    orders = [order for order in range(3) if all(days[order] for days in dates)]  # day, month or year first
    if not orders:
        raise InputError(f"{layout.path} has dates with the day first and with the month first. Write them one way.")
    span = timeline.span
    if not starts[0].days and span.duration > DAY + HOUR:
        warn(f"{layout.path} has no dates, so its events are taken in their order, from the first day. Add dates.")
    elif not timeline.origin.dates and span.duration > DAY + HOUR:
        warn(f"{timeline.name} has no date, so the first event in {layout.path} is taken to be on its first day.")
    if starts[0].utc and not timeline.origin.timezone:
        warn(
            f"The times in {layout.path} are in UTC, and are taken to be on the clock of {timeline.name}. "
            "If that showed local time, stage with --timezone."
        )
    readings = [_placed(starts, ends, order, timeline) for order in orders]
    return min(readings, key=lambda reading: sum(_outside(onset, span) for onset in reading[0]))


def _placed(
    starts: Sequence[Stamp], ends: Sequence[Stamp | None], order: int, timeline: Timeline
) -> tuple[list[float], list[float | None]]:
    """Give the seconds of each start and end, with dates read in one order. A time without a date follows the last."""
    span, timezone, clock = timeline.span, timeline.origin.timezone, timeline.origin.time_of_day or time()
    zero = timeline.origin.dates[0] if timeline.origin.dates else datetime.combine(date(2000, 1, 1), clock)

    def dated(stamp: Stamp) -> datetime:
        moment = datetime.combine(stamp.days[order] or date.min, time()) + timedelta(seconds=stamp.seconds)
        if timezone and (stamp.zone or stamp.utc):
            return clock_time(moment.replace(tzinfo=UTC), -stamp.zone, timezone).replace(tzinfo=None)
        return moment

    def nearest(stamp: Stamp) -> datetime:
        return zero + timedelta(seconds=nearest_onset(stamp.seconds - seconds_of_day(clock), span))

    def following(stamp: Stamp, last: datetime) -> datetime:
        return last + timedelta(seconds=(stamp.seconds - seconds_of_day(last.time())) % DAY)

    first = next((stamp for stamp in starts if stamp.days), None)
    shift = nearest(first) - dated(first) if first and not timeline.origin.dates else timedelta()
    moments: list[datetime] = []
    in_sequence = span.duration > DAY + HOUR
    for stamp in starts:
        in_sequence |= bool(stamp.days)
        if stamp.days:
            moments.append(dated(stamp) + shift if shift else dated(stamp))
        else:
            moments.append(following(stamp, moments[-1]) if moments and in_sequence else nearest(stamp))
    stops = [
        None if end is None else dated(end) + shift if end.days and first else following(end, moment)
        for end, moment in zip(ends, moments, strict=True)
    ]
    onsets = [seconds_between(zero, moment, timezone) for moment in moments]
    return onsets, [None if stop is None else seconds_between(zero, stop, timezone) for stop in stops]


def _with_units(text: str) -> float | None:
    """Read a length of time such as ``5 min``, ``1,5 h``, ``1h30`` or ``PT2M`` as seconds."""
    text, seconds, unit = text.lower().removeprefix("pt").strip(), 0.0, 0.0
    while text:
        if (amount := _AMOUNT.match(text)) is None:
            return None
        named = next((size for size, names in _UNITS.items() if re.fullmatch(names, amount[2] or "")), None)
        if named is None and (amount[2] or unit not in (HOUR, 60.0)):
            return None
        unit = named or unit / 60  # the 30 of 1h30
        seconds += float(amount[1].replace(",", ".")) * unit
        text = text[amount.end() :]
    return seconds if unit else None


def _duration(layout: Layout, row: Row, column: int, number: float | None) -> float:
    """Read a cell as seconds. ``number`` is what it means as a bare number, in the unit of its column."""
    cell, name = row.cell(column), plain_words(layout.names[column])
    if parse_number(cell) is not None and re.search(
        r"unit|eenheid", plain_words("".join(layout.names[column + 1 :][:1]))
    ):
        number = _with_units(f"{cell} {row.cell(column + 1)}") or number  # the unit stands in the next column
    if short := re.fullmatch(r"(\d{1,3}):([0-5]\d) ?([a-z]*)", cell.lower()):
        hint = short[3] or name
        in_hours = re.search(rf"\b(hh? ?mm|uu? ?mm|{_UNITS[HOUR]})\b", hint)
        if not in_hours and not re.search(rf"\b(mm? ?ss|{_UNITS[60.0]}|{_UNITS[1.0]})\b", hint) and cell.strip("0:"):
            raise InputError(
                f"{layout.path}, line {row.line}: the duration {quoted(cell)} may be hours and minutes, or minutes "
                "and seconds. Write it as 0:05:00 or 5 min, or call the column 'duration (hh:mm)'."
            )
        return (int(short[1]) * 60 + int(short[2])) * (60.0 if in_hours else 1.0)
    seconds = _with_units(cell)
    seconds = number if seconds is None else seconds
    if seconds is None:
        raise not_a_number(layout.path, row, column, "a duration, such as 300, 5 min or 0:05:00")
    return seconds
