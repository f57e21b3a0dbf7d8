"""Event logs whose clock ran on while the recording was paused. A plain EDF leaves the pause out without a trace."""

import re
from collections.abc import Sequence
from dataclasses import replace

from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.io.recording import Span
from sleepnet.io.scorings.listing import Listing, Mark, option
from sleepnet.io.tables.text import plain_words

_WHAT = r"(?:recording|record|acquisition|study|collection|opname|registratie|aufnahme|aufzeichnung|enregistrement)"
_PAUSE = r"paused?|suspend(?:ed)?|interrupt(?:ed|ion)?|pauze|gepauzeerd|onderbroken|pausiert|unterbrochen|en pause"
_RESUME = r"resumed?|unpaused?|restart(?:ed)?|continued?|hervat|fortgesetzt|repris|reprise"
_STOP, _START = r"stop(?:ped)?|end(?:ed)?", r"start(?:ed)?|begin(?:ning)?"
# A remark may follow, as in "PAUSED - bathroom", but not after a bare "pause", which may be one in breathing.
_ENTRY = (
    r"{0}|(?:{1}|(?:(?:data|eeg|psg) )?{what} (?:was |is )?(?:{0}|{2})|(?:{0}|{2})(?: of)? {what})"
    r"(?: (?!.*(?:video|audio|camera|pap)).*)?"
)
_PAUSED = re.compile(_ENTRY.format(_PAUSE, "paused", _STOP, what=_WHAT))
_RESUMED = re.compile(_ENTRY.format(_RESUME, "resumed", _START, what=_WHAT))
_HARMLESS = EPOCH_SECONDS / 3  # seconds of pause in all, which cannot change an epoch's stage
_SAME_END = 2 * EPOCH_SECONDS


def is_pause(text: str) -> bool:
    return _PAUSED.fullmatch(plain_words(text)) is not None


def is_resumption(text: str) -> bool:
    return _RESUMED.fullmatch(plain_words(text)) is not None


def pauses_among(marks: Sequence[Mark]) -> list[Span]:
    """Find the span from each pause to its resumption, in marks in order of time. A last pause is just the end."""
    words = {mark.text for mark in marks}
    stops, starts = set(filter(is_pause, words)), set(filter(is_resumption, words))
    pauses, since = [], None
    for mark in marks if stops and starts else ():
        if mark.text in stops and since is None:
            since = mark.onset
        elif mark.text in starts and since is not None:
            if mark.onset > since:
                pauses.append(Span(since, mark.onset - since))
            since = None
    return pauses


def check_resumed(listing: Listing, marks: Sequence[Mark], last_stage: float) -> None:
    """Warn of a pause that stages follow although no entry ends it. The marks are in order of time."""
    paused = {text for text in {mark.text for mark in marks} if "paused" in text.lower() and is_pause(text)}
    last = next((mark for mark in reversed(marks) if mark.text in paused and mark.onset < last_stage), None)
    if last and not any(is_resumption(mark.text) for mark in marks if mark.onset >= last.onset):
        warn(
            f"{listing.place(last)}: the recording was paused, and no line says when it went on. If the recording "
            "leaves the pause out, every later stage is that much late: add a line RESUMED with its time."
        )


def _overlap(one: Span, other: Span) -> float:
    return max(min(one.end, other.end) - max(one.onset, other.onset), 0.0)


def _described(listing: Listing, pauses: Sequence[Span]) -> str:
    total = sum(pause.duration for pause in pauses)
    times = "" if len(pauses) == 1 else f" {len(pauses)} times,"
    return f"{listing.path} shows that the recording was paused{times} for {total:.0f} s"


def without_pauses(listing: Listing, segments: Sequence[Span] | None, name: str = "") -> Listing:
    """Move a listing onto the recording's time. ``segments`` are the recording's, in the scoring's time."""
    told = listing.told.pauses
    if not listing.pauses or told == "recorded":
        return listing
    pauses = [pause for pause in listing.pauses if pause.onset < _end_of(listing.marks) - 1]
    if not segments:
        if told == "skipped":
            return _closed_up(listing, listing.pauses)
        if listing.clocked and sum(pause.duration for pause in pauses) > _HARMLESS:
            warn(f"{_described(listing, pauses)}. Its clock times are kept; give the recording to check them against.")
        return listing
    # A pause that the recording has as a gap, or that lies before its start, needs nothing done.
    whole = Span(segments[0].onset, segments[-1].end - segments[0].onset)
    unseen = [
        pause
        for pause in listing.pauses
        if pause.onset > whole.onset
        and _overlap(pause, whole) - sum(_overlap(pause, segment) for segment in segments) < pause.duration / 2
    ]
    pauses = [pause for pause in pauses if pause in unseen]
    if told == "skipped" or (pauses and _left_out(listing, unseen, whole.end, name)):
        return _closed_up(listing, unseen)
    return listing


def _end_of(marks: Sequence[Mark]) -> float:
    return marks[-1].onset + (marks[-1].duration or (0.0 if marks[-1].text == UNSCORED else EPOCH_SECONDS))


def _left_out(listing: Listing, pauses: Sequence[Span], recorded: float, name: str) -> bool:
    """Whether the lengths show that the recording lacks the pauses. If they show nothing, ask."""
    total = sum(pause.duration for pause in pauses)
    spare = recorded - max(_end_of(listing.marks), listing.logged_until)  # if the recording holds the pauses
    is_open = listing.marks[-1].duration is None
    if total <= _HARMLESS:
        return False
    # The last of a row of epochs may run past the recording's end. No new stage, and no event, can begin there.
    overruns = spare < (-1 if is_open else 1 - EPOCH_SECONDS) or listing.logged_until > recorded + 2
    if overruns and spare + total > -EPOCH_SECONDS and (is_open or abs(spare + total) < max(-spare, _SAME_END)):
        return True
    if not listing.clocked or (not overruns and spare < min(_SAME_END, total / 2)):
        return False
    doubt = f"{_described(listing, pauses)}, and {name} has no gap there. Their lengths do not show whether it holds it"
    choice = f"{option('pauses', 'recorded')}, or `skipped` if the recording leaves the pause out"
    if total < EPOCH_SECONDS or (not overruns and is_open and spare <= total + EPOCH_SECONDS):
        warn(f"{doubt}. It is taken to; if not, every later stage is that much late. Settle it with {choice}.")
        return False
    raise InputError(f"{doubt}, and every later stage depends on that. Say so with {choice}.")


def _closed_up(listing: Listing, pauses: Sequence[Span]) -> Listing:
    def recorded(seconds: float) -> float:
        return seconds - sum(min(max(seconds - pause.onset, 0.0), pause.duration) for pause in pauses)

    marks = []
    for mark in listing.marks:
        onset, duration = recorded(mark.onset), mark.duration
        if duration is not None:
            left = recorded(mark.onset + duration) - onset
            one_epoch = duration <= (listing.epoch or EPOCH_SECONDS) + 1 and left > 0
            duration = duration if one_epoch else left  # an epoch that the pause interrupts is finished after it
        if duration != 0:
            marks.append(mark._replace(onset=onset, duration=duration))
    return replace(listing, marks=marks or listing.marks, pauses=())
