"""Placing a scoring on its recording: by clock time where both have one, else from the first sample."""

from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta

import numpy as np

from sleepnet.core.errors import InputError, warn
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.core.zones import seconds_between
from sleepnet.io.clock import DAY, HOUR, Origin
from sleepnet.io.recording import Recording, Span
from sleepnet.io.scorings.epoching import epochs_of, with_row_length, with_starts
from sleepnet.io.scorings.listing import Listing, option
from sleepnet.io.scorings.pauses import without_pauses
from sleepnet.io.scorings.plausibility import check_plausible

_LEAST_OVERLAP = 0.25  # of the shorter of the two
_GOOD_OVERLAP = 0.8
_COUNT_TOLERANCE = 0.1
_SAME_START = 1800.0  # seconds
_ZONES = [hours * HOUR for hours in (*range(-11, 15), -3.5, 3.5, 4.5, 5.5, 5.75, 6.5, 9.5, 10.5)]


@dataclass(frozen=True)
class Timeline:
    """What a scoring is placed on: a recording, or another scoring."""

    name: str
    origin: Origin
    segments: tuple[Span, ...]
    is_scoring: bool = False  # then its span says nothing of pauses or ends

    @classmethod
    def of(cls, recording: Recording) -> "Timeline":
        origin = Origin.of_header(recording.start, recording.start_time, recording.timezone)
        return cls(recording.name, origin, recording.segments)

    @property
    def span(self) -> Span:
        if not self.segments:
            return Span(0.0, 0.0)
        return Span(self.segments[0].onset, self.segments[-1].end - self.segments[0].onset)


def scored_span(listing: Listing) -> Span:
    """Give the span from the first stage to the end of the last. Unscored padding does not count."""
    marks = [mark for mark in listing.marks if mark.text != UNSCORED] or listing.marks
    return Span(marks[0].onset, max(mark.onset + (mark.duration or EPOCH_SECONDS) for mark in marks) - marks[0].onset)


def aligned(listing: Listing, timeline: Timeline, *, partial: bool = False) -> Hypnogram:
    """Cut a scoring into epochs, with onsets on the timeline. ``partial`` admits a short list of epochs."""
    listing = with_row_length(listing, timeline.span.end)
    by_clock = listing.origin.time_of_day is not None and timeline.origin.time_of_day is not None
    if by_clock:
        offset = _clock_offset(listing, timeline, partial)
    else:
        offset = 0.0
        if listing.counted:
            listing = _fitted_by_count(listing, timeline, partial)
        elif listing.origin.time_of_day is not None:
            warn(f"{timeline.name} has no start time, so {listing.path} is taken to start with it.")
    segments = [Span(span.onset - offset, span.duration) for span in timeline.segments]
    whole = Span(timeline.span.onset - offset, timeline.span.duration)
    if listing.times == "end" or not timeline.is_scoring:
        listing = with_starts(listing, whole, timeline.name)
    listing = without_pauses(listing, None if timeline.is_scoring else segments, timeline.name)
    check_plausible(listing, whole.duration, timeline.name)
    _check_overlap(listing, timeline, offset, by_clock)
    hypnogram = epochs_of(listing, segments)
    findings = [one if one.onset is None else replace(one, onset=one.onset + offset) for one in hypnogram.findings]
    hypnogram = replace(hypnogram, first_onset=round(hypnogram.first_onset + offset, 6), findings=tuple(findings))
    return on_clock(hypnogram, replace(timeline.origin, timezone=timeline.origin.timezone or listing.origin.timezone))


def on_clock(hypnogram: Hypnogram, origin: Origin) -> Hypnogram:
    """Give a hypnogram its start: the date and zone where they are known, and the time of day in any case."""
    start_time = origin.time_of_day if origin.precision <= 1 else None
    return replace(hypnogram, start=origin.start, start_time=start_time, timezone=origin.timezone)


def after_crop(listing: Listing, cropped: float, timeline: Timeline) -> Listing:
    """Move undated annotations onto a cropped Raw, if they count from before the crop, as MNE saves them."""
    if not cropped or (listing.origin.time_of_day is not None and timeline.origin.time_of_day is not None):
        return listing
    scored = scored_span(listing)
    moved, kept = _overlap(scored, -cropped, timeline), _overlap(scored, 0.0, timeline)
    if abs(moved - kept) < 1:
        warn(
            f"{timeline.name} was cropped by {cropped:g} s, and {listing.path} has no orig_time to say what its onsets "
            "count from. They are taken to count from before the crop, as MNE saves them."
        )
    elif kept > moved:
        return listing
    return replace(listing, marks=[mark._replace(onset=mark.onset - cropped) for mark in listing.marks])


