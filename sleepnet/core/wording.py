"""Counts, durations and moments, as warnings and tables spell them."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta

ABSENT = "–"
DO_NOT_TRUST = "Do not trust"  # how the text of a severe finding begins

Clock = datetime | time | None  # at the start of a recording; only a time of day if the date is anonymised


def counted(count: int, noun: str) -> str:
    """Spell a count with its noun, such as ``1,200 epochs``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], joint: str = "and", most: int = 12) -> str:
    """Join names, as in ``N1, N2 and REM``. A long list ends in how many more there are."""
    shown = [*names[:most], f"{len(names) - most} more"] if len(names) > most else list(names)
    return f" {joint} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def duration_text(minutes: float | None) -> str:
    if minutes is None:
        return ABSENT
    if minutes < 59.95:
        return f"{round(minutes, 1):g} min"
    hours, rest = divmod(int(minutes + 0.5), 60)
    return f"{hours} h {rest:02d} min"


def percent_text(percent: float | None) -> str:
    if percent is None:
        return ABSENT
    return "< 1%" if 0 < percent < 0.5 else f"{percent:.0f}%"


def on_the_clock(start: datetime | time, seconds: float) -> tuple[str, time]:
    """Give the date (or the day of the recording, if there is none) and the time, ``seconds`` after the start."""
    first = start if isinstance(start, datetime) else datetime.combine(date(2000, 1, 1), start)
    passed = timedelta(seconds=seconds)
    moment = (first.astimezone(UTC) + passed).astimezone(first.tzinfo) if first.tzinfo else first + passed
    day = f"{moment.day} {moment:%b}" if first is start else f"day {(moment.date() - first.date()).days + 1}"
    return day, moment.time()


def moment_text(start: Clock, onset: float) -> str:
    """Spell a moment as clock time, or else as the time since the recording began."""
    if start is None:
        minutes, seconds = divmod(int(abs(onset)), 60)
        return f"{'−' * (onset < 0)}{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"
    return "{} {:%H:%M:%S}".format(*on_the_clock(start, onset))
