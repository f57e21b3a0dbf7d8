"""Tables whose times are when a stage ends. Read as starts, every stage would come one row late."""

from dataclasses import replace

from sleepnet.errors import InputError, warn
from sleepnet.io.recording import Span
from sleepnet.io.scorings.listing import Listing
from sleepnet.io.scorings.reading import option
from sleepnet.stages import EPOCH_SECONDS, UNSCORED

_SLACK = 1.0  # seconds


def with_starts(listing: Listing, recorded: Span | None, name: str = "") -> Listing:
    """The listing with onsets that are starts. ``recorded`` is the span of the recording, in the scoring's time."""
    if listing.counted or (times := listing.told.times or listing.times) == "start":
        return listing
    if recorded is None and listing.stated_span is not None and listing.origin.time_of_day is not None:
        origin, seconds = listing.stated_span
        recorded, name = Span(origin.seconds_after(listing.origin), seconds), "the span that it states"
    if times == "end" or (recorded is not None and _shown_by_span(listing, recorded, name)):
        return _moved_back(listing, recorded)
    return listing


def _shown_by_span(listing: Listing, recorded: Span, name: str) -> bool:
    """No row is at the recording's start, and the last is at its end, where no stage can begin."""
    first, last = listing.marks[0], listing.marks[-1]
    epoch = listing.epoch or EPOCH_SECONDS
    late, left = first.onset - recorded.onset, recorded.end - last.onset
    if len(listing.marks) < 3 or not -_SLACK <= left < epoch - _SLACK or late < epoch - _SLACK:
        return False
    if listing.epoch is not None:
        if abs(late - epoch) > _SLACK:
            return False
        warn(
            f"The times in {listing.path} run from {epoch:g} s after the start of {name} to its end, so they are read "
            f"as the ends of the epochs. If they are the starts, say so with {option('times', 'start')}."
        )
        return True
    if listing.has_durations or last.text == UNSCORED or min(late % epoch, -late % epoch) > _SLACK:
        return False
    raise InputError(
        f"{listing.path} has its last stage at the very end of {name} and none at the start, so its times may be "
        f"when each stage ends. Call the column 'end' or 'onset', or say which with {option('times', 'end')}."
    )


def _moved_back(listing: Listing, recorded: Span | None) -> Listing:
    marks = listing.marks
    if listing.epoch is not None or listing.has_durations:
        lengths = [(mark.duration if listing.has_durations else listing.epoch) or EPOCH_SECONDS for mark in marks]
        starts = [mark.onset - length for mark, length in zip(marks, lengths, strict=True)]
    else:
        begun = recorded.onset if recorded is not None else 0.0
        whole = (marks[0].onset - begun + _SLACK) // EPOCH_SECONDS * EPOCH_SECONDS
        if whole < EPOCH_SECONDS:
            warn(f"{listing.path} does not say when its first stage begins. It counts for one epoch.")
        starts = [marks[0].onset - max(whole, EPOCH_SECONDS), *(mark.onset for mark in marks[:-1])]
    zero = starts[0] if recorded is None and listing.clocked else 0.0
    moved = [
        mark._replace(onset=start - zero, duration=mark.onset - start)
        for mark, start in zip(marks, starts, strict=True)
    ]
    return replace(listing, marks=moved, origin=listing.origin.moved(zero) if zero else listing.origin, times="start")