def _overlap(scored: Span, offset: float, timeline: Timeline) -> float:
    return max(0.0, min(scored.end + offset, timeline.span.end) - max(scored.onset + offset, timeline.span.onset))


def _seconds(clock: time | None) -> float:
    return 0.0 if clock is None else clock.hour * 3600 + clock.minute * 60 + clock.second + clock.microsecond / 1e6


def _clock_offset(listing: Listing, timeline: Timeline, partial: bool) -> float:
    """Count the seconds from the timeline's origin to the scoring's."""
    ours, theirs, scored = listing.origin, timeline.origin, scored_span(listing)
    timezone = theirs.timezone or ours.timezone
    if ours.dates and theirs.dates:
        offsets = [seconds_between(other, one, timezone) for one in ours.dates for other in theirs.dates]
        offset = min(offsets, key=lambda offset: (-_overlap(scored, offset, timeline), abs(offset)))
        if not _overlap(scored, offset, timeline) and _one_is_placeholder(ours, theirs):
            warn(
                f"The dates of {listing.path} and {timeline.name} differ, and one is 1 January, as anonymisers "
                "write. They are aligned by time of day."
            )
            offset = _offset_by_time_of_day(listing, timeline, partial)
        elif listing.from_first_sample and abs(offset) > DAY / 2 and abs(ours.seconds_after(theirs)) < 1:
            warn(f"{listing.path} and {timeline.name} start at the same time on other dates, as after anonymising.")
            offset = 0.0
    else:
        offset = _offset_by_time_of_day(listing, timeline, partial)
    if ours.utc and not theirs.utc:
        offset += _time_zone(listing, timeline, offset)
    rounded = ours.time_of_day is not None and not ours.time_of_day.microsecond
    return 0.0 if rounded and abs(offset) < max(ours.precision, theirs.precision) else offset


def _time_zone(listing: Listing, timeline: Timeline, offset: float) -> float:
    """Find the seconds by which the recording's clock is ahead of UTC, if only one zone fits the scoring in it."""
    scored = scored_span(listing)
    shorter = min(scored.duration, timeline.span.duration)
    fitting = [zone for zone in _ZONES if _overlap(scored, offset + zone, timeline) > shorter - 2 * EPOCH_SECONDS > 0]
    fitting = [zone for zone in fitting if abs(offset + zone) <= 2 * EPOCH_SECONDS] or fitting
    if not fitting or 0 in fitting:
        if abs(offset) > _SAME_START:
            warn(f"The times in {listing.path} are in UTC, and are taken to be on the clock of {timeline.name}.")
        return 0.0
    if len(fitting) > 1:
        raise InputError(
            f"The times in {listing.path} are in UTC, and fit {timeline.name} in {len(fitting)} time zones. "
            "Give them on the recording's clock, or as onsets in seconds from its start."
        )
    warn(
        f"The times in {listing.path} are in UTC. "
        f"They fit {timeline.name} at UTC{fitting[0] / HOUR:+g}, and are moved to that."
    )
    return fitting[0]


def _one_is_placeholder(ours: Origin, theirs: Origin) -> bool:
    """Whether one date is an anonymiser's: 1 January, and over a year from the other."""
    one, other = ours.dates[0], theirs.dates[0]
    return (1, 1) in ((one.month, one.day), (other.month, other.day)) and abs((one - other).days) > 366


