"""When each row of a scoring table begins, and how long it lasts."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import NamedTuple, TypeVar

from sleepnet.errors import InputError, warn
from sleepnet.io.clock import DAY, HOUR, Origin, Stamp, clock_seconds, parse_stamp
from sleepnet.io.recording import MAX_DAYS
from sleepnet.io.scorings.layout import Layout
from sleepnet.io.scorings.time_columns import TimeColumns, seconds_in, stamps_in, time_columns
from sleepnet.io.scorings.words import Codes, code_key, is_number, says_stage, stage_named
from sleepnet.io.tables.reading import MISSING, not_a_number, parse_numbers
from sleepnet.stages import EPOCH_SECONDS, UNSCORED

Value = TypeVar("Value")


class Timing(NamedTuple):
    layout: Layout  # with only the rows that have a time
    onsets: list[float]
    durations: list[float | None]
    origin: Origin
    counted: bool


def timing_of(layout: Layout, stage: int, codes: Codes, *, staged: bool = False) -> Timing:
    """Onsets in seconds come first, then clock times, then epoch numbers, then the order of the rows.

    ``staged`` is for sleepnet's own files, whose clock times a spreadsheet may have mangled without harm.
    """
    columns = time_columns(layout, stage)
    if columns.onset is not None:
        layout, onsets = _timed_rows(layout, columns.onset, seconds_in(layout, columns.onset), stage, codes)
        origin = _origin_of_onsets(layout, columns, onsets, staged)
    elif columns.clock is not None:
        layout, stamps = _timed_rows(
            layout, columns.clock, stamps_in(layout, columns.clock, columns.date), stage, codes
        )
        onsets, origin = _by_clock(layout, stamps)
    else:
        layout, onsets, durations = _by_count(layout, columns, stage, codes)
        origin = _stated_origin(layout)
        return Timing(layout, onsets, durations, origin, counted=min(onsets) == 0)
    return Timing(layout, onsets, _durations(layout, columns, stage, onsets), origin, counted=False)


def _timed_rows(
    layout: Layout, column: int, times: Sequence[Value | None], stage: int, codes: Codes
) -> tuple[Layout, list[Value]]:
    """Rows without a time, such as units and totals, are passed over, unless they hold a stage."""
    timed = [n for n, time in enumerate(times) if time is not None]
    for n, row in enumerate(layout.rows):
        text = row.cell(stage)
        worded = stage_named(text) not in (None, UNSCORED) or says_stage(text)
        coded = is_number(text) and (code_key(text) in codes or bool(timed and timed[0] < n < timed[-1]))
        if times[n] is None and (worded or coded or not timed):
            raise not_a_number(layout.path, row, column, "a time that sleepnet can read")
    return replace(layout, rows=[layout.rows[n] for n in timed]), [time for time in times if time is not None]


def _stated_origin(layout: Layout) -> Origin:
    begun = layout.begun
    reading = clock_seconds([begun]) if begun and begun.seconds < DAY else None
    return reading[1] if reading else Origin()


def _origin_of_onsets(layout: Layout, columns: TimeColumns, onsets: list[float], staged: bool) -> Origin:
    """Clock times beside onsets tell when onset 0 was, provided that the two agree."""
    if columns.clock is None:
        return Origin()
    every = zip(stamps_in(layout, columns.clock, columns.date), onsets, strict=True)
    known = sorted(
        ((onset, stamp) for stamp, onset in every if stamp and (stamp.days or not staged)), key=itemgetter(0)
    )
    reading = clock_seconds([stamp for _, stamp in known], layout.begun) if known else None
    if reading is None or max(map(abs, onsets)) > MAX_DAYS * DAY:
        return Origin()
    seconds, origin = reading
    zeros = [second - onset for second, (onset, _) in zip(seconds, known, strict=True)]
    spread = max(zeros) - min(zeros)
    to_the_minute = all(stamp.seconds % 60 == 0 for _, stamp in known)
    if spread <= 1 and not (to_the_minute and staged and len(known) < 3):
        return origin.moved(zeros[0])
    if to_the_minute and spread < 60:
        return origin.moved(max(zeros), precision=60)
    if not staged:
        warn(f"The clock times in {layout.path} disagree with its onsets. The onsets are used.")
    return Origin()


def _by_clock(layout: Layout, stamps: list[Stamp]) -> tuple[list[float], Origin]:
    first = stamps[0]
    if first.days[:1] == (date(1970, 1, 1),) or any(stamp.seconds > DAY and not stamp.days for stamp in stamps):
        # Time elapsed, as MNE writes it when there is no date, or with hours beyond 24.
        days = [(day - date(1970, 1, 1)).days if (day := [*stamp.days, None][0]) else 0 for stamp in stamps]
        if stamps[0].days or first.seconds < HOUR:
            return [day * DAY + stamp.seconds for day, stamp in zip(days, stamps, strict=True)], Origin()
    hours = [int(stamp.seconds // HOUR) for stamp in stamps]
    if (12, 1) in pairwise(hours) and set(hours) <= set(range(1, 13)):
        raise InputError(f"{layout.path} has times on a 12-hour clock without AM or PM. Add those, or use 24 hours.")
    reading = clock_seconds(stamps, layout.begun)
    if reading is None:
        raise InputError(f"{layout.path} has dates with the day first and with the month first. Write them one way.")
    seconds, origin = reading
    minutes = Counter(seconds)
    if all(second % 60 == 0 for second in seconds) and 2 * sum(n == 2 for n in minutes.values()) > len(minutes) > 1:
        # A spreadsheet has dropped the seconds, which leaves two epochs in each minute.
        late = [minutes[0.0] == 1, *(one == following for one, following in pairwise(seconds))]
        warn(f"The times in {layout.path} have no seconds, so the scoring may be up to 30 s early.")
        seconds = [second + EPOCH_SECONDS * half for second, half in zip(seconds, late, strict=True)]
        return [second - seconds[0] for second in seconds], origin.moved(seconds[0], precision=EPOCH_SECONDS)
    return _without_clock_change(layout, stamps, seconds, origin), origin


def _without_clock_change(layout: Layout, stamps: list[Stamp], seconds: list[float], origin: Origin) -> list[float]:
    """The recording's samples run on when summer time begins or ends; a scoring's clock may not."""
    steps = [following - one for one, following in pairwise(seconds)]
    shifts = [0.0]
    for n, step in enumerate(steps):
        at_change = min(abs(stamps[n + 1].seconds - hour * HOUR - 15) for hour in (1, 2, 3)) <= 15
        shift = 0.0
        if at_change and 0 < step + HOUR <= EPOCH_SECONDS:
            shift = HOUR
        elif at_change and 0 < step - HOUR <= EPOCH_SECONDS and steps[n - 1] <= EPOCH_SECONDS:
            days = [start + timedelta(seconds=seconds[n + 1]) for start in origin.dates]
            shift = -HOUR * any(day.weekday() == 6 and day.month in (3, 4, 9, 10) for day in days)
            if not days:
                warn(f"{layout.path} skips an hour at line {layout.rows[n + 1].line}. If summer time began, add dates.")
        if shift:
            warn(f"The clock in {layout.path} changes by an hour at line {layout.rows[n + 1].line}; time runs on.")
        shifts.append(shift)
    return [second + shift for second, shift in zip(seconds, accumulate(shifts), strict=True)]


def _by_count(
    layout: Layout, columns: TimeColumns, stage: int, codes: Codes
) -> tuple[Layout, list[float], list[float | None]]:
    durations: list[float | None]
    if columns.epoch is None and columns.duration is not None:
        layout, lengths = _timed_rows(layout, columns.duration, seconds_in(layout, columns.duration), stage, codes)
        return layout, [0.0, *accumulate(lengths[:-1])], list(lengths)
    if columns.epoch is None and columns.end is not None and not any(map(parse_stamp, layout.cells(columns.end))):
        layout, ends = _timed_rows(layout, columns.end, seconds_in(layout, columns.end), stage, codes)
        return layout, [0.0, *ends[:-1]], [end - onset for onset, end in pairwise([0.0, *ends])]
    if columns.epoch is None:
        _check_a_row_an_epoch(layout, stage)
        return layout, [layout.epoch * n for n in range(len(layout.rows))], [layout.epoch] * len(layout.rows)
    layout, numbers = _timed_rows(layout, columns.epoch, parse_numbers(layout.cells(columns.epoch)), stage, codes)
    durations = [None] * len(numbers) if columns.duration is None else seconds_in(layout, columns.duration)
    pairs = zip(pairwise(numbers), durations, strict=False)
    lengths = [duration / (following - one) for (one, following), duration in pairs if duration and following > one]
    length = Counter(lengths).most_common(1)[0][0] if lengths else layout.epoch
    each_epoch = 2 * sum(following - one == 1 for one, following in pairwise(numbers)) >= len(numbers) - 1
    first = min(min(numbers), 1)  # epochs are numbered from 1, unless there is a 0
    if columns.duration is None and each_epoch and _repeats(layout.cells(stage)):
        durations = [length] * len(numbers)
    elif columns.duration is None and columns.last_epoch is not None:
        lasts = parse_numbers(layout.cells(columns.last_epoch))
        included = 2 * sum(last == following for last, following in zip(lasts, numbers[1:], strict=False)) < len(lasts)
        spans = zip(numbers, lasts, strict=True)
        durations = [None if last is None else (last - number + included) * length for number, last in spans]
    return layout, [(number - first) * length for number in numbers], durations


def _check_a_row_an_epoch(layout: Layout, stage: int) -> None:
    """Counting rows would shift or shrink a night whose times stand in a column that was not understood."""
    bouts = len(layout.rows) > 10 and not _repeats(layout.cells(stage))
    for column in set(range(len(layout.names))) - {stage}:
        cells = layout.cells(column)
        numbers = [number for number in parse_numbers(cells) if number is not None]
        steps = [following - one for one, following in pairwise(numbers)]
        uneven = len(steps) > 2 and min(steps) > 0 and max(steps) > 1.5 * min(steps)
        clock = 2 * sum(re.search(r"\d:\d\d", cell) is not None for cell in set(cells)) > len(cells)
        if clock or (2 * len(numbers) > len(cells) and (uneven or bouts)):
            raise InputError(
                f"{layout.path} seems to keep its times in column {layout.title(column)}, in a form that sleepnet "
                "cannot read. Give a column 'onset' or 'duration' in seconds, or 'time' such as 2024-02-03 23:57:00."
            )


def _repeats(stages: list[str]) -> bool:
    return any(one == following for one, following in pairwise(stages))


def _durations(layout: Layout, columns: TimeColumns, stage: int, onsets: list[float]) -> list[float | None]:
    if columns.duration is not None:
        durations = seconds_in(layout, columns.duration)
        for row, duration in zip(layout.rows, durations, strict=True):
            is_stage = stage_named(row.cell(stage)) or is_number(row.cell(stage))
            if duration is None and is_stage and row.cell(columns.duration).lower() not in MISSING:
                raise not_a_number(layout.path, row, columns.duration, "a duration")
        return durations
    lengths: list[float | None] = [None] * len(onsets)
    if columns.end is not None and columns.onset is not None:
        ends = seconds_in(layout, columns.end)
        lengths = [None if end is None else end - onset for onset, end in zip(onsets, ends, strict=True)]
    elif columns.end is not None and columns.clock is not None:
        pairs = zip(stamps_in(layout, columns.clock, None), stamps_in(layout, columns.end, None), strict=True)
        lengths = [
            (end.seconds - end.zone - one.seconds + one.zone) % DAY if one and end else None for one, end in pairs
        ]
    if 2 * sum((length or 0) > 0 for length in lengths) > len(lengths):  # "offset" is not always an end
        return lengths
    return [layout.epoch_seconds if _repeats(layout.cells(stage)) else None] * len(onsets)
