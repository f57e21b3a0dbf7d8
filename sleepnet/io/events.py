"""Events beside the stages, such as drugs, care and lights-off: from a table or from annotations."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from sleepnet.core.errors import InputError, SleepnetWarning, warn
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.core.zones import seconds_between
from sleepnet.io.alignment import Timeline, span_text
from sleepnet.io.clock import HOUR, Origin
from sleepnet.io.edf.recording import read_annotations
from sleepnet.io.event_times import Columns, event_columns, event_spans, nearest_onset, seconds_of_day
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Annotation, Recording, Span
from sleepnet.io.scorings.annotations import has_markers, is_edf, is_own_note
from sleepnet.io.scorings.layout import Layout, find_layout
from sleepnet.io.scorings.listing import MOST_MEGABYTES
from sleepnet.io.scorings.text_formats import is_luna, luna_rows
from sleepnet.io.scorings.words import says_stage, stage_named, states_gap
from sleepnet.io.scorings.xml_formats import is_xml, xml_events
from sleepnet.io.tables.reading import MISSING, Row, collected, is_workbook, not_a_number, parse_numbers, read_sheets
from sleepnet.io.tables.text import decode, plain_words, quoted, read_bytes
from sleepnet.io.tables.writing import original_text

_LIGHTS = r"(?:lights?|licht(?:en|er)?|lampe?n?|lumieres?)"
_LIGHTS_OFF = re.compile(rf"\b{_LIGHTS} ?(?:off|out|uit|aus|eteinte?s?)\b|^l ?off$|^extinction(?: des? \w+)?$")
_LIGHTS_ON = re.compile(rf"\b{_LIGHTS} ?(?:on|aan|an|ein|allumee?s?)\b|^l ?on$|^allumage(?: des? \w+)?$")
_BOOKKEEPING = re.compile(r"new segment|(?:bad |edge )?boundary|bad acq skip|recording start time")
# The names of a table's columns, as `plain_words` gives them.
_SUBJECT = re.compile(
    r"(subject|subj|patient|pat|pt|participant|child|kind|proefpersoon|study|record|case)"
    r" ?(id|code|nr|no|number|nummer)"
    r"|subject|subj|patient|participant|child|proefpersoon|pid|patient name"
)
_DOSE = re.compile(r"\b(dose|dosis|dosage|dosering|amount|rate|hoeveelheid)\b(?! ?(unit|eenheid|time))")
_UNIT = re.compile(r"(dose |dosis ?)?(units?|eenheid|einheit|unite)")
_DRUG = re.compile(r"drug|medic|medik|middel|treatment|intervention|exposure")
_NO_EVENT = re.compile(r"patient|subject|nurse|scorer|\bfile|\bid\b|route")
_STOPPED = re.compile(r"^(stop|stopped|off|gestopt|uit)$", re.IGNORECASE)
_EVERYBODY = ("all", "alle", "tous", "everybody", "everyone", "*")
_AMOUNT = re.compile(r"([+-]?[\d.,' ]*\d(?:[eE][+-]?\d+)?)\s*([^\d\s.,+–-].*)?")

Clock = Recording | Hypnogram | None


class Event(NamedTuple):
    """Something that happened during a recording."""

    onset: float  # seconds from the recording's first sample
    duration: float  # seconds; 0 for a moment, or where no end is given
    text: str
    dose: float | None = None
    unit: str = ""  # of the dose, as written

    @property
    def lights_off(self) -> bool:
        return _LIGHTS_OFF.search(plain_words(self.text)) is not None

    @property
    def lights_on(self) -> bool:
        return _LIGHTS_ON.search(plain_words(self.text)) is not None


def read_events(
    source: str | Path | Recording, recording: Clock = None, subject: str | Path | None = None
) -> list[Event]:
    """Read one patient's events from a table, an annotation file or a recording. Scored stages are left out.

    Parameters
    ----------
    source : path or Recording
        A table is described under `EventTable`.
    recording : Recording or Hypnogram, optional
        Its start turns clock times into onsets.
    subject : str or Path, optional
        Whose rows to take from a table with a column ``subject``: a code, or a file whose name begins with the code.
        By default the recording's file, or the table's only subject.

    Returns
    -------
    list of Event
        In order of time.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("drugs.csv").write_text("onset,event,duration,dose\\n1800,Midazolam,5 min,2 mg\\n")
    >>> read_events("drugs.csv")
    [Event(onset=1800.0, duration=300.0, text='Midazolam', dose=2.0, unit='mg')]
    """
    if isinstance(source, Recording):
        return _without_stages(source.annotations())
    path, timeline = Path(source).expanduser(), _timeline(recording)
    if (annotations := _annotations_in(path, timeline)) is not None:
        events = _without_stages(annotations)
        _check_inside(path, events, timeline)
        return events
    table = EventTable.read(path)
    file = recording.path if isinstance(recording, Recording) else None
    if file is not None and subject == file.stem:  # it stands in for a code that nobody gave
        subject = None
    named = subject or file
    if table.subjects and (named is None or table.subject_named(named) is None):
        if len(table.subjects) == 1 and not isinstance(subject, str):
            named = table.subjects[0]
            if re.search(r"\d", named):
                warn(f"{path} lists only the subject {quoted(named)}, whose recording this is taken to be.")
        elif isinstance(subject, str):
            warn(f"{path} has no row for the subject {quoted(subject)}. Check that the codes are spelt alike.")
        else:
            raise InputError(
                f"{path} lists the events of {len(table.subjects)} subjects, and nothing says whose recording this "
                "is. Give the subject's code with --name, or begin the recording's file name with it."
            )
    return table.events(recording, named)


def events_in_scoring(path: Path, recording: Clock) -> list[Event]:
    """Read the lights-off and lights-on among a scoring's stages. An unreadable file gives none."""
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", SleepnetWarning)  # reading the stages gives them
        if (annotations := _annotations_in(path, _timeline(recording))) is not None:
            return list(filter(_is_lights, _without_stages(annotations)))
        layout = _layout(path)
        for column in layout.columns("event", "stage", "label", "other", ""):
            texts = {text for text in set(layout.cells(column)) if _is_lights(Event(0, 0, text))}
            if texts:
                rows = [row for row in layout.rows if row.cell(column) in texts]
                columns = event_columns(layout)._replace(end=None, duration=None)
                spans = event_spans(
                    layout, columns._replace(is_clock=bool(columns.is_clock)), rows, _timeline(recording)
                )
                return _in_order(Event(*span, _shown(row.cell(column))) for span, row in zip(spans, rows, strict=True))
    return []


