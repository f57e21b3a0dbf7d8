"""Scorings as tables and lists: RemLogic, Domino, Noxturnal, HMC, NCH, BIDS, spreadsheets and sleepnet's own."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.core.flags import flag_bits
from sleepnet.core.stages import SCHEMES, UNSCORED
from sleepnet.core.zones import clock_time, zone_named
from sleepnet.io.clock import Origin
from sleepnet.io.scorings.annotations import MNE_FORMAT, findings_in, mne_origin
from sleepnet.io.scorings.bids import sidecar_codes
from sleepnet.io.scorings.layout import Layout, find_layout
from sleepnet.io.scorings.listing import Listing, Mark, ModelColumns, NoStages
from sleepnet.io.scorings.pauses import is_pause, is_resumption
from sleepnet.io.scorings.timing import Timing, timing_of
from sleepnet.io.scorings.words import (
    CODES_OPTION,
    COLUMN_OPTION,
    Codes,
    code_key,
    is_number,
    is_other_event,
    says_stage,
    stage_named,
)
from sleepnet.io.tables.reading import MISSING, Row, parse_number
from sleepnet.io.tables.text import plain_words, quoted
from sleepnet.io.tables.writing import original_text

_MOST_CODES = 15
_TRUE = ("true", "1", "waar", "wahr", "vrai")  # a spreadsheet translates it


class NoSuchColumn(InputError):
    """The column that the user named is not in this table."""


class Content(NamedTuple):
    """How many of a column's cells are what."""

    stages: int
    numbers: int  # counted only if they are few and small enough to be codes
    others: int

    @property
    def stage_share(self) -> float:
        return self.stages / max(sum(self), 1)


def _content(cells: list[str], codes: Codes) -> Content:
    counts = Counter(cells)
    numbers = {cell for cell in counts if is_number(cell)}
    keys = {code_key(cell) for cell in numbers}
    coded = len(keys) <= _MOST_CODES and all(key.lstrip("-").isdigit() and len(key) <= 3 for key in keys)
    words = {cell: codes.get(code_key(cell)) or stage_named(cell) for cell in counts.keys() - numbers}
    stages = sum(counts[cell] for cell, stage in words.items() if stage not in (None, UNSCORED) or says_stage(cell))
    others = sum(counts[cell] for cell, stage in words.items() if stage is None and not says_stage(cell))
    counted = sum(counts[cell] for cell in numbers)
    return Content(stages, counted, others) if coded else Content(stages, 0, others + counted)


def stage_column(layout: Layout, wanted: str | None, codes: Codes) -> tuple[int, bool]:
    """Find the column with the stages, and whether it lists other events too. Raise if two could be meant."""
    if len(layout.names) == 1:
        return 0, False
    if wanted:
        column = _named(layout, str(wanted))
        return column, layout.roles[column] == "event"
    contents = {n: _content(layout.cells(n), codes) for n in layout.columns("stage", "label", "event", "")}
    named = [n for n in layout.columns("stage") if contents[n].stages or contents[n].numbers]
    events = [n for n in layout.columns("event", "label", "") if contents[n].stages]
    events.sort(key=lambda n: -contents[n].stages)
    # RemLogic and Noxturnal give the stage during every event in one column, and the stages as events in another.
    for n in events:
        cells = layout.cells(n)
        # Snores may far outnumber the stages, but every row has an event. Notes beside epochs leave most rows empty.
        listed = contents[n].others and contents[n].stages > 2 and sum(contents[n]) > 0.8 * len(cells)
        listed = listed or any(cell.startswith("SLEEP-") for cell in cells)
        if layout.roles[n] == "event" and (listed or _repeats_a_column(layout, n, named, contents[n])):
            return n, True
    filled = [n for n in events if not named or layout.roles[n] != "event" or contents[n].stages > len(layout.rows) / 2]
    if candidates := sorted({*named, *(n for n in filled if contents[n].stage_share > 0.8)}):
        column = _only(layout, candidates, contents)
        return column, layout.roles[column] == "event" or (layout.roles[column] == "" and contents[column].others > 2)
    if events:
        return events[0], True
    if unknown := layout.columns("stage"):
        return unknown[0], False
    return _numbered(layout, contents)


def _repeats_a_column(layout: Layout, events: int, named: list[int], content: Content) -> bool:
    """Whether most rows are stage events, each of which has its own stage in the one stage column."""
    if len(named) != 1 or content.stages < len(layout.rows) / 2:
        return False
    pairs = {(stage_named(row.cell(events)), stage_named(row.cell(named[0]))) for row in layout.rows}
    return all(event == stage for event, stage in pairs if event not in (None, UNSCORED))


def _named(layout: Layout, wanted: str) -> int:
    for spelt in (str, plain_words):
        found = [column for column, name in enumerate(layout.names) if name and spelt(name) == spelt(wanted)]
        if len(found) == 1:
            return found[0]
    if wanted.isascii() and wanted.isdigit() and 1 <= int(wanted) <= len(layout.names):
        return int(wanted) - 1
    titles = ", ".join(layout.title(column) for column in range(min(len(layout.names), 30)))
    raise NoSuchColumn(
        f"{layout.path} has no single column {quoted(wanted)}. Its columns are {titles}: "
        f"give a name or a number with {COLUMN_OPTION}."
    )


