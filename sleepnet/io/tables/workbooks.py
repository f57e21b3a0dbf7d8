"""The cells of an xlsx workbook, as the text that a CSV of it would hold."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from sleepnet.errors import InputError
from sleepnet.io.tables.text import MEGABYTE, NotText

_MOST_UNPACKED = 200 * MEGABYTE
_MOST_CELLS = 5_000_000
_MOST_TAGS = 2_000_000  # a filled cell takes two
_MOST_ROWS = 1_048_576  # Excel's own limit
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path, content: bytes) -> bool:
    if content.startswith(_OLD_EXCEL):
        raise NotText(f"{path} is an old (.xls) or password-protected Excel file. Save it as plain .xlsx or CSV.")
    return content.startswith(b"PK\x03\x04")


def workbook_sheets(path: Path, content: bytes) -> dict[str, list[list[str]]]:
    """The visible sheets by their names, each as rows of cells. Formulas give the values last saved."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
                raise InputError(f"{path} unpacks to over {_MOST_UNPACKED // MEGABYTE} MB, the limit. Save it as CSV.")
            _count_tags(path, archive)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
            return {one.title: list(_rows(path, one)) for one in book.worksheets if one.sheet_state == "visible"}
    except InputError:
        raise
    except Exception:  # openpyxl lets every error of zipfile, zlib and the XML parser through
        raise NotText(f"{path} is not an xlsx workbook, or is damaged. Save it again as .xlsx or CSV.") from None


def _count_tags(path: Path, archive: zipfile.ZipFile) -> None:
    """openpyxl builds a whole row before it can be counted, and a few kilobytes can unpack to millions of cells."""
    tags = 0
    for name in archive.namelist():
        with archive.open(name) as member:
            while block := member.read(MEGABYTE):
                tags += block.count(b"<") - block.count(b"</")
                if tags > _MOST_TAGS:
                    raise InputError(f"{path} holds over {_MOST_TAGS:,} cells and values, the limit. Save it as CSV.")


def _rows(path: Path, sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some writers state a size that is too small, and rows would be lost
    cells = 0
    for count, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        if cells > _MOST_CELLS or count > _MOST_ROWS:
            raise InputError(f"{path} has a sheet of over {_MOST_CELLS:,} cells or {_MOST_ROWS:,} rows. Save less.")
        texts = [_text(cell) for cell in row]
        yield texts if any(texts) else []


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        shown_digits = re.fullmatch("0+", cell.number_format or "")  # an id such as 007
        return f"{int(value):0{len(shown_digits[0]) if shown_digits else 1}d}"
    return str(value).strip()
