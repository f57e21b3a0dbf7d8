"""When each row of a scoring table begins, and how long it lasts."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import accumulate, pairwise
from operator import itemgetter
from statistics import median
from typing import Literal, NamedTuple, TypeVar

from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.io.clock import DAY, HOUR, Origin, Stamp, clock_seconds, parse_stamp
from sleepnet.io.recording import MAX_DAYS, Span
from sleepnet.io.scorings.layout import Layout, role_of
from sleepnet.io.scorings.time_columns import TimeColumns, seconds_in, stamps_in, time_columns
from sleepnet.io.scorings.words import Codes, code_key, is_number, says_stage, stage_named
from sleepnet.io.tables.reading import MISSING, not_a_number, parse_number, parse_numbers
from sleepnet.io.tables.text import plain_words

Value = TypeVar("Value")


def seconds_per_unit(numbers: Sequence[float], clock: Sequence[float]) -> float | None:
    """Find the usual seconds of the clock in one step of the numbers; None if either stands still."""
    steps = zip(numbers, numbers[1:], clock, clock[1:], strict=False)
    ratios = [(later - time) / (following - one) for one, following, time, later in steps if following > one]
    return (median(ratios) or None) if ratios else None


def agree(counted: Sequence[float], clock: Sequence[float], slack: float, period: float = DAY) -> bool:
    """Whether they keep one distance. A clock without dates cannot show whole days."""
    apart = [
        (time - clock[0] - count + counted[0] + period / 2) % period for count, time in zip(counted, clock, strict=True)
    ]
    return max(apart) - min(apart) <= slack


def duration_unit(durations: Sequence[float | None], onsets: Sequence[float]) -> float:
    """Find the seconds in a duration of 1, from the steps between rows: it may count ms, epochs or minutes."""
    steps = zip(durations, onsets, onsets[1:], strict=False)
    pairs = [(duration, following - onset) for duration, onset, following in steps if duration]
    varied = len({duration for duration, _ in pairs}) > 2  # else they may be single epochs, picked at even steps
    for unit in (0.001, EPOCH_SECONDS, 60.0) if varied else (0.001,):
        if sum(abs(duration * unit - step) < 1 < step for duration, step in pairs) > max(2, 0.8 * len(pairs)):
            return unit
    return 1.0


def pauses_between(counted: Sequence[float], clock: Sequence[float], slack: float) -> list[Span] | None:
    """Find where the clock runs on while the count stands still; None if they differ in any other way."""
    pauses: list[Span] = []
    ahead = clock[0] - counted[0]
    for count, time in zip(counted, clock, strict=True):
        jump = time - count - ahead
        if jump < -slack:
            return None
        if jump > slack:
            pauses.append(Span(time - jump, jump))
            ahead += jump
    return pauses if len(pauses) <= max(1, len(counted) // 5) else None


def check_against_clock(layout: Layout, columns: TimeColumns, stage: int, clock: Sequence[float]) -> list[Span]:
    """Compare a table's onsets or epoch numbers with its clock, which shows their unit. Return the pauses, if any."""
    column = columns.epoch if columns.onset is None else columns.onset
    name = plain_words(layout.names[column]) if column is not None else ""
    if column is None or columns.clock is None or (columns.onset is None and not re.search("epo[cq]", name)):
        return []  # a column such as "no" may only count the rows
    values = parse_numbers(layout.cells(column)) if columns.onset is None else seconds_in(layout, column)
    rows = sorted(
        (time, value, row) for time, value, row in zip(clock, values, layout.rows, strict=True) if value is not None
    )
    times, numbers = [row[0] for row in rows], [row[1] for row in rows]
    stages = [row.cell(stage) for *_, row in rows]
    consecutive = all(following - one == 1 for one, following in pairwise(numbers))
    if len(set(numbers)) < 2 or (consecutive and all(one != following for one, following in pairwise(stages))):
        return []  # it numbers the changes of stage
    whole = (times[-1] - times[0]) / (numbers[-1] - numbers[0] or 1)
    coarse = 60.0 if all(time % 60 == 0 for time in times) else 2.0
    units = [EPOCH_SECONDS, float(f"{seconds_per_unit(numbers, times) or 0:.3g}"), whole]
    units = [unit for unit in ([1.0] if columns.onset is not None else []) + units if unit > 0]
    for explain_by_pauses in (False, True):
        for unit in units[: -1 if explain_by_pauses else None]:
            counted, slack = [number * unit for number in numbers], max(coarse, min(unit, 60.0))
            if agree(counted, times, slack) and not (1.001 < max(unit, 1 / unit) < 1.5 and columns.onset is not None):
                return []
            if explain_by_pauses and (pauses := pauses_between(counted, times, slack)):
                return pauses
    apart = [
        abs(time - times[0] - (number - numbers[0]) * units[0]) for time, number in zip(times, numbers, strict=True)
    ]
    line = next(row.line for (*_, row), distance in zip(rows, apart, strict=True) if distance >= min(max(apart), 31))
    raise InputError(
        f"{layout.path} tells the time in two columns, {layout.title(column)} and {layout.title(columns.clock)}, and "
        f"they disagree at line {line}, and by up to {max(apart):,.0f} s. Correct or remove the one that is wrong."
    )


