"""EDF+ time-stamped annotation lists: events, and the stamp that says when a data record begins."""

import re
from collections.abc import Iterator
from io import FileIO

import numpy as np

from sleepnet.errors import InputError, warn
from sleepnet.io.edf.header import Header, decode_text
from sleepnet.io.edf.records import read_places

Event = tuple[float, float | None, str]  # onset and duration in seconds, and text

MAX_ANNOTATION_BYTES = 50_000_000
MAX_EVENTS = 1_000_000

# The standard wants a sign and plain decimals; writers that print a float also give exponents and commas.
_SECONDS = rb"(?:\d{1,20}(?:[.,]\d{0,40})?|[.,]\d{1,40})(?:[eE][+-]?0?\d)?"
_TIMING = re.compile(rb" *([+-]?%b) *(?:\x15 *([+-]?%b)? *)?\x14" % (_SECONDS, _SECONDS))
_UNENDED_LIST = re.compile(rb"(?<=\x14\x14)(?=[+-]%b(?:\x15%b)?\x14[^\x00])" % (_SECONDS, _SECONDS))


def record_stamp(file: FileIO, header: Header, record: int) -> float | None:
    """Seconds from the header's start time to a record's first sample; None if it has no readable stamp."""
    place = header.annotations[0]
    file.seek(header.size + record * header.record_bytes + place.start)
    raw = file.read(min(place.stop - place.start, 128))
    timing = _TIMING.match(raw)
    if timing is None or raw[timing.end() : timing.end() + 1] not in (b"\x14", b"\0", b""):
        return None  # with a text, it is an event and not a stamp
    return _seconds(timing[1])


def read_events(file: FileIO, header: Header, records: int, offset: float) -> list[Event]:
    """Every annotation in order of time, its onset less ``offset``."""
    events: list[Event] = []
    size = unreadable = 0
    too_many = InputError(
        f"{file.name} holds over {MAX_ANNOTATION_BYTES // 10**6} MB or {MAX_EVENTS:,} annotations, "
        "which is more than sleepnet reads. Export it with the sleep stages only."
    )
    if sum(place.stop - place.start for place in header.annotations) > MAX_ANNOTATION_BYTES:
        raise too_many
    for raw in _lists(file, header, records):
        size += len(raw)
        if size > MAX_ANNOTATION_BYTES or len(events) + raw.count(b"\x14") > MAX_EVENTS:
            raise too_many
        timing = _TIMING.match(raw)
        if timing is None:
            unreadable += 1
            continue
        onset = round(_seconds(timing[1]) - offset, 9)
        duration = _seconds(timing[2]) if timing[2] and not timing[2].startswith(b"-") else None
        texts = (decode_text(text).strip() for text in raw[timing.end() :].split(b"\x14"))
        events.extend((onset, duration, text) for text in texts if text)
    if unreadable:
        warn(f"{file.name} has {unreadable:,} annotations without a readable time. They are left out.")
    return sorted(events, key=lambda event: event[0])


def _lists(file: FileIO, header: Header, records: int) -> Iterator[bytes]:
    if not header.annotations:
        return
    for _, parts in read_places(file, header, header.annotations, 0, records):
        for part in parts:
            # Most records hold a stamp and no text. Text follows a separator, so find those without Python.
            text_follows = (part[:, :-1] == 0x14) & (part[:, 1:] != 0x14) & (part[:, 1:] != 0)
            for row in np.flatnonzero(text_follows.any(axis=1)):
                for match in re.finditer(rb"[^\x00]+", part[row].data):
                    # Some devices leave out the zero between a record's stamp and its first event.
                    yield from _UNENDED_LIST.split(match[0], maxsplit=1)


def _seconds(raw: bytes) -> float:
    return float(raw.replace(b",", b"."))
