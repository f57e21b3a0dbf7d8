"""Tables of heartbeat times and of pulse transit times."""

import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError, warn
from sleepnet.io.clock import DAY, parse_stamp
from sleepnet.io.recording import MAX_DAYS
from sleepnet.io.tables.reading import MISSING, Row, is_remark, not_a_number, parse_number, sheets_of
from sleepnet.io.tables.text import plain_words, read_bytes

Values = NDArray[np.float64]
_MOST_MEGABYTES = 200  # a month of an infant's beats
_MOST_ROWS = 12_000_000
_TIME = r"time|tijd|zeit|temps|onset|^(t|s|ms|secs?|seconds?|seconden|sekunden|secondes|milliseconds?)$"
_BEAT = r"beat|peak|qrs"
_NOT_A_TIME = r"\b(rr|r r|ibi|nn|interval|sample|samples|index|number|nr|no|ptt|pat|transit)\b"
_PTT = r"ptt|transit|\bpat\b|^(ms|milliseconds?|value)$"
_MILLISECONDS = r"\b(ms|msec|milli\w*)\b"
_BEAT_INTERVALS = (0.2, 2.5)  # seconds: 300 to 24 beats a minute
_FEWEST_TO_JUDGE = 3
_TRANSIT_TIMES = (20.0, 1500.0)  # milliseconds


def read_beats(path: str | Path) -> Values:
    """Read the times of heartbeats, in seconds from the start of the recording, rising."""
    path = Path(path)
    names, rows = _table(path, one_column=True)
    column = _time_column(path, names, "beat times")
    seconds = _columns(path, rows, column)[0] * _unit(names[column])
    steps = np.diff(seconds)
    if len(seconds) < 2:
        raise InputError(f"{path} holds fewer than two beats. Give a table with a column 'seconds', a beat a row.")
    if not (seconds % 1).any() and len(np.unique(seconds)) <= len(seconds) / 2:
        raise InputError(
            f"{path} repeats a few whole numbers, as a list of sleep stages does, so they are not the times of beats. "
            "Give a table with a column 'seconds', a beat a row."
        )
    repeats = len(np.unique(seconds)) < len(seconds) / 3  # each of two leads may list a beat
    if repeats or 0.1 < np.mean(steps < 0) < 1:
        raise InputError(
            f"The numbers in {path} do not rise, so they are not the times of beats. If they are R-R intervals, "
            "add them up to seconds from the start of the recording."
        )
    if (steps < 0).any():
        warn(f"The beats in {path} are not in order of time, and have been sorted.")
    seconds = np.unique(seconds)
    interval = float(np.median(np.diff(seconds))) if len(seconds) > 1 else 0.0
    if not _BEAT_INTERVALS[0] <= interval <= _BEAT_INTERVALS[1]:
        raise InputError(
            f"The beats in {path} are {interval:g} s apart, which no heart does. Give times in seconds, not samples, "
            "or name the column 'time (ms)' if they are milliseconds."
        )
    if len(seconds) > _FEWEST_TO_JUDGE and not (seconds % 1).any() and not re.search(_MILLISECONDS, names[column]):
        raise InputError(
            f"The numbers in {path} are all whole, so they count beats or seconds, or are too coarse for heart rate "
            "variability. Give a column 'seconds' with the time of each beat to the millisecond."
        )
    _check_span(path, seconds)
    return seconds


def read_ptt(path: str | Path) -> tuple[Values, Values]:
    """Read pulse transit times: seconds from the start of the recording, and milliseconds at each."""
    path = Path(path)
    names, rows = _table(path)
    if len(names) < 2:
        raise InputError(f"{path} has one column. Give two: 'seconds' from the start of the recording, and 'ptt_ms'.")
    time = _time_column(path, names, "times") if any(names) else 0
    others = [column for column in range(len(names)) if column != time]
    named = [column for column in others if re.search(_PTT, names[column])] or others
    if len(named) > 1:
        raise InputError(f"{path} has several columns that may be the pulse transit time. Keep one, named 'ptt_ms'.")
    seconds, values = _columns(path, rows, time, named[0])
    known = np.flatnonzero(~np.isnan(values))
    known = known[np.argsort(seconds[known], kind="stable")]
    if not len(known):
        raise InputError(f"{path} holds no pulse transit times. Give a table with the columns 'seconds' and 'ptt_ms'.")
    seconds, values = seconds[known] * _unit(names[time]), values[known]
    if np.median(values) < _TRANSIT_TIMES[1] / 1000 and not re.search(_MILLISECONDS, names[named[0]]):
        values = values * 1000  # seconds: the plausible values of the two units do not overlap
    if not _TRANSIT_TIMES[0] <= np.median(values) <= _TRANSIT_TIMES[1]:
        raise InputError(
            f"The pulse transit times in {path} are about {np.median(values):g} ms, far from the usual 100 to 400. "
            "Check the column and its unit."
        )
    _check_span(path, seconds)
    return seconds, values