def _only(layout: Layout, candidates: list[int], contents: dict[int, Content]) -> int:
    """Choose among columns that say the same, preferring words to codes. Raise if they differ."""
    names = {column: plain_words(layout.names[column]) for column in candidates}
    if sorted(names.values()) == ["cast defined stage", "user defined stage"]:  # Grass Twin: its own, and the scorer's
        return max(candidates, key=names.__getitem__)
    if not any(names.values()):  # a column of zeros beside the codes, as in Stanford's .STA
        candidates = [column for column in candidates if len(set(layout.cells(column))) > 1] or candidates
    chosen = max(candidates, key=lambda column: contents[column].stages)
    stages = [stage_named(cell) or cell for cell in layout.cells(chosen)]
    for column in set(candidates) - {chosen}:
        cells = [stage_named(cell) or cell for cell in layout.cells(column)]
        coded = contents[chosen].stages and not contents[column].stages
        if cells != stages and not (coded and len(set(zip(cells, stages, strict=True))) == len(set(cells))):
            raise InputError(
                f"{layout.path} has several stage columns: {', '.join(map(layout.title, candidates))}. "
                f"Choose one with {COLUMN_OPTION}."
            )
    return chosen


def _numbered(layout: Layout, contents: dict[int, Content]) -> tuple[int, bool]:
    """Find a column of codes under a name that does not say "stage"."""

    def holds_codes(column: int) -> bool:
        cells = layout.cells(column)
        codes = {float(code_key(cell)) for cell in set(cells) if is_number(cell)}
        small = layout.roles[column] or (len(layout.names) <= 4 and max(codes, default=0) < 20)
        return bool(contents[column].numbers and small and len(codes) < len(cells))

    if candidates := [column for column in contents if holds_codes(column)]:
        column = _only(layout, [n for n in candidates if layout.roles[n]] or candidates, contents)
        return column, any(contents[n].others for n in layout.columns("event"))
    if events := layout.columns("event", "label"):
        return events[0], True
    raise NoStages(
        f"{layout.path} has no column with sleep stages. Give the file with the scoring, name the column with "
        f"{COLUMN_OPTION}, or say what its words mean with {CODES_OPTION}."
    )


def _names(layout: Layout) -> list[str]:
    return [plain_words(name).replace(" ", "_") for name in layout.names]


def is_staged(layout: Layout) -> bool:
    names = set(_names(layout))
    return (
        "onset" in names
        and bool(names & {"stage", "trial_type"})
        and ("p_w" in names or {"confidence", "flag"} <= names)
    )


def with_model_columns(listing: Listing, layout: Layout) -> Listing:
    names = _names(layout)

    def texts(name: str) -> list[str]:
        return layout.cells(names.index(name)) if name in names else [""] * len(layout.rows)

    def numbers(name: str) -> NDArray[np.float64]:
        return np.array([parse_number(cell) for cell in texts(name)], dtype=np.float64)

    classes = {name[2:].upper() for name in names if name.startswith("p_")}
    scheme = next((scheme for scheme in SCHEMES.values() if set(scheme.classes) == classes), None)
    probabilities = None
    if scheme is not None:
        probabilities = np.column_stack([numbers(f"p_{name.lower()}") for name in scheme.classes])
        if (np.abs(probabilities - 0.5) > 0.501).any():
            probabilities = None  # a spreadsheet took the decimal point for a sign between thousands
    after = names.index("channel") + 1 if "channel" in names else len(names)
    curves = {
        layout.names[column]: numbers(names[column])
        for column in range(after, len(names))
        if names[column] not in ("", "trained_on", "timezone", "findings")
        and all(c.lower() in MISSING or parse_number(c) is not None for c in layout.cells(column))
    }
    flags = np.array([flag_bits(cell) for cell in texts("flag")], dtype=np.uint32)
    return replace(
        listing,
        scheme=scheme,
        origin=_origin_in_zone(listing, texts("time"), texts("timezone")),
        findings=findings_in(texts("findings")),
        trained_on=any(plain_words(cell) in _TRUE for cell in texts("trained_on")),
        channel=original_text(next((cell for cell in texts("channel") if cell not in MISSING), "")),
        model_columns=ModelColumns([row.line for row in layout.rows], flags, probabilities, curves),
    )


def _origin_in_zone(listing: Listing, times: list[str], zones: list[str]) -> Origin:
    """Find onset 0 on a clock that may have changed since, from the first row that still has its UTC offset."""
    timezone = next((zone_named(cell).key for cell in zones if cell.lower() not in MISSING), "")
    if not timezone:
        return listing.origin
    for mark, cell in zip(listing.marks, times, strict=True):
        with suppress(ValueError):
            start = clock_time(datetime.fromisoformat(cell), -mark.onset, timezone).replace(tzinfo=None)
            return Origin.of_header(start, None, timezone)
    return replace(listing.origin, timezone=timezone, utc=False)