def _is_lights(event: Event) -> bool:
    return event.lights_off or event.lights_on


@dataclass(frozen=True, eq=False)
class EventTable:
    """A table of events, of one patient or of many, that is not yet placed on any recording.

    It needs the columns ``time`` (or ``onset``, in seconds) and ``event``. It may have ``subject``, ``duration`` or
    ``end``, and ``dose``.
    """

    _layout: Layout  # with only the rows that are events
    _columns: Columns | None  # None if there are no rows
    _owners: list[str]  # of each row; empty if it is everybody's
    _events: list[Event]  # of each row, without its times

    @classmethod
    def read(cls, path: str | Path) -> EventTable:
        """Read a CSV, text or xlsx file. Raises InputError if it has no times or no events."""
        layout = _layout(Path(path).expanduser())
        if not layout.rows:
            return cls(layout, None, [], [])
        names = [plain_words(name) for name in layout.names]
        subject = next((n for n, name in enumerate(names) if _SUBJECT.fullmatch(name)), None)
        if subject is None and "id" in names and not _numbers_rows(layout.cells(names.index("id"))):
            subject = names.index("id")
        dose = next((n for n, name in enumerate(names) if _DOSE.search(name)), None)
        unit = next((n for n, name in enumerate(names) if _UNIT.fullmatch(name)), None)
        hidden = ["comment" if n in (subject, dose, unit) else name for n, name in enumerate(layout.names)]
        columns = event_columns(replace(layout, names=hidden))
        label = _text_column(layout, {subject, dose, unit, *columns[:-1]})
        layout = _with_whole_texts(layout, columns, label)
        layout = replace(layout, rows=_event_rows(layout, columns.start, label))
        texts = [_shown(original_text(cell)) for cell in layout.cells(label)]
        events = [Event(0, 0, text, *amount) for text, amount in zip(texts, _doses(layout, dose, unit), strict=True)]
        _check_units(layout.path, events)
        return cls(layout, columns, _owners(layout, subject, events), events)

    @property
    def subjects(self) -> list[str]:
        """The codes in the column ``subject``, each once. Empty if there is no such column."""
        return list({_code(owner): owner for owner in self._owners if owner}.values())

    @property
    def names(self) -> list[str]:
        """What happened, each once whatever its letter case."""
        return list({event.text.casefold(): event.text for event in self._events}.values())

    def subject_named(self, subject: str | Path) -> str | None:
        """Find the table's spelling of a code, or of the code that a file's name begins with. None if absent."""
        codes = {_code(owner): owner for owner in self.subjects}
        if isinstance(subject, str):
            return codes.get(_code(subject))
        words = plain_words(subject.name).split()
        beginnings = (_code(" ".join(words[:count])) for count in range(len(words), 0, -1))
        return next((codes[code] for code in beginnings if code in codes), None)

    def events(self, recording: Clock, subject: str | Path | None = None, *, check: bool = True) -> list[Event]:
        """Place one subject's rows, and those that are everybody's, on a recording.

        Parameters
        ----------
        recording : Recording, Hypnogram or None
        subject : str or Path, optional
            As for `subject_named`.
        check : bool
            Warn of events that lie over an hour outside the recording, and raise InputError if all do.

        Returns
        -------
        list of Event
            In order of time.
        """
        codes = ("", _code((subject and self.subject_named(subject)) or ""))
        own = [n for n, owner in enumerate(self._owners) if _code(owner) in codes]
        if not own or self._columns is None:
            return []
        timeline = _timeline(recording)
        spans = event_spans(self._layout, self._columns, [self._layout.rows[n] for n in own], timeline)
        events = [
            self._events[n]._replace(onset=round(at, 6), duration=length)
            for n, (at, length) in zip(own, spans, strict=True)
        ]
        if _is_scoring(events):
            events = [event for event in events if not stage_named(event.text)]
        events = _in_order(events)
        if check:
            _check_inside(self._layout.path, events, timeline)
        return events


