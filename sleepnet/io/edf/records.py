"""The data records of an EDF file, and the EDF+ annotations inside them."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import FileIO
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError, warn
from sleepnet.io.edf.header import Header, decode_text

_BUFFER_BYTES = 1 << 20  # stays in the processor's cache between reading and decoding
_WORTH_A_SEEK = 1 << 14  # bytes that must be skipped to pay for one more system call
Event = tuple[float, float | None, str]  # onset and duration in seconds, and text
MAX_ANNOTATION_BYTES = 50_000_000
MAX_EVENTS = 1_000_000
# The standard wants a sign and plain decimals; writers that print a float also give exponents and commas.
_SECONDS = rb"(?:\d{1,20}(?:[.,]\d{0,40})?|[.,]\d{1,40})(?:[eE][+-]?0?\d)?"
_TIMING = re.compile(rb" *([+-]?%b) *(?:\x15 *([+-]?%b)? *)?\x14" % (_SECONDS, _SECONDS))
_UNENDED_LIST = re.compile(rb"(?<=\x14\x14)(?=[+-]%b(?:\x15%b)?\x14[^\x00])" % (_SECONDS, _SECONDS))


@contextmanager
def opened(path: Path) -> Iterator[FileIO]:
    try:
        with FileIO(path) as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the file and its permissions.") from None


def whole_records(file: FileIO, header: Header) -> tuple[int, int]:
    """Count the whole data records that the file holds now, and the bytes that follow them."""
    return divmod(max(os.fstat(file.fileno()).st_size - header.size, 0), header.record_bytes)


def read_places(
    file: FileIO, header: Header, places: Sequence[slice], first: int, stop: int
) -> Iterator[tuple[int, list[NDArray[np.uint8]]]]:
    """Yield a record number and, for each place, its bytes as (records, bytes). The next step overwrites them."""
    widths = [place.stop - place.start for place in places]
    sparse = header.record_bytes - sum(widths) > _WORTH_A_SEEK * len(places)
    row_bytes = sum(widths) if sparse else header.record_bytes
    buffer = np.empty((min(max(_BUFFER_BYTES // row_bytes, 1), stop - first), row_bytes), dtype=np.uint8)
    for record in range(first, stop, max(len(buffer), 1)):
        rows = buffer[: stop - record]
        position = header.size + record * header.record_bytes
        if sparse:
            parts = np.split(rows, np.cumsum(widths)[:-1], axis=1)
            for row in range(len(rows)):
                for place, part in zip(places, parts, strict=True):
                    _fill(file, position + row * header.record_bytes + place.start, part[row])
        else:
            _fill(file, position, rows.reshape(-1))
            parts = [rows[:, place] for place in places]
        yield record, parts


def digital_values(raw: NDArray[np.uint8], sample_bytes: int) -> NDArray[np.signedinteger]:
    """Decode little-endian two's complement samples of 16 or 24 bits, as (records, samples)."""
    if sample_bytes == 2:
        return raw.view("<i2")
    shape, strides = (len(raw), raw.shape[1] // 3), (raw.strides[0], 3)
    low = np.lib.stride_tricks.as_strided(raw[:, :2].view("<u2"), shape, strides, writeable=False)
    values = raw[:, 2::3].view(np.int8).astype(np.int32)
    values <<= 16
    values |= low
    return values


def _fill(file: FileIO, position: int, target: NDArray[np.uint8]) -> None:
    file.seek(position)
    left = target.data
    while left:
        count = file.readinto(left)
        if not count:
            raise InputError(f"{file.name} became shorter while it was being read. Wait until it is complete.")
        left = left[count:]


def record_stamp(file: FileIO, header: Header, record: int) -> float | None:
    """Read the seconds from the header's start time to a record's first sample; None if it has no stamp."""
    place = header.annotations[0]
    file.seek(header.size + record * header.record_bytes + place.start)
    raw = file.read(min(place.stop - place.start, 128))
    timing = _TIMING.match(raw)
    if timing is None or raw[timing.end() : timing.end() + 1] not in (b"\x14", b"\0", b""):
        return None  # with a text, it is an event and not a stamp
    return _seconds(timing[1])


def read_events(file: FileIO, header: Header, records: int, offset: float) -> list[Event]:
    """Read every annotation in order of time, with ``offset`` taken off its onset."""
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
