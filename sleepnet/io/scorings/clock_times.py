"""A table's clock times as seconds: across midnights and summer time, and after a spreadsheet dropped the seconds."""

from collections import Counter
from datetime import date, timedelta
from itertools import accumulate, pairwise

from sleepnet.errors import InputError, warn
from sleepnet.io.clock import DAY, HOUR, Origin, Stamp, clock_seconds
from sleepnet.io.scorings.layout import Layout
from sleepnet.stages import EPOCH_SECONDS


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
    """The recording's samples run on when summer time begins or ends; a scoring's clock may not."""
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
            shift = -HOUR * any(day.weekday() == 6 and day.month in (3, 4, 9, 10) for day in days)
            if not days:
                warn(f"{layout.path} skips an hour at line {layout.rows[n + 1].line}. If summer time began, add dates.")
        if shift:
            warn(f"The clock in {layout.path} changes by an hour at line {layout.rows[n + 1].line}; time runs on.")
        shifts.append(shift)
    return [second + shift for second, shift in zip(seconds, accumulate(shifts), strict=True)]