def _table(path: Path, *, one_column: bool = False) -> tuple[list[str], Iterator[Row]]:
    """Give the columns' names (empty without a header), and the rows from the first with a number."""
    for sheet in sheets_of(path, read_bytes(path, _MOST_MEGABYTES), numeric=one_column):
        rows = (row for row in sheet if any(row.cells))
        head = list(islice(rows, 100))
        first = next((n for n, row in enumerate(head) if _value(next(filter(None, row.cells))) is not None), None)
        if first is None:
            first = next((n for n, row in enumerate(head) if any(_value(c) is not None for c in row.cells)), None)
        if first is None:
            continue
        above = [n for n, row in enumerate(head[:first]) if not row.cell(0).endswith(":")]
        if len(above) > 1 and all(re.fullmatch(r"([\[(].*[\])])?", cell) for cell in head[above[-1]].cells):
            above = above[-2:]  # a row of units under the names
        elif len(above) > 1 and re.match(r"#[A-Z/0]+[!?]|\D*\d+[.,]\d", head[above[-1]].cell(0)):
            first, above = above[-1], above[-2:-1]  # not a header, but a first value that cannot be read
        else:
            above = above[-1:]
        width = max(column for row in head[first:] for column, cell in enumerate(row.cells, 1) if cell)
        names = [plain_words(" ".join(head[n].cell(column) for n in above)) for column in range(width)]
        return names, chain(head[first:], rows)
    raise InputError(f"{path} holds no numbers. Give a table with a column 'seconds' from the start of the recording.")


def _time_column(path: Path, names: list[str], what: str) -> int:
    usable = [column for column, name in enumerate(names) if not re.search(_NOT_A_TIME, name)]
    for pattern in (r"\b(s|secs?|seconds?)\b|onset|elapsed", _TIME, _BEAT):
        if found := [column for column in usable if re.search(pattern, names[column])]:
            return found[0]
    if len(names) == 1 or not any(names):
        return 0
    raise InputError(f"{path} does not say which column holds the {what}. Name it 'seconds'.")


def _unit(name: str) -> float:
    return 0.001 if re.search(_MILLISECONDS, name) else 1.0


def _value(cell: str) -> float | None:
    number = parse_number(cell)
    if number is None and (stamp := parse_stamp(cell)) is not None:
        return stamp.seconds  # time elapsed
    return number


def _columns(path: Path, rows: Iterator[Row], time: int, *others: int) -> list[Values]:
    """Read the rows that have a time. They are kept as numbers only, since a week has over a million."""
    columns = {column: array("d") for column in (time, *others)}
    unread = None
    for row in rows:
        if row.cell(time).lower() in MISSING or is_remark(row.cell(0)):
            continue
        if _value(row.cell(time)) is None:
            unread = unread or row  # a total under the table does no harm
            continue
        if unread is not None:
            raise not_a_number(path, unread, time, "a time in seconds")
        if ":" in row.cell(time) and not columns[time] and (_value(row.cell(time)) or 0) > 600:
            raise InputError(f"{path} has clock times. Give seconds from the start of the recording instead.")
        for column, values in columns.items():
            value = _value(row.cell(column))
            if value is None and row.cell(column).lower() not in MISSING:
                raise not_a_number(path, row, column, "a number")
            values.append(np.nan if value is None else value)
        if len(columns[time]) > _MOST_ROWS:
            raise InputError(f"{path} has more than {_MOST_ROWS:,} rows, the limit. Split the recording.")
    return [np.array(values, dtype=np.float64) for values in columns.values()]


def _check_span(path: Path, seconds: Values) -> None:
    if seconds[0] < -DAY or seconds[-1] > MAX_DAYS * DAY:
        raise InputError(
            f"{path} runs from {seconds[0]:g} to {seconds[-1]:g} s, beyond the limit of {MAX_DAYS} days. "
            "Give seconds from the start of the recording."
        )
