"""Tables that tell the time twice, by the clock and by a number. They must agree, or one must explain the other."""

import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median

from sleepnet.errors import InputError
from sleepnet.io.clock import DAY
from sleepnet.io.recording import Span
from sleepnet.io.scorings.layout import Layout
from sleepnet.io.scorings.time_columns import TimeColumns, seconds_in
from sleepnet.io.tables.reading import parse_numbers
from sleepnet.io.tables.text import plain_words
from sleepnet.stages import EPOCH_SECONDS


def seconds_per_unit(numbers: Sequence[float], clock: Sequence[float]) -> float | None:
    """How many seconds of the clock one step of the numbers usually takes; None if either stands still."""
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
    """Seconds in a duration of 1. The steps between the rows show if it counts milliseconds, epochs or minutes."""
    steps = zip(durations, onsets, onsets[1:], strict=False)
    pairs = [(duration, following - onset) for duration, onset, following in steps if duration]
    varied = len({duration for duration, _ in pairs}) > 2  # else they may be single epochs, picked at even steps
    for unit in (0.001, EPOCH_SECONDS, 60.0) if varied else (0.001,):
        if sum(abs(duration * unit - step) < 1 < step for duration, step in pairs) > max(2, 0.8 * len(pairs)):
            return unit
    return 1.0


def pauses_between(counted: Sequence[float], clock: Sequence[float], slack: float) -> list[Span] | None:
    """Where the clock runs on while the count stands still; None if they differ in any other way."""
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