def _offset_by_time_of_day(listing: Listing, timeline: Timeline, partial: bool) -> float:
    scored = scored_span(listing)
    nearest = (_seconds(listing.origin.time_of_day) - _seconds(timeline.origin.time_of_day)) % DAY
    days = range(-int(scored.end // DAY) - 2, int(timeline.span.end // DAY) + 1)
    offsets = [nearest + DAY * day for day in days]
    if listing.origin.time_of_day == time() and not listing.origin.dates:
        offsets.append(0.0)  # times that begin at 00:00:00 may be time elapsed
    fits_nowhere = not any(_overlap(scored, offset, timeline) for offset in offsets)
    may_be_ends = listing.times == "end" or (listing.times is None and fits_nowhere)
    if may_be_ends and listing.origin.time_of_day == time(second=30) and not listing.origin.dates:
        offsets.append(EPOCH_SECONDS)  # and so may the ends of epochs
    best = max(_overlap(scored, offset, timeline) for offset in offsets)
    fitting = sorted({offset for offset in offsets if _overlap(scored, offset, timeline) >= 0.9 * best}, key=abs)
    if best and len(fitting) > 1:
        doubt = f"{listing.path} fits {timeline.name} in {len(fitting)} places, since one of them has no date"
        if abs(fitting[0]) > _SAME_START and not partial:
            raise InputError(f"{doubt}. Give the scoring dates, or onsets in seconds from the recording's start.")
        warn(f"{doubt}. The first is taken.")
    return fitting[0]


def _fitted_by_count(listing: Listing, timeline: Timeline, partial: bool) -> Listing:
    """Check a list without times by its length, the only sign that it belongs to the recording."""
    last = listing.marks[-1]
    listed = last.onset + (last.duration or EPOCH_SECONDS)
    surplus = (listed - timeline.span.end) / EPOCH_SECONDS
    if abs(surplus) <= 2 or (partial and surplus < 0 and abs(2 * listed - timeline.span.end) > 2 * EPOCH_SECONDS):
        return listing
    if last.duration is None and 0 < timeline.span.end - listed <= min(HOUR, timeline.span.end / 2):
        return listing  # a list of changes, whose last stage holds to the end
    recorded = [
        onset
        for span in timeline.segments
        for onset in (span.onset + EPOCH_SECONDS * np.arange(span.duration // EPOCH_SECONDS)).tolist()
    ]
    if len(timeline.segments) > 1 and len(recorded) == len(listing.marks) == listed / EPOCH_SECONDS:
        warn(f"{listing.path} has a stage for each recorded epoch of {timeline.name}, so it is taken to skip the gaps.")
        marks = [mark._replace(onset=onset) for mark, onset in zip(listing.marks, recorded, strict=True)]
        return replace(listing, marks=marks)
    spans = (
        f"{listing.path} lists {listed / EPOCH_SECONDS:.0f} epochs ({listed / 3600:.2f} h) without times, and "
        f"{timeline.name} lasts {timeline.span.end // EPOCH_SECONDS:.0f} ({timeline.span.end / 3600:.2f} h)."
    )
    for length in (1, 2, 4, 5, 10, 15, 20, 60):
        if abs(len(listing.marks) * length - timeline.span.end) <= 2 * max(length, EPOCH_SECONDS / 2):
            spans += f" That would fit epochs of {length} s: if so, say {option('epoch_seconds', length)}."
            break
    if abs(listed - timeline.span.end) > _COUNT_TOLERANCE * timeline.span.end and not (partial and surplus < 0):
        raise InputError(f"{spans} Check that they belong together, or give the stages times or onsets.")
    warn(f"{spans} They are taken to start together.")
    return listing


def _check_overlap(listing: Listing, timeline: Timeline, offset: float, by_clock: bool) -> None:
    scored = scored_span(listing)
    overlap = _overlap(scored, offset, timeline)
    shorter = min(scored.duration, timeline.span.duration)
    # Without a clock, nothing but its length shows that a scoring is of another night.
    overrun = not by_clock and not listing.counted and scored.end > 1.1 * timeline.span.end + EPOCH_SECONDS
    if overlap >= _GOOD_OVERLAP * shorter > 0 and not overrun:
        return
    ours, theirs = (listing.origin, timeline.origin) if by_clock else (Origin(), Origin())
    spans = (
        f"{listing.path} is scored {span_text(scored, ours)}, and {timeline.name} runs "
        f"{span_text(timeline.span, theirs)}: they share {overlap / 60:.0f} min."
    )
    if overlap <= _LEAST_OVERLAP * shorter:
        raise InputError(f"{spans} Check that they are of the same night, and that both have the right date and time.")
    warn(f"{spans} Check that they are of the same night.")


def span_text(span: Span, origin: Origin) -> str:
    """Spell a span, as in ``from 2024-02-03 23:57:00 to 2024-02-04 07:57:00 (8.00 h)``."""
    if origin.time_of_day is None:
        edges = [f"{seconds:.0f} s" for seconds in (span.onset, span.end)]
    else:
        zero = origin.dates[0] if origin.dates else datetime.combine(datetime(2000, 1, 1), origin.time_of_day)
        form = "%Y-%m-%d %H:%M:%S" if len(origin.dates) == 1 else "%H:%M:%S"
        edges = [f"{zero + timedelta(seconds=seconds):{form}}" for seconds in (span.onset, span.end)]
    return f"from {edges[0]} to {edges[1]} ({span.duration / 3600:.2f} h)"
