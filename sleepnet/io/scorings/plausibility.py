"""One check after every reader: could this be a scoring of real sleep, and of this recording?"""

from itertools import groupby, pairwise
from statistics import median

from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.io.clock import DAY, HOUR
from sleepnet.io.recording import MAX_DAYS
from sleepnet.io.scorings.listing import Listing, option
from sleepnet.io.scorings.words import CODES_OPTION, COLUMN_OPTION

_NAME_THE_UNIT = "Give its column of times a name that says what they count: 'epoch', 'onset (min)' or 'onset (ms)'."
_MOSTLY_UNSCORED = 0.9
_SHORTEST_JUDGED = HOUR


class Implausible(InputError):
    """The file could be read, but what it gives cannot be a scoring."""


def check_plausible(listing: Listing, recorded: float | None = None, name: str = "") -> None:
    """Refuse or warn, with the cause and what settles it. ``recorded`` is the length of the recording ``name``.

    Epochs that a file does not list are no fault: a scorer may pick a few from many days.
    """
    marks = listing.marks
    span = max(mark.onset + (mark.duration or EPOCH_SECONDS) for mark in marks) - marks[0].onset
    if span > MAX_DAYS * DAY:
        raise Implausible(
            f"{listing.path} would last {span / DAY:,.0f} days, beyond the limit of {MAX_DAYS} days. If a row is not "
            f"an epoch of 30 s, say how long it lasts with {option('epoch_seconds', 1)}."
        )
    if listing.scheme is not None or listing.model_columns is not None:
        return  # sleepnet's own
    if len(marks) >= 10 and listing.epoch is None and not listing.has_durations and is_chart(listing):
        raise Implausible(
            f"{listing.path} gives most of its times twice, as a chart's data does. "
            "Export the scoring itself, with a row for each epoch or for each change of stage."
        )
    _check_unscored(listing, span)
    if not listing.counted:
        _check_runs(listing, span)
    if recorded and not listing.counted:
        _check_span(listing, span, recorded, name)


def is_chart(listing: Listing) -> bool:
    """Whether a table is a chart's data, which gives each time twice to draw a line in steps."""
    twice = sum(one.onset == following.onset for one, following in pairwise(listing.marks))
    return twice > 0.3 * len(listing.marks)


def _check_unscored(listing: Listing, span: float) -> None:
    unscored = sum(mark.duration or EPOCH_SECONDS for mark in listing.marks if mark.text == UNSCORED)
    scored = sum(mark.duration or EPOCH_SECONDS for mark in listing.marks if mark.text != UNSCORED)
    if unscored < max(_SHORTEST_JUDGED, _MOSTLY_UNSCORED * span):
        return
    message = (
        f"{listing.path} spans {span / HOUR:,.1f} h, and gives a stage to only {scored / EPOCH_SECONDS:,.0f} of its "
        f"{span / EPOCH_SECONDS:,.0f} epochs. Check that it is the scoring and not a chart's data, that the stages "
        f"are in the column that was read ({COLUMN_OPTION}), and what {CODES_OPTION} calls unscored."
    )
    if span > DAY and scored < 0.002 * span and not listing.has_durations:
        raise Implausible(message)
    warn(message)


def _check_runs(listing: Listing, span: float) -> None:
    """Check that runs of a stage are not all too short or too long, as when times were read in a wrong unit."""
    changes = [next(marks).onset for _, marks in groupby(listing.marks, key=lambda mark: mark.text)]
    runs = [following - one for one, following in pairwise(changes) if following > one]
    covered = sum(mark.duration or 0 for mark in listing.marks) > span / 2
    if len(runs) < 4 or not covered:
        return
    typical = median(runs)
    if typical < EPOCH_SECONDS and min(runs) < 15 and not listing.clocked and listing.epoch is None:
        message = (
            f"{listing.path} changes stage about every {typical:g} s, which is less than an epoch. {_NAME_THE_UNIT}"
        )
        if not listing.has_durations or typical < 4:
            raise Implausible(message)
        warn(message)
    stages = {mark.text for mark in listing.marks} - {UNSCORED}
    if span > 2 * DAY and ((typical > HOUR and len(stages) > 3) or typical >= DAY):
        message = (
            f"{listing.path} spans {span / DAY:.1f} days, and keeps a stage for about {typical / HOUR:.1f} h at a "
            f"time, which real sleep does not. {_NAME_THE_UNIT}"
        )
        if typical > 12 * HOUR:
            raise Implausible(message)
        warn(message)


def _check_span(listing: Listing, span: float, recorded: float, name: str) -> None:
    lasts = f"{listing.path} spans {span / HOUR:,.2f} h, and {name} lasts {recorded / HOUR:,.2f} h"
    last = listing.marks[-1].onset
    off_grid = any(round(one.onset - listing.marks[0].onset) % 10 for one in listing.marks)
    if not listing.clocked and listing.epoch is None and not listing.has_durations and off_grid:
        for unit, seconds in (("epochs", EPOCH_SECONDS), ("minutes", 60.0)):
            if 0.6 * recorded < last * seconds < 1.02 * recorded + EPOCH_SECONDS:
                raise Implausible(f"{lasts}. Its times would fit if they counted {unit}. {_NAME_THE_UNIT}")
    if listing.origin.time_of_day is not None and span > 2 * DAY and span > 10 * recorded:
        warn(f"{lasts}. Check its dates, and that it is the scoring of this recording.")