def by_clock(layout: Layout, stamps: list[Stamp]) -> tuple[list[float], Origin]:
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
    each_minute = 2 * sum(second + 60 in minutes for second in minutes) >= len(minutes)
    if (
        each_minute
        and all(second % 60 == 0 for second in seconds)
        and 2 * sum(n == 2 for n in minutes.values()) > len(minutes) > 1
    ):
        # A spreadsheet has dropped the seconds, which leaves two epochs in each minute.
        late = [minutes[0.0] == 1, *(one == following for one, following in pairwise(seconds))]
        warn(f"The times in {layout.path} have no seconds, so the scoring may be up to 30 s early.")
        seconds = [second + EPOCH_SECONDS * half for second, half in zip(seconds, late, strict=True)]
        return [second - seconds[0] for second in seconds], origin.moved(seconds[0], precision=EPOCH_SECONDS)
    return _without_clock_change(layout, stamps, seconds, origin), origin


def _without_clock_change(layout: Layout, stamps: list[Stamp], seconds: list[float], origin: Origin) -> list[float]:
    """Take out the hour by which a scoring's clock jumps for summer time, since the recording runs on."""
    steps = [following - one for one, following in pairwise(seconds)]
    if origin.utc or all(abs(step) < HOUR / 2 for step in steps):
        return seconds
    shifts = [0.0]
    for n, step in enumerate(steps):
        at_change = min(abs(stamps[n + 1].seconds - hour * HOUR - 15) for hour in (1, 2, 3)) <= 15
        shift = 0.0
        if at_change and 0 < step + HOUR <= EPOCH_SECONDS:
            shift = HOUR
        elif at_change and 0 < step - HOUR <= EPOCH_SECONDS and steps[n - 1] <= EPOCH_SECONDS:
            days = [start + timedelta(seconds=seconds[n + 1]) for start in origin.dates]
            shift = -HOUR if any(day.weekday() == 6 and day.month in (3, 4, 9, 10) for day in days) else 0.0
            if not days:
                warn(f"{layout.path} skips an hour at line {layout.rows[n + 1].line}. If summer time began, add dates.")
        if shift:
            warn(f"The clock in {layout.path} changes by an hour at line {layout.rows[n + 1].line}; time runs on.")
        shifts.append(shift)
    return [second + shift for second, shift in zip(seconds, accumulate(shifts), strict=True)]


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
    """Find each row's time: by onsets in seconds, else by sample numbers, then clock times, epoch numbers or its order.

    ``staged`` is for sleepnet's own files, whose clock times a spreadsheet may have mangled without harm.
    """
    columns = time_columns(layout, stage)
    if columns.onset is None and (by_samples := _by_samples(layout, columns, stage, codes)):
        return by_samples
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


def _by_samples(layout: Layout, columns: TimeColumns, stage: int, codes: Codes) -> Timing | None:
    """Time a table by its sample numbers, from 0 or from 1. The rate is what makes the usual row one epoch long."""
    named = {
        column: role_of(re.sub("(?i)sample|smp", " ", layout.names[column])) for column in layout.columns("sample")
    }
    numeric = [column for column in named if 2 * sum(map(is_number, layout.cells(column))) > len(layout.rows)]
    first, last = (next((n for n in numeric if (named[n] == "end") == ends), None) for ends in (False, True))
    if first is None and last is None:
        return None
    column = last or 0 if first is None else first
    layout, samples = _timed_rows(layout, column, parse_numbers(layout.cells(column)), stage, codes)
    stops = [None] * len(samples) if last is None or first is None else parse_numbers(layout.cells(last))
    steps = Counter(following - one for one, following in pairwise(samples) if following > one)
    if not steps or max(steps) < 20 * layout.epoch:
        return None  # it counts rows, not a signal's samples
    rate = _sample_rate(layout, columns, stage, samples, steps)
    if rate is None:
        if columns.clock is not None:
            return None
        raise InputError(
            f"{layout.path} gives its times as sample numbers, and does not show the sampling rate. Add a column "
            "'onset' in seconds, or a line such as 'Sampling rate: 256' above the table."
        )
    if first is None:
        samples = [sample - layout.epoch * rate for sample in samples]
    inclusive = any(
        stop is not None and stop + 1 == following for stop, following in zip(stops, samples[1:], strict=False)
    )
    from_one = min(samples) >= 1 and (inclusive or samples[0] % rate == 1) and samples[0] % rate != 0
    onsets = [(sample - from_one) / rate for sample in samples]
    durations = [stop and (stop + inclusive - sample) / rate for sample, stop in zip(samples, stops, strict=True)]
    return Timing(layout, onsets, durations, Origin())


def _sample_rate(
    layout: Layout, columns: TimeColumns, stage: int, samples: list[float], steps: Counter[float]
) -> float | None:
    """Give the rate in Hz that is stated above the table, or that its epochs or durations show."""
    for key, value in layout.facts.items():
        if re.search(r"sampl\w* ?(rate|freq)|^(fs|sfreq)$", key) and (
            stated := parse_number(value.lower().rstrip(" hz"))
        ):
            return stated
    step, count = steps.most_common(1)[0]
    if 2 * count > steps.total() and _repeats(layout.cells(stage)):
        return step / layout.epoch
    if columns.epoch is not None or columns.duration is not None:
        if columns.duration is not None and "sampl" not in layout.names[columns.duration].lower():
            lengths = seconds_in(layout, columns.duration)
        else:
            numbers = parse_numbers(layout.cells(columns.epoch or 0))
            lengths = [((following or 0) - (one or 0)) * layout.epoch for one, following in pairwise(numbers)]
        pairs = zip(pairwise(samples), lengths, strict=False)
        rates = {round((following - one) / length, 3) for (one, following), length in pairs if length}
        if len(rates) == 1:
            return rates.pop()
    return None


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
    """Keep the rows that have a time. Raise if a row without one holds a stage, unlike a row of units or totals."""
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
    """Find when onset 0 was, from the clock times beside the onsets. None if the two disagree."""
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
    """Refuse to count rows as epochs if a column seems to hold times, since that would shift or shrink the night."""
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
