"""How long a row lasts in a list that does not say: 30 s, unless the runs of stages and a known span show otherwise."""

import math
from dataclasses import replace
from itertools import groupby, pairwise

from sleepnet.errors import warn
from sleepnet.io.clock import DAY
from sleepnet.io.scorings.listing import Listing, Mark
from sleepnet.io.scorings.reading import option
from sleepnet.stages import EPOCH_SECONDS, UNSCORED

_USUAL_LENGTHS = (1, 2, 4, 5, 10, 15, 20, 30, 60)
_LONG_RUN = 60  # rows; the median run of a real night is under 20 epochs


def with_row_length(listing: Listing, recorded: float | None) -> Listing:
    """``recorded`` is the recording's length in seconds, if there is one."""
    if not listing.assumes_epochs:
        return listing
    if listing.told.epoch_seconds is not None:
        return _rescaled(listing, listing.told.epoch_seconds)
    rows = _rows(listing)
    if listing.stated_span is not None:
        origin, seconds = listing.stated_span
        length = next((one for one in _USUAL_LENGTHS if _fits(rows * one, seconds)), None)
        if length is not None:
            origin = origin if listing.origin.time_of_day is None else listing.origin
            return replace(_rescaled(listing, length), origin=origin, from_first_sample=True)
    if recorded is not None and rows * EPOCH_SECONDS < 1.5 * recorded:
        return listing
    runs = _inner_runs(listing)
    common = math.gcd(*runs)
    if recorded is not None:
        per_epoch = round(rows * EPOCH_SECONDS / max(recorded, 1))
        if per_epoch > 2 and _fits(rows * EPOCH_SECONDS / per_epoch, recorded):
            in_step = len(runs) > 1 and common % per_epoch == 0
            if in_step or (per_epoch == EPOCH_SECONDS and sorted(runs or [0])[len(runs) // 2] >= 20):
                return _rescaled(listing, EPOCH_SECONDS / per_epoch)
        if rows > recorded + 2 * EPOCH_SECONDS or common != EPOCH_SECONDS:
            return listing  # its length will be refused
    return _by_runs(listing, runs, common)


def _by_runs(listing: Listing, runs: list[int], common: int) -> Listing:
    """With nothing to measure against, only a list that would last for days is reread."""
    seconds = _rows(listing) * EPOCH_SECONDS
    as_epochs = f"as epochs of 30 s it lasts {seconds / 3600:,.1f} h"
    if common == EPOCH_SECONDS and len(runs) >= 8 and len(set(runs)) >= 4 and seconds > DAY:
        warn(
            f"{listing.path} changes stage only at multiples of 30 rows, so it is read as one stage per second; "
            f"{as_epochs}. If those are epochs after all, say so with {option('epoch_seconds', 30)}."
        )
        return _rescaled(listing, 1.0)
    varied = len({mark.text for mark in listing.marks} - {UNSCORED}) > 2 and len(runs) > 2
    beyond_chance = len(set(runs)) >= (4 if len(runs) >= 20 else 8)
    in_step = (common >= 3 and beyond_chance) or (common % 30 == 0 and seconds > DAY)
    if varied and (in_step or (seconds > DAY and sorted(runs)[len(runs) // 2] >= _LONG_RUN)):
        length = EPOCH_SECONDS / common if in_step and common % 30 else 1
        sign = f"changes stage only at multiples of {common} rows" if in_step else "keeps each stage for very many rows"
        warn(
            f"{listing.path} {sign}, as if it had a row per {'second' if length == 1 else f'{length:g} s'}; "
            f"{as_epochs}. Say how long a row lasts with {option('epoch_seconds', f'{length:g}')}."
        )
    return listing


def _rows(listing: Listing) -> int:
    last = listing.marks[-1]
    return round((last.onset + (last.duration or EPOCH_SECONDS)) / EPOCH_SECONDS)


def _fits(listed: float, seconds: float) -> bool:
    return abs(listed - seconds) <= max(min(2 * EPOCH_SECONDS, 0.1 * seconds), 0.01 * seconds)


def _inner_runs(listing: Listing) -> list[int]:
    """In rows. The first and the last may be cut short."""
    changes = [next(marks).onset for _, marks in groupby(listing.marks, key=lambda mark: mark.text)][1:]
    return [round((following - one) / EPOCH_SECONDS) for one, following in pairwise(changes)]


def _rescaled(listing: Listing, length: float) -> Listing:
    factor = length / EPOCH_SECONDS
    marks: list[Mark] = []
    for mark in listing.marks:
        onset, duration = mark.onset * factor, mark.duration and mark.duration * factor
        last = marks[-1] if marks and factor < 1 else None
        if last and duration and last.text == mark.text and abs(last.onset + (last.duration or 0) - onset) < 1e-6:
            marks[-1] = last._replace(duration=onset + duration - last.onset)
        else:
            marks.append(mark._replace(onset=onset, duration=duration))
    return replace(listing, marks=marks, assumes_epochs=False)
