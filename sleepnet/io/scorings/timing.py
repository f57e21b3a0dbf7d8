"""When each row of a scoring table begins, and how long it lasts."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Literal, NamedTuple, TypeVar

from sleepnet.errors import InputError, warn
from sleepnet.io.clock import DAY, HOUR, Origin, clock_seconds, parse_stamp
from sleepnet.io.recording import MAX_DAYS, Span
from sleepnet.io.scorings.clock_times import by_clock
from sleepnet.io.scorings.layout import Layout
from sleepnet.io.scorings.second_times import agree, check_against_clock, duration_unit
from sleepnet.io.scorings.time_columns import TimeColumns, seconds_in, stamps_in, time_columns
from sleepnet.io.scorings.words import Codes, code_key, is_number, says_stage, stage_named
from sleepnet.io.tables.reading import MISSING, not_a_number, parse_numbers
from sleepnet.io.tables.text import plain_words
from sleepnet.stages import UNSCORED

Value = TypeVar("Value")


class Timing(NamedTuple):
    """The fields after ``origin`` are those of `Listing`."""

    layout: Layout  # with only the rows that have a time
    onsets: list[float]
    durations: list[float | None]
    origin: Origin
    counted: bool = False
    clocked: bool = False
    assumes_epochs: bool = False
    times: Literal["start", "end"] | None = "start"
    pauses: Sequence[Span] = ()


def timing_of(layout: Layout, stage: int, codes: Codes, *, staged: bool = False) -> Timing:
    """Onsets in seconds come first, then clock times, then epoch numbers, then the order of the rows.

    ``staged`` is for sleepnet's own files, whose clock times a spreadsheet may have mangled without harm.
    """
    columns = time_columns(layout, stage)
    if columns.onset is not None:
        timed, onsets = _timed_rows(layout, columns.onset, seconds_in(layout, columns.onset), stage, codes)
        origin = _origin_of_onsets(timed, columns, onsets, staged)
        if origin is not None:
            durations = _durations(timed, columns, stage, onsets)
            return Timing(timed, onsets, durations, origin, times=_edge(timed, columns, columns.onset))
    if columns.clock is not None:
        stamps = stamps_in(layout, columns.clock, columns.date)
        layout, known = _timed_rows(layout, columns.clock, stamps, stage, codes)
        onsets, origin = by_clock(layout, known)
        pauses = check_against_clock(layout, columns, stage, onsets)
        times = _edge(layout, columns, columns.clock)
        columns = replace(columns, onset=None, end=None if columns.onset is not None or times == "end" else columns.end)
        durations = _durations(layout, columns, stage, onsets)
        clocked = origin.time_of_day is not None
        return Timing(layout, onsets, durations, origin, clocked=clocked, times=times, pauses=pauses)
    layout, onsets, durations = _by_count(layout, columns, stage, codes)
    assumed = (
        columns.duration is None and layout.epoch_seconds is None and (columns.end is None or columns.epoch is not None)
    )
    return Timing(layout, onsets, durations, _stated_origin(layout), counted=min(onsets) == 0, assumes_epochs=assumed)


def _edge(layout: Layout, columns: TimeColumns, column: int) -> Literal["start", "end"] | None:
    """Whether a column gives the starts of the stages or their ends; None if nothing in the file says."""
    if column == columns.end:
        return "end"
    if columns.end is not None or re.search("onset|start|begin|debut|from|van|von", plain_words(layout.names[column])):
        return "start"
    return "end" if layout.states_ends else None


def _timed_rows(
    layout: Layout, column: int, times: Sequence[Value | None], stage: int, codes: Codes
) -> tuple[Layout, list[Value]]:
    """Rows without a time, such as units and totals, are passed over, unless they hold a stage."""
    timed = [n for n, time in enumerate(times) if time is not None]
    if len(timed) == len(times):
        return layout, [time for time in times if time is not None]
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


def _origin_of_onsets(layout: Layout, columns: TimeColumns, onsets: list[float], staged: bool) -> Origin | None:
    """Clock times beside onsets tell when onset 0 was, provided that the two agree. None if they do not."""
    if columns.clock is None:
        return Origin()
    every = zip(stamps_in(layout, columns.clock, columns.date), onsets, strict=True)
    known = sorted(
        ((onset, stamp) for stamp, onset in every if stamp and (stamp.days or not staged)), key=itemgetter(0)
    )
    reading = clock_seconds([stamp for _, stamp in known], layout.begun) if known else None
    if reading is None:
        return Origin()
    if max(map(abs, onsets)) > MAX_DAYS * DAY:
        return Origin() if staged else None
    seconds, origin = reading
    zeros = [second - onset for second, (onset, _) in zip(seconds, known, strict=True)]
    spread = max(zeros) - min(zeros)
    to_the_minute = all(stamp.seconds % 60 == 0 for _, stamp in known)
    if spread <= 1 and not (to_the_minute and staged and len(known) < 3):
        return origin.moved(zeros[0])
    if to_the_minute and spread < 60:
        return origin.moved(max(zeros), precision=60)
    if staged or not any(seconds):  # one time in every row is when the night began, or when it was scored
        return Origin()
    counted, slack = [onset for onset, _ in known], 60 if to_the_minute else 2
    if agree(counted, seconds, slack):
        return origin.moved(zeros[0], precision=60 if to_the_minute else 1)
    if agree(counted, seconds, slack, period=12 * HOUR):
        return Origin()  # AM and PM are missing
    changed = [n for n in range(1, len(known)) if abs(zeros[n] - zeros[n - 1]) > slack]
    if (
        len(changed) == 1
        and agree(counted, seconds, slack, period=HOUR)
        and HOUR <= known[changed[0]][1].seconds < 4 * HOUR
    ):
        warn(f"The clock in {layout.path} changes by an hour, as for summer time. Its onsets are used.")
        return origin.moved(zeros[0])
    return None


def _by_count(
    layout: Layout, columns: TimeColumns, stage: int, codes: Codes
) -> tuple[Layout, list[float], list[float | None]]:
    durations: list[float | None]
    if columns.epoch is None and columns.duration is not None:
        layout, lengths = _timed_rows(layout, columns.duration, seconds_in(layout, columns.duration), stage, codes)
        if columns.end is not None and None not in (stops := seconds_in(layout, columns.end)) and all(stops):
            return layout, [(stop or 0) - length for stop, length in zip(stops, lengths, strict=True)], list(lengths)
        return layout, [0.0, *accumulate(lengths[:-1])], list(lengths)
    if columns.epoch is None and columns.end is not None and not any(map(parse_stamp, layout.cells(columns.end))):
        layout, ends = _timed_rows(layout, columns.end, seconds_in(layout, columns.end), stage, codes)
        steps = Counter(following - one for one, following in pairwise(ends))
        step, count = steps.most_common(1)[0] if steps else (0.0, 0)
        if _repeats(layout.cells(stage)) and count >= 0.75 * steps.total():  # a row for each epoch, from any time
            return layout, [end - step for end in ends], [step] * len(ends)
        return layout, [0.0, *ends[:-1]], [end - onset for onset, end in pairwise([0.0, *ends])]
    if columns.epoch is None and columns.last_epoch is not None:
        layout, ends = _timed_rows(
            layout, columns.last_epoch, parse_numbers(layout.cells(columns.last_epoch)), stage, codes
        )
        edges = [number * layout.epoch for number in (min(ends[0] - 1, 0), *ends)]
        return layout, [edge - edges[0] for edge in edges[:-1]], [end - onset for onset, end in pairwise(edges)]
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
            unread = duration is None and row.cell(columns.duration).lower() not in MISSING
            if unread and (stage_named(row.cell(stage)) or is_number(row.cell(stage))):
                raise not_a_number(layout.path, row, columns.duration, "a duration")
        unit = duration_unit(durations, onsets)
        return [duration and duration * unit for duration in durations]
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