def _layout(path: Path) -> Layout:
    content = read_bytes(path, MOST_MEGABYTES)
    if not is_workbook(path, content) and is_luna(path, text := decode(path, content)):
        return find_layout(path, collected(path, luna_rows(path, text)), {})
    sheet = next((rows for rows in read_sheets(path) if rows), [])
    if not sheet:
        raise InputError(f"{path} is empty. List the events under a header such as time,event.")
    return find_layout(path, sheet, {})


def _numbers_rows(cells: Sequence[str]) -> bool:
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def _text_column(layout: Layout, taken: set[int | None]) -> int:
    """Find the column that says what happened."""
    names = [plain_words(name) for name in layout.names]
    free = [n for n in range(len(names)) if n not in taken and not _NO_EVENT.search(names[n])]
    worded = [
        n for n in free if any(re.search(r"[^\W\d]", cell) and cell.lower() not in MISSING for cell in layout.cells(n))
    ]
    if not worded:
        raise InputError(f"{layout.path} has no column that says what happened. Add a column 'event'.")

    def rank(column: int) -> int:
        name = names[column]
        if name == "event" or _DRUG.search(name):
            return -2 if name == "event" else -1
        return {"event": 0, "label": 1, "": 2}.get(layout.roles[column], 3) + (3 if name == "name" else 0)

    return min(worded, key=rank)


