"""Telling the format of a scoring from its content."""

from dataclasses import replace
from pathlib import Path

from sleepnet.errors import InputError
from sleepnet.io.kinds import refuse_other_kind
from sleepnet.io.scorings.annotations import has_markers, is_edf, list_annotations, list_markers
from sleepnet.io.scorings.json_lists import is_json, json_rows
from sleepnet.io.scorings.labelling import labelled
from sleepnet.io.scorings.listing import MOST_MEGABYTES, Listing, NoStages
from sleepnet.io.scorings.luna import is_luna, luna_rows
from sleepnet.io.scorings.rdann import is_rdann, list_rdann
from sleepnet.io.scorings.sheets import list_workbook
from sleepnet.io.scorings.tabular import list_table
from sleepnet.io.scorings.words import Codes
from sleepnet.io.scorings.xml_formats import is_xml, list_xml
from sleepnet.io.tables.reading import collected, text_rows
from sleepnet.io.tables.text import decode, read_bytes
from sleepnet.io.tables.workbooks import is_workbook


def list_stages(path: Path, codes: Codes, column: str | None) -> Listing:
    """The stages in a file of any format, in order of time."""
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
    """An EDF whose header is damaged gets the EDF reader's message; a table under such a name is still read."""
    try:
        with path.open("rb") as file:
            return b"\n" in file.read(200)
    except OSError:
        return False
