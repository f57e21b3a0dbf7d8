"""Scorings as tables and lists: RemLogic, Domino, Noxturnal, HMC, NCH, BIDS, spreadsheets and sleepnet's own."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sleepnet.io.scorings.layout import Layout, find_layout
from sleepnet.io.scorings.listing import Listing, Mark, NoStages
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
    if among_events:
        passed = {text for text in set(layout.cells(stage)) if _is_passed_over(text, codes)}
        layout = replace(layout, rows=[row for row in layout.rows if row.cell(stage) not in passed] or layout.rows)
    timing = timing_of(layout, stage, codes, staged=staged)
    if not among_events and not staged:
        _refuse_events_alone(timing, stage)
    marks = [
        Mark(onset, duration, row.cell(stage), row.line)
        for row, onset, duration in zip(timing.layout.rows, timing.onsets, timing.durations, strict=True)
    ]
    fixed = {"a": UNSCORED} if name == "Domino export" else sidecar_codes(path, layout.names[stage])
    listing = Listing(path, name, marks, timing.origin, among_events and not timing.counted, timing.counted, fixed)
    return with_model_columns(listing, timing.layout) if staged else listing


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
    if code_key(text) in codes or text == UNSCORED:
        return False
    return text.lower() in MISSING or (is_other_event(text) and not stage_named(text))


def _format_name(layout: Layout) -> str:
    names = set(map(plain_words, layout.names))
    if is_staged(layout):
        return "sleepnet hypnogram"
    if "signal id" in layout.facts:
        return "Domino export"
    if layout.above and "remlogic" in plain_words(layout.above[0].cell(0)):
        return "RemLogic export"
    if "recording onset" in names:
        return "HMC table"
    if layout.path.name.endswith("_events.tsv"):
        return "BIDS events"
    return "list of stages" if len(layout.names) == 1 else "table"