def _with_whole_texts(layout: Layout, columns: Columns, label: int) -> Layout:
    """Join the words of each event again, where spaces set the columns apart."""
    timed = any(column is not None and column > label for column in columns[:-1])
    if timed or any(layout.names[label + 1 :]) or any(" " in cell for cell in layout.cells(label)):
        return layout
    rows = [Row(line, [*cells[:label], " ".join(cells[label:]).strip()]) for line, cells in layout.rows]
    return replace(layout, rows=rows)


def _event_rows(layout: Layout, start: int, label: int) -> list[Row]:
    """Leave out rows of units, totals and scored stages, and warn of an event without a time."""
    rows: list[Row] = []
    for row in layout.rows:
        text = row.cell(label)
        if (
            text.lower() in MISSING
            or is_own_note(text)
            or (stage_named(text) and (says_stage(text) or states_gap(text)))
        ):
            continue
        if re.search(r"\d", row.cell(start)):
            rows.append(row)
        elif not re.match("tota|sum", plain_words(" ".join(row.cells))) and not text.startswith(("[", "(")):
            warn(f"{layout.path}, line {row.line} has no time, so its event is left out.")
    return rows


def _is_scoring(events: Sequence[Event]) -> bool:
    """Whether the stage words in a table are scored epochs. Otherwise they are a nurse's notes, such as "Awake"."""
    stages = [event for event in events if stage_named(event.text)]
    onsets = {event.onset for event in stages}
    return 2 * sum(event.onset + EPOCH_SECONDS in onsets for event in stages) > max(len(stages), 8)


def _doses(layout: Layout, column: int | None, unit: int | None) -> list[tuple[float | None, str]]:
    """Read each row's dose, with its unit from the cell, from a column of units or from the column's name."""
    if column is None:
        return [(None, "")] * len(layout.rows)
    amounts = [
        _AMOUNT.fullmatch(_STOPPED.sub("0", unicodedata.normalize("NFKC", cell))) for cell in layout.cells(column)
    ]
    stated = re.search(r"[(\[](.+)[)\]]", layout.names[column])
    doses = []
    for row, amount, dose in zip(
        layout.rows, amounts, parse_numbers([one[1] if one else "" for one in amounts]), strict=True
    ):
        cell = row.cell(column)
        if (dose is None or dose < 0) and re.search(r"(?i)[\d#]|^inf(inity)?$", cell) and cell.lower() not in MISSING:
            raise not_a_number(layout.path, row, column, "a dose, such as 0.1 or 0.1 mg/kg/h")
        written = (amount and amount[2]) or row.cell(unit) or (stated[1] if stated else "")
        doses.append((dose, "" if dose is None else written))
    return doses


def _check_units(path: Path, events: Iterable[Event]) -> None:
    units: dict[str, dict[str, str]] = {}
    for event in events:
        if event.unit:
            spelt = re.sub("^(µ|μ|mc)g", "ug", event.unit.lower().replace(" ", ""))
            units.setdefault(event.text.casefold(), {})[spelt] = event.unit
    for name, found in units.items():
        if len(found) > 1:
            listed = " and ".join(map(quoted, found.values()))
            warn(f"{path} gives {quoted(name)} in {listed}. Doses are not converted: use one unit for each event name.")


def _owners(layout: Layout, column: int | None, events: Sequence[Event]) -> list[str]:
    """Give each row's subject, or an empty text where it is everybody's."""
    cells = [original_text(row.cell(column)) for row in layout.rows]
    cells = ["" if cell.lower() in MISSING else cell for cell in cells]
    named = list(filter(None, cells))
    blank = [
        row for row, cell, event in zip(layout.rows, cells, events, strict=True) if not cell and not _is_lights(event)
    ]
    if blank and named:
        where = f"{layout.path}, line {blank[0].line} names no subject"
        if cells[0] and len(set(named)) == len(named) > 1:  # each once, as merged cells are saved
            raise InputError(f"{where}, and may belong to the one above. Give every row its subject, or write 'all'.")
        warn(f"{where}, so its event counts for every subject. Write 'all' there if that is meant.")
    return ["" if cell.lower() in _EVERYBODY else cell for cell in cells]


