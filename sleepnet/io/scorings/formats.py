"""Telling the format of a scoring from its content."""

from dataclasses import replace
from pathlib import Path

from sleepnet.errors import InputError, warn
from sleepnet.io.scorings.annotations import has_markers, is_edf, list_annotations, list_markers
from sleepnet.io.scorings.json_lists import is_json, json_rows
from sleepnet.io.scorings.labelling import labelled
from sleepnet.io.scorings.listing import MOST_MEGABYTES, Listing, NoStages
from sleepnet.io.scorings.luna import is_luna, luna_rows
from sleepnet.io.scorings.tabular import list_table
from sleepnet.io.scorings.words import Codes
from sleepnet.io.scorings.xml_formats import is_xml, list_xml
from sleepnet.io.tables.reading import collected, sheets_of, text_rows
from sleepnet.io.tables.text import decode, read_bytes
from sleepnet.io.tables.workbooks import is_workbook


def list_stages(path: Path, codes: Codes, column: str | None) -> Listing:
    """The stages in a file of any format, in order of time."""
    if is_edf(path) or (path.suffix.lower() in (".edf", ".bdf") and path.is_file() and not _is_text(path)):
        return labelled(list_annotations(path), codes)
    if has_markers(path):
        return labelled(list_markers(path), codes)
    content = read_bytes(path, MOST_MEGABYTES)
    if is_workbook(path, content):
        return _list_workbook(path, content, codes, column)
    text = decode(path, content)
    if is_xml(text):
        listing = list_xml(path, text)
    elif is_json(text):
        listing = replace(list_table(path, collected(path, iter(json_rows(path, text))), codes, column), format="JSON")
    elif is_luna(path, text):
        listing = list_table(path, collected(path, luna_rows(path, text)), codes, None)
        listing = replace(listing, format="Luna annotations")
    else:
        listing = list_table(path, collected(path, text_rows(path, text)), codes, column)
    return labelled(listing, codes)


def _is_text(path: Path) -> bool:
    """An EDF whose header is damaged gets the EDF reader's message; a table under such a name is still read."""
    try:
        with path.open("rb") as file:
            return b"\n" in file.read(200)
    except OSError:
        return False


def _list_workbook(path: Path, content: bytes, codes: Codes, column: str | None) -> Listing:
    listings, errors = [], list[InputError]()
    for rows in sheets_of(path, content):
        try:
            listings.append(labelled(list_table(path, collected(path, rows), codes, column), codes))
        except InputError as error:
            errors.append(error)
    errors.sort(key=lambda error: isinstance(error, NoStages))
    if not listings:
        raise errors[0] if errors else NoStages(f"{path} has no visible sheet. Give the file with the scoring.")
    fullest = max(listings, key=lambda listing: len(listing.marks))
    if sum(2 * len(listing.marks) > len(fullest.marks) for listing in listings) > 1:
        raise InputError(f"{path} has stages on several sheets. Save the sheet to use as a file of its own.")
    if errors and not isinstance(errors[0], NoStages) and len(fullest.marks) < 20:
        raise errors[0]  # what could be read is only a legend or a summary
    if len(listings) > 1 or (errors and not isinstance(errors[0], NoStages)):
        warn(f"{path} has several sheets. The one with {len(fullest.marks)} stages is read.")
    return fullest