def list_table(path: Path, sheet: list[Row], codes: Codes, column: str | None) -> Listing:
    layout = find_layout(path, sheet, codes)
    if not layout.rows:
        raise NoStages(f"{path} holds no sleep stages: it has no rows of data. Give the file with the scoring.")
    staged, name = is_staged(layout), _format_name(layout)
    if staged and plain_words(str(column)) not in map(plain_words, layout.names):
        column = None  # it was meant for the scorer's file
    stage, among_events = stage_column(layout, column, codes)
    among_events &= not staged
    layout, paused = _with_pauses(layout, stage)
    if among_events and not paused:
        passed = {text for text in set(layout.cells(stage)) if _is_passed_over(text, codes)}
        layout = replace(layout, rows=[row for row in layout.rows if row.cell(stage) not in passed] or layout.rows)
    timing = timing_of(layout, stage, codes, staged=staged)
    if not among_events and not staged:
        _refuse_events_alone(timing, stage)
    marks = [
        Mark(onset, duration, row.cell(stage), row.line)
        for row, onset, duration in zip(timing.layout.rows, timing.onsets, timing.durations, strict=True)
    ]
    fixed = {"a": UNSCORED} if name == "Domino export" else {} if staged else sidecar_codes(path, layout.names[stage])
    listing = Listing(
        path,
        name,
        marks,
        _orig_time(layout) if name == MNE_FORMAT and not timing.clocked else timing.origin,
        among_events and not timing.counted,
        timing.counted,
        fixed,
        recording_id=_recording_id(layout),
        clocked=timing.clocked,
        from_first_sample=name == MNE_FORMAT and not timing.clocked,
        assumes_epochs=timing.assumes_epochs,
        times=timing.times,
        stated_span=layout.stated_span,
        pauses=timing.pauses,
    )
    return with_model_columns(listing, timing.layout) if staged else listing


def _recording_id(layout: Layout) -> str:
    cells = set(layout.cells(layout.names.index("recording_id"))) if "recording_id" in layout.names else set()
    named = [cell for cell in cells if re.fullmatch("r(?:[0-9a-f]{16}){1,2}", cell)]
    return named[0] if len(named) == 1 else ""


def _orig_time(layout: Layout) -> Origin:
    """Read the time that the onsets in MNE's text count from."""
    try:
        return mne_origin(datetime.fromisoformat(layout.facts.get("orig time", "")[:26]).replace(tzinfo=None))
    except ValueError:
        return Origin()


def _with_pauses(layout: Layout, stage: int) -> tuple[Layout, bool]:
    """Whether the table logs a pause. One in another column, beside an empty stage, is moved to the stage's."""
    rows = list(layout.rows)
    for column in set(layout.columns("event", "other", "")) - {stage}:
        for n, row in enumerate(rows if "" in layout.cells(stage) else ()):
            if not row.cell(stage) and (is_pause(row.cell(column)) or is_resumption(row.cell(column))):
                cells = [row.cell(column if place == stage else place) for place in range(len(layout.names))]
                rows[n] = Row(row.line, cells)
    words = {row.cell(stage) for row in rows}
    paused = any(map(is_pause, words)) and any(map(is_resumption, words))
    first = next((n for n, row in enumerate(rows) if paused and is_pause(row.cell(stage))), len(rows))
    paused = any(is_resumption(row.cell(stage)) for row in rows[first:])
    return replace(layout, rows=rows) if paused else layout, paused


def _refuse_events_alone(timing: Timing, stage: int) -> None:
    """Refuse a list of apnoeas or arousals with the stage during each, since it leaves the rest of the night out."""
    layout, steps = timing.layout, np.diff(timing.onsets).round()
    if len(steps) < 2 or np.mean(steps % 10 == 0) > 0.5:
        return
    for column in set(layout.columns("event", "")) - {stage}:
        if np.mean([is_other_event(cell) for cell in layout.cells(column)]) > 0.8:
            raise NoStages(
                f"{layout.path} gives the stage only during other events, such as apnoeas. "
                "Export it again with the sleep stages among the events."
            )


def _is_passed_over(text: str, codes: Codes) -> bool:
    """Whether a row is another event, to drop before times are read: those are often out of order or incomplete."""
    if code_key(text) in codes or text == UNSCORED or (is_pause(text) and "paused" in text.lower()):
        return False
    return text.lower() in MISSING or (is_other_event(text) and not stage_named(text))


def _format_name(layout: Layout) -> str:
    names = set(map(plain_words, layout.names))
    if is_staged(layout):
        return "sleepnet hypnogram"
    if layout.above and plain_words(layout.above[0].cell(0)) == "mne annotations":
        return MNE_FORMAT
    if layout.path.suffix.lower() == ".csv" and layout.names[:3] == ["onset", "duration", "description"]:
        return MNE_FORMAT
    if "signal id" in layout.facts:
        return "Domino export"
    if layout.above and "remlogic" in plain_words(layout.above[0].cell(0)):
        return "RemLogic export"
    if "recording onset" in names:
        return "HMC table"
    if layout.path.name.lower().endswith("_events.tsv"):
        return "BIDS events"
    return "list of stages" if len(layout.names) == 1 else "table"