def _code(subject: str) -> str:
    """Give one spelling to ``P-01`` and ``p01``, and to ``007``, ``7`` and ``7.0``, which a spreadsheet confuses."""
    if number := re.fullmatch(r"(\d+)(?:[.,]0+)?", subject.strip()):
        return str(int(number[1]))
    words = plain_words(subject).removeprefix("sub ")
    return str(int(words)) if words.isdecimal() else re.sub(r"(?<=\D) (?=\d)", "", words) or subject


def _annotations_in(path: Path, timeline: Timeline | None) -> Sequence[Annotation] | None:
    """Read an EDF+, MNE or XML file's annotations onto the recording's clock. None if the file is a table."""
    if is_edf(path):
        found = read_annotations(path)
        return _moved(found.events, Origin.of_header(found.start, found.start_time), timeline)
    if has_markers(path):
        own = open_recording(path)
        return _moved(own.annotations(), Timeline.of(own).origin, timeline)
    if not is_workbook(path, content := read_bytes(path, MOST_MEGABYTES)) and is_xml(text := decode(path, content)):
        return _moved(*xml_events(path, text), timeline)
    return None


def _timeline(recording: Clock) -> Timeline | None:
    if not isinstance(recording, Hypnogram):
        return None if recording is None else Timeline.of(recording)
    span = Span(recording.first_onset, EPOCH_SECONDS * len(recording))
    return Timeline(
        "the hypnogram", Origin.of_header(recording.start, recording.start_time, recording.timezone), (span,)
    )


def _shown(text: str) -> str:
    """Put an event's text on one line, without the channel that EDF+ puts after ``@@``."""
    return " ".join("".join(sign if sign.isprintable() else " " for sign in text.partition("@@")[0]).split())


def _in_order(events: Iterable[Event]) -> list[Event]:
    return sorted(dict.fromkeys(events), key=lambda event: event.onset)


def _without_stages(annotations: Iterable[Annotation]) -> list[Event]:
    events = []
    for onset, duration, whole in annotations:
        text = _shown(whole)
        named = stage_named(text)
        # A bare "awake" without a duration is a nurse's note; one that lasts an epoch is a stage.
        stage = named not in (None, UNSCORED) and ((duration or 0) >= 15 or len(text) < 5 or not text.isalpha())
        skipped = stage or (named and (says_stage(text) or states_gap(text))) or is_own_note(text)
        if text and not skipped and not _BOOKKEEPING.match(plain_words(text)):
            events.append(Event(round(onset, 6), max(duration or 0.0, 0.0), text))
    return _in_order(events)


def _moved(listed: Sequence[Annotation], origin: Origin, timeline: Timeline | None) -> Sequence[Annotation]:
    """Move annotations that count from their own file's start onto the recording's clock."""
    if timeline is None or origin.time_of_day is None or timeline.origin.time_of_day is None:
        return listed
    if origin.dates and timeline.origin.dates:
        shift = min(
            (seconds_between(timeline.origin.dates[0], start, timeline.origin.timezone) for start in origin.dates),
            key=abs,
        )
    else:
        shift = nearest_onset(
            seconds_of_day(origin.time_of_day) - seconds_of_day(timeline.origin.time_of_day), timeline.span
        )
    return [(onset + shift, duration, text) for onset, duration, text in listed]


def _check_inside(path: Path, events: Sequence[Event], timeline: Timeline | None) -> None:
    if timeline is None:
        return
    span = timeline.span
    far = sum(event.onset > span.end + HOUR or event.onset + event.duration < span.onset - HOUR for event in events)
    runs = f"{timeline.name}, which runs {span_text(span, timeline.origin)}"
    if far and far == len(events):
        raise InputError(f"No event of {path} falls within {runs}. Check its dates, and that it is this patient's.")
    if far:
        warn(f"{far} of the {len(events)} events of {path} fall outside {runs}.")
