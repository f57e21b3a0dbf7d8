"""Which sheet of a workbook holds the scoring. A report has others too: a summary, a legend, a chart's data."""

import warnings
from itertools import pairwise
from pathlib import Path

from sleepnet.errors import InputError, warn
from sleepnet.io.scorings.epoching import with_durations
from sleepnet.io.scorings.labelling import labelled
from sleepnet.io.scorings.listing import Listing, NoStages
from sleepnet.io.scorings.plausibility import Implausible, check_plausible, is_chart
from sleepnet.io.scorings.stage_column import NoSuchColumn
from sleepnet.io.scorings.tabular import list_table
from sleepnet.io.scorings.words import Codes
from sleepnet.io.tables.reading import Row, collected, sheets_of

_LEGEND_ROWS = 20


def list_workbook(path: Path, content: bytes, codes: Codes, column: str | None) -> Listing:
    sheets = [collected(path, rows) for rows in sheets_of(path, content)]
    if len(sheets) == 1:
        return labelled(list_table(path, sheets[0], codes, column), codes)
    read: list[tuple[Listing, list[warnings.WarningMessage]]] = []
    errors: list[tuple[InputError, int]] = []
    for rows in sheets:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                listing = labelled(list_table(path, rows, codes, column), codes)
                said = list(caught)
                if is_chart(listing):
                    raise _chart_only(path)
                check_plausible(with_durations(listing))
                read.append((listing, said))
            except InputError as error:
                errors.append((_chart_only(path) if _draws_steps(rows) else error, len(rows)))
    beside_the_point = (NoStages, NoSuchColumn, Implausible)
    errors.sort(key=lambda one: (isinstance(one[0], NoStages), one[1] < 5, isinstance(one[0], Implausible), -one[1]))
    faults = [(error, rows) for error, rows in errors if not isinstance(error, beside_the_point) and rows >= 5]
    if not read:
        raise errors[0][0] if errors else NoStages(f"{path} has no visible sheet. Give the file with the scoring.")
    fullest, said = max(read, key=lambda one: len(one[0].marks))
    if sum(2 * len(listing.marks) > len(fullest.marks) for listing, _ in read) > 1:
        raise InputError(f"{path} has stages on several sheets. Save the sheet to use as a file of its own.")
    if faults and len(fullest.marks) < _LEGEND_ROWS:
        raise faults[0][0]  # what could be read is only a legend or a summary
    for one in said:
        warnings.warn(one.message, stacklevel=1)
    if len(read) > 1 or faults:
        warn(f"{path} has several sheets. The one with {len(fullest.marks)} stages is read.")
    return fullest


def _chart_only(path: Path) -> Implausible:
    return Implausible(
        f"{path} has a sheet with a chart's data, which gives each time twice, and no sheet with the scoring itself. "
        "Export the stages with a row for each epoch."
    )


def _draws_steps(rows: list[Row]) -> bool:
    """As `is_chart`, for a sheet that could not be read."""
    firsts = [row.cell(0) for row in rows if row.cell(0)]
    twice = sum(one == following for one, following in pairwise(firsts))
    return 0.3 * len(firsts) < twice < 0.6 * len(firsts) and len(set(firsts)) > 0.4 * len(firsts) > 3
