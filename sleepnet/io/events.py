"""Events to show beside the stages, such as drugs, care and lights-off: from a table or from annotations."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from sleepnet.errors import InputError, warn
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.alignment import Timeline, span_text
from sleepnet.io.clock import HOUR, Origin
from sleepnet.io.edf.recording import read_annotations
from sleepnet.io.event_table import events_in_table, nearest_onset, seconds_of_day
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Annotation, Recording, Span
from sleepnet.io.scorings.annotations import has_markers, is_edf, is_own_note
from sleepnet.io.scorings.listing import MOST_MEGABYTES
from sleepnet.io.scorings.words import says_stage, stage_named, states_gap
from sleepnet.io.scorings.xml_formats import is_xml, xml_events
from sleepnet.io.tables.text import decode, plain_words, read_bytes
from sleepnet.io.tables.workbooks import is_workbook
from sleepnet.stages import EPOCH_SECONDS, UNSCORED

_LIGHTS = r"(?:lights?|licht(?:en|er)?|lampe?n?|lumieres?)"
_LIGHTS_OFF = re.compile(rf"\b{_LIGHTS} ?(?:off|out|uit|aus|eteinte?s?)\b|^l ?off$|^extinction(?: des? \w+)?$")
_LIGHTS_ON = re.compile(rf"\b{_LIGHTS} ?(?:on|aan|an|ein|allumee?s?)\b|^l ?on$|^allumage(?: des? \w+)?$")
_BOOKKEEPING = re.compile(r"new segment|(?:bad |edge )?boundary|bad acq skip|recording start time")


class Event(NamedTuple):
    """Something that happened during a recording."""

    onset: float  # seconds from the recording's first sample
    duration: float  # seconds; 0 for a moment
    text: str

    @property
    def lights_off(self) -> bool:
        return _LIGHTS_OFF.search(plain_words(self.text)) is not None

    @property
    def lights_on(self) -> bool:
        return _LIGHTS_ON.search(plain_words(self.text)) is not None


def lights_off_onset(events: Iterable[Event]) -> float | None:
    """Seconds to the first lights-off; None if there is none."""
    return min((event.onset for event in events if event.lights_off), default=None)


def read_events(source: str | Path | Recording, recording: Recording | Hypnogram | None = None) -> list[Event]:
    """The events in a table, an annotation file or a recording, in order of time. Sleep stages are left out.

    Parameters
    ----------
    source : path or Recording
        A table needs a column of times (``onset`` in seconds, or ``time`` on the clock) and one that says what
        happened. It may have ``duration`` or ``end``.
    recording : Recording or Hypnogram, optional
        Its start turns clock times into onsets.

    Examples
    --------
    >>> read_events("drugs.csv", open_recording("night.edf"))  # doctest: +SKIP
    [Event(onset=1800.0, duration=0.0, text='Midazolam')]
    """
    if isinstance(source, Recording):
        return _events(source.annotations())
    path, timeline = Path(source).expanduser(), _timeline(recording)
    if is_edf(path):
        found = read_annotations(path)
        listed = _moved(found.events, Origin.of_header(found.start, found.start_time), timeline)
    elif has_markers(path):
        own = open_recording(path)
        listed = _moved(own.annotations(), Timeline.of(own).origin, timeline)
    elif not is_workbook(path, content := read_bytes(path, MOST_MEGABYTES)) and is_xml(text := decode(path, content)):
        listed = _moved(*xml_events(path, text), timeline)
    else:
        listed = events_in_table(path, timeline)
    events = _events(listed)
    if timeline is not None:
        _check_inside(path, events, timeline)
    return events


def _timeline(recording: Recording | Hypnogram | None) -> Timeline | None:
    if not isinstance(recording, Hypnogram):
        return None if recording is None else Timeline.of(recording)
    span = Span(recording.first_onset, EPOCH_SECONDS * len(recording))
    return Timeline("the hypnogram", Origin.of_header(recording.start, recording.start_time), (span,))


def _events(listed: Iterable[Annotation]) -> list[Event]:
    events = []
    for onset, duration, whole in listed:
        text = " ".join("".join(c if c.isprintable() else " " for c in whole.partition("@@")[0]).split())
        named = stage_named(text)
        # A bare "awake" without a duration is a nurse's note; one that lasts an epoch is a stage.
        stage = named not in (None, UNSCORED) and ((duration or 0) >= 15 or len(text) < 5 or not text.isalpha())
        skipped = stage or (named and (says_stage(text) or states_gap(text))) or is_own_note(text)
        if text and not skipped and not _BOOKKEEPING.match(plain_words(text)):
            events.append(Event(round(onset, 6), max(duration or 0.0, 0.0), text))
    return sorted(dict.fromkeys(events), key=lambda event: event.onset)


def _moved(listed: Sequence[Annotation], origin: Origin, timeline: Timeline | None) -> Sequence[Annotation]:
    """Annotations that count from their own file's start, on the recording's clock."""
    if timeline is None or origin.time_of_day is None or timeline.origin.time_of_day is None:
        return listed
    if origin.dates and timeline.origin.dates:
        shift = min(((start - timeline.origin.dates[0]).total_seconds() for start in origin.dates), key=abs)
    else:
        shift = nearest_onset(
            seconds_of_day(origin.time_of_day) - seconds_of_day(timeline.origin.time_of_day), timeline.span
        )
    return [(onset + shift, duration, text) for onset, duration, text in listed]


def _check_inside(path: Path, events: Sequence[Event], timeline: Timeline) -> None:
    span = timeline.span
    far = sum(event.onset > span.end + HOUR or event.onset + event.duration < span.onset - HOUR for event in events)
    runs = f"{timeline.name}, which runs {span_text(span, timeline.origin)}"
    if far and far == len(events):
        raise InputError(f"No event of {path} falls within {runs}. Check its dates, and that it is this patient's.")
    if far:
        warn(f"{far} of the {len(events)} events of {path} fall outside {runs}.")
