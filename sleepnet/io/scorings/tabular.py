"""Scorings as tables and lists: RemLogic, Domino, Noxturnal, HMC, NCH, BIDS, spreadsheets and sleepnet's own."""

import re
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from sleepnet.io.clock import Origin
from sleepnet.io.scorings.annotations import MNE_FORMAT, mne_origin
from sleepnet.io.scorings.layout import Layout, find_layout
from sleepnet.io.scorings.listing import Listing, Mark, NoStages
from sleepnet.io.scorings.pauses import is_pause, is_resumption
from sleepnet.io.scorings.sidecars import sidecar_codes
from sleepnet.io.scorings.stage_column import stage_column
from sleepnet.io.scorings.staged import is_staged, with_model_columns
from sleepnet.io.scorings.timing import Timing, timing_of
from sleepnet.io.scorings.words import Codes, code_key, is_other_event, stage_named
from sleepnet.io.tables.reading import MISSING, Row
from sleepnet.io.tables.text import plain_words
from sleepnet.stages import UNSCORED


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
    named = [cell for cell in cells if re.fullmatch("r[0-9a-f]{16}", cell)]
    return named[0] if len(named) == 1 else ""


def _orig_time(layout: Layout) -> Origin:
    """What the onsets in MNE's text count from."""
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
    """A list of apnoeas or arousals may give the stage during each, which leaves the rest of the night out."""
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
    """Such rows are dropped before their times are read, since they are often out of order or incomplete."""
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
