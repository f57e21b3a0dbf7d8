"""Between a recording's seconds and the clock on the wall, which may change for summer time."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

from sleepnet.core.errors import InputError


def zone_named(name: str) -> ZoneInfo:
    """Find a time zone by its IANA name, in any letter case, or by its city alone.

    Examples
    --------
    >>> zone_named("amsterdam").key
    'Europe/Amsterdam'
    """
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        wanted = "/" + name.strip().lower().replace(" ", "_")
    found = [known for known in available_timezones() if f"/{known.lower()}".endswith(wanted)]
    if not found:
        raise InputError(f"There is no time zone '{name}'. Give a region and a city, such as Europe/Amsterdam.")
    return ZoneInfo(min(sorted(found), key=len))


def clock_time(start: datetime, seconds: float, timezone: str = "") -> datetime:
    """Give the time that the clock shows ``seconds`` after ``start``.

    Parameters
    ----------
    start : datetime
        Local time. In the hour that occurs twice, ``fold=1`` marks the second.
    seconds : float
    timezone : str
        An IANA name. Without one, the clock never changes.

    Returns
    -------
    datetime
        Local time; with its zone, if one was given.

    Examples
    --------
    >>> clock_time(datetime(2024, 10, 27, 1), 7200, "Europe/Amsterdam").isoformat()
    '2024-10-27T02:00:00+01:00'
    """
    if not timezone:
        return start + timedelta(seconds=seconds)
    return (_in_utc(start, timezone) + timedelta(seconds=seconds)).astimezone(zone_named(timezone))


def seconds_between(start: datetime, end: datetime, timezone: str = "") -> float:
    """Count the seconds that pass between two local times. This is the reverse of `clock_time`.

    Examples
    --------
    >>> seconds_between(datetime(2024, 10, 27), datetime(2024, 10, 28), "Europe/Amsterdam") / 3600
    25.0
    """
    if not timezone:
        return (end.replace(tzinfo=None) - start.replace(tzinfo=None)).total_seconds()
    return (_in_utc(end, timezone) - _in_utc(start, timezone)).total_seconds()


def _in_utc(moment: datetime, timezone: str) -> datetime:
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone_named(timezone))).astimezone(UTC)
