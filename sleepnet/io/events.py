"""Events to show beside the stages, such as drugs, care and lights-off: from a table or from annotations."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date, datetime, time
from pathlib import Path
from typing import NamedTuple

from sleepnet.core.errors import InputError, warn
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.io.alignment import Timeline, span_text
from sleepnet.io.clock import DAY, HOUR, Origin, Stamp
from sleepnet.io.edf.recording import read_annotations
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Annotation, Recording, Span
from sleepnet.io.scorings.annotations import has_markers, is_edf, is_own_note
from sleepnet.io.scorings.layout import Layout, find_layout
from sleepnet.io.scorings.listing import MOST_MEGABYTES
from sleepnet.io.scorings.time_columns import TimeColumns, seconds_in, stamps_in, time_columns
from sleepnet.io.scorings.words import says_stage, stage_named, states_gap
from sleepnet.io.scorings.xml_formats import is_xml, xml_events
from sleepnet.io.tables.reading import MISSING, Row, is_workbook, not_a_number, read_sheets
from sleepnet.io.tables.text import decode, plain_words, read_bytes
from sleepnet.io.tables.writing import original_text

# A table of events as a nurse or a spreadsheet writes it: few rows, hours apart, with or without dates.


def seconds_of_day(clock: time) -> float:
    return (datetime.combine(date.min, clock) - datetime.min).total_seconds()


def _outside(onset: float, span: Span) -> float:
    return max(span.onset - onset, onset - span.end, 0.0)


def nearest_onset(seconds: float, span: Span) -> float:
    """The first time that the clock shows this within the span, or else the nearest."""
    first = span.onset + (seconds - span.onset) % DAY
    return min(first, first - DAY, key=lambda onset: _outside(onset, span))


def events_in_table(path: Path, timeline: Timeline | None) -> list[Annotation]:
    sheet = next((rows for rows in read_sheets(path) if rows), [])
    if not sheet:
        raise InputError(f"{path} is empty. List the events under a header such as time,event.")
    layout = find_layout(path, sheet, {})
    if not layout.rows:
        return []
    columns = time_columns(layout, -1)
    label = _text_column(layout, columns)
    layout = _with_whole_texts(layout, columns, label)
    if columns.onset is not None:
        timed, onsets = columns.onset, seconds_in(layout, columns.onset)
    elif columns.clock is not None:
        timed, onsets = columns.clock, _by_clock(layout, stamps_in(layout, columns.clock, columns.date), timeline)
    elif columns.epoch is not None and layout.names[columns.epoch]:
        timed = columns.epoch
        onsets = [None if number is None else (number - 1) * EPOCH_SECONDS for number in seconds_in(layout, timed)]
    else:
        raise InputError(
            f"{path} has no column of times that sleepnet can read. Give 'onset' in seconds from the start of the "
            "recording, or 'time' such as 2024-02-03 23:57, and a column 'event'."
        )
    listed = []
    for row, onset, duration in zip(layout.rows, onsets, _durations(layout, columns, onsets), strict=True):
        if onset is None and re.search(r"\d", row.cell(timed)) and row.cell(label):
            raise not_a_number(path, row, timed, "a time that sleepnet can read")
        if onset is not None and row.cell(label).lower() not in MISSING:
            listed.append((onset, duration, original_text(row.cell(label))))
        elif (
            onset is None and listed and row.cell(label) and not re.match("tota|sum", plain_words(" ".join(row.cells)))
        ):
            warn(f"{path}, line {row.line} has no time, so its event is left out.")
    return listed


def _text_column(layout: Layout, columns: TimeColumns) -> int:
    names = [plain_words(name) for name in layout.names]
    personal = re.compile(r"patient|subject|nurse|scorer|\bfile|\bid\b")
    free = [n for n in range(len(names)) if n not in vars(columns).values() and not personal.search(names[n])]
    worded = [
        n for n in free if any(re.search(r"[^\W\d]", cell) and cell.lower() not in MISSING for cell in layout.cells(n))
    ]
    if not worded:
        raise InputError(f"{layout.path} has no column that says what happened. Add a column 'event'.")
    order = {"event": 0, "label": 1, "": 2}
    return min(worded, key=lambda n: order.get(layout.roles[n], 3) + 3 * (names[n] == "name"))


def _with_whole_texts(layout: Layout, columns: TimeColumns, label: int) -> Layout:
    """Where spaces set the columns apart, each word of an event has become a cell of its own."""
    timed = any(column is not None and column > label for column in vars(columns).values())
    if timed or any(layout.names[label + 1 :]) or any(" " in cell for cell in layout.cells(label)):
        return layout
    rows = [Row(line, [*cells[:label], " ".join(cells[label:]).strip()]) for line, cells in layout.rows]
    return replace(layout, rows=rows)


def _by_clock(layout: Layout, stamps: list[Stamp | None], timeline: Timeline | None) -> list[float | None]:
    known = [stamp for stamp in stamps if stamp is not None]
    if timeline is None or timeline.origin.time_of_day is None:
        raise InputError(
            f"{layout.path} gives clock times, and the recording's start time is not known. "
            "Give a column 'onset' in seconds from the start of the recording."
        )
    span, zero = timeline.span, seconds_of_day(timeline.origin.time_of_day)
    readings = []
    for order in range(3):  # day first, month first, year first
        days = [day for stamp in known if stamp.days and (day := stamp.days[order]) and day.year > 1904]
        if days and len(days) == len(known):
            begun = timeline.origin.dates[0].date() if timeline.origin.dates else days[0]
            onsets = [(day - begun).days * DAY + one.seconds - zero for day, one in zip(days, known, strict=True)]
            shift = 0.0 if timeline.origin.dates else nearest_onset(onsets[0], span) - onsets[0]
            readings.append([onset + shift for onset in onsets])
    if readings:
        onsets = min(readings, key=lambda onsets: sum(_outside(onset, span) for onset in onsets))
    else:
        onsets = [nearest_onset(stamp.seconds - zero, span) for stamp in known]
        if span.duration > DAY + HOUR:
            warn(f"{layout.path} has no dates, so its events are taken in their order, from the first day. Add dates.")
            for n in range(1, len(onsets)):
                onsets[n] = onsets[n - 1] + (onsets[n] - onsets[n - 1]) % DAY
    placed = iter(onsets)
    return [None if stamp is None else next(placed) for stamp in stamps]


def _durations(layout: Layout, columns: TimeColumns, onsets: list[float | None]) -> list[float | None]:
    if columns.duration is not None:
        return seconds_in(layout, columns.duration)
    if columns.end is not None and columns.onset is not None:
        pairs = zip(onsets, seconds_in(layout, columns.end), strict=True)
        return [None if onset is None or end is None else end - onset for onset, end in pairs]
    if columns.end is not None and columns.clock is not None:
        stamps = zip(stamps_in(layout, columns.clock, None), stamps_in(layout, columns.end, None), strict=True)
        return [_between(begin, end) if begin and end else None for begin, end in stamps]
    return [None] * len(onsets)


def _between(begin: Stamp, end: Stamp) -> float:
    days = [(last - first).days for first, last in zip(begin.days, end.days, strict=False) if first and last]
    return min(days, key=abs) * DAY + end.seconds - begin.seconds if days else (end.seconds - begin.seconds) % DAY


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
