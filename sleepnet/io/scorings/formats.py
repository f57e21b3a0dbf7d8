"""Telling the format of a scoring from its content."""

import warnings
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.io.kinds import refuse_other_kind
from sleepnet.io.scorings.annotations import has_markers, is_edf, list_annotations, list_markers
from sleepnet.io.scorings.epoching import with_durations
from sleepnet.io.scorings.labelling import labelled
from sleepnet.io.scorings.listing import MOST_MEGABYTES, Listing, NoStages
from sleepnet.io.scorings.plausibility import Implausible, check_plausible, is_chart
from sleepnet.io.scorings.tabular import NoSuchColumn, list_table
from sleepnet.io.scorings.text_formats import is_json, is_luna, is_rdann, json_rows, list_rdann, luna_rows
from sleepnet.io.scorings.words import Codes
from sleepnet.io.scorings.xml_formats import is_xml, list_xml
from sleepnet.io.tables.reading import Row, collected, is_workbook, named_sheets, text_rows
from sleepnet.io.tables.text import decode, quoted, read_bytes

_LEGEND_ROWS = 20


class _Sheet(NamedTuple):
    name: str
    listing: Listing
    step: float | None  # seconds, if its rows come at even steps
    warnings: list[warnings.WarningMessage]  # held back until the sheet is chosen


def list_workbook(path: Path, content: bytes, codes: Codes, column: str | None) -> Listing:
    sheets = {name: collected(path, rows) for name, rows in named_sheets(path, content).items()}
    if len(sheets) == 1:
        [(name, rows)] = sheets.items()
        listing = labelled(list_table(path, rows, codes, column), codes)
        if listing.counted and _draws_steps(rows):
            raise _chart_only(path, name)
        return listing
    read: list[_Sheet] = []
    errors: list[tuple[InputError, int]] = []
    for name, rows in sheets.items():
        try:
            read.append(_read(path, name, rows, codes, column))
        except InputError as error:
            errors.append((_chart_only(path, name) if _draws_steps(rows) else error, len(rows)))
    beside_the_point = (NoStages, NoSuchColumn, Implausible)
    errors.sort(key=lambda one: (isinstance(one[0], NoStages), one[1] < 5, isinstance(one[0], Implausible), -one[1]))
    faults = [error for error, rows in errors if not isinstance(error, beside_the_point) and rows >= 5]
    if not read:
        raise errors[0][0] if errors else NoStages(f"{path} has no visible sheet. Give the file with the scoring.")
    fullest = max(read, key=lambda sheet: len(sheet.listing.marks))
    if rivals := [sheet.name for sheet in read if sheet is not fullest and _is_rival(sheet, fullest)]:
        raise InputError(
            f"{path} has stages on several sheets: {', '.join(map(quoted, [fullest.name, *rivals]))}. "
            "Save the sheet to use as a file of its own."
        )
    stages = [mark.text for mark in fullest.listing.marks]
    if len(set(stages)) == len(stages):
        faults += [error for error, _ in errors if isinstance(error, Implausible)]
    if faults and len(stages) < _LEGEND_ROWS:
        raise faults[0]  # what could be read is only a legend or a summary
    for one in fullest.warnings:
        warnings.warn(one.message, stacklevel=1)
    if len(read) > 1 or faults:
        warn(f"{path} has several sheets. {quoted(fullest.name)} is read, with {len(fullest.listing.marks)} stages.")
    return fullest.listing


def _read(path: Path, name: str, rows: list[Row], codes: Codes, column: str | None) -> _Sheet:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        listing, said = labelled(list_table(path, rows, codes, column), codes), list(caught)
        if is_chart(listing) or (listing.counted and _draws_steps(rows)):
            raise _chart_only(path, name)
        check_plausible(timed := with_durations(listing))
        return _Sheet(name, listing, timed.epoch, said)


def _is_rival(sheet: _Sheet, fullest: _Sheet) -> bool:
    """Whether it could be the scoring too. A chart that is drawn at short steps has more rows than the scoring."""
    rows = len(sheet.listing.marks)
    oversampled = (fullest.step or EPOCH_SECONDS) < (sheet.step or 0) and rows >= _LEGEND_ROWS
    return oversampled or 2 * rows > len(fullest.listing.marks)


def _chart_only(path: Path, name: str) -> Implausible:
    return Implausible(
        f"The sheet {quoted(name)} of {path} holds a chart's data, and no sheet holds the scoring itself. "
        "Export the stages with a row for each epoch, as a file of their own."
    )


def _draws_steps(rows: list[Row]) -> bool:
    """Whether a sheet whose times were not understood is a chart's data, with each time given twice."""
    firsts = [row.cell(0) for row in rows if row.cell(0)]
    twice = sum(one == following for one, following in pairwise(firsts))
    return 0.3 * len(firsts) < twice < 0.6 * len(firsts) and len(set(firsts)) > 0.4 * len(firsts) > 3


def list_stages(path: Path, codes: Codes, column: str | None) -> Listing:
    """List the stages in a file of any format, in order of time."""
    try:
        return _listed(path, codes, column)
    except InputError:
        try:
            refuse_other_kind(path, "scoring")
        except InputError as other:
            raise NoStages(str(other)) from None
        raise


def _listed(path: Path, codes: Codes, column: str | None) -> Listing:
    if is_edf(path) or (path.suffix.lower() in (".edf", ".bdf") and path.is_file() and not _is_text(path)):
        return labelled(list_annotations(path), codes)
    if has_markers(path):
        return labelled(list_markers(path), codes)
    content = read_bytes(path, MOST_MEGABYTES)
    if is_workbook(path, content):
        return list_workbook(path, content, codes, column)
    text = decode(path, content)
    if is_xml(text):
        listing = list_xml(path, text, column)
    elif is_json(text):
        listing = replace(list_table(path, collected(path, iter(json_rows(path, text))), codes, column), format="JSON")
    elif is_rdann(path, text):
        listing = list_rdann(path, text)
    elif is_luna(path, text):
        listing = list_table(path, collected(path, luna_rows(path, text)), codes, None)
        listing = replace(listing, format="Luna annotations")
    else:
        listing = list_table(path, collected(path, text_rows(path, text)), codes, column)
    return labelled(listing, codes)


def _is_text(path: Path) -> bool:
    """Whether a file named as an EDF is a table after all. A damaged EDF then gets the EDF reader's message."""
    try:
        with path.open("rb") as file:
            return b"\n" in file.read(200)
    except OSError:
        return False
