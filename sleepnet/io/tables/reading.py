"""Tables as spreadsheets and sleep systems save them: any delimiter, encoding and decimal sign, or xlsx."""

import csv
import io
import math
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta
from functools import lru_cache
from itertools import islice, starmap
from pathlib import Path
from typing import Any, NamedTuple

from sleepnet.core.errors import InputError
from sleepnet.io.tables.text import MEGABYTE, NotText, decode, quoted, read_bytes

_MOST_UNPACKED = 200 * MEGABYTE
_MOST_CELLS = 5_000_000
_MOST_TAGS = 2_000_000  # a filled cell takes two
_MOST_ROWS = 1_048_576  # Excel's own limit
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
MOST_ROWS = 500_000
_LONGEST_LINE = 1_000_000
_DELIMITERS = "\t;,|"  # the first that fits wins, since a comma may be a decimal sign
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_REMARK = re.compile(r"\s*#(?!N/[AV]|N/B|NV\b|[A-Z/0]+[!?]|#+(?:$|[\t;,]))")
_DECIMAL_COMMA = re.compile(r"\s*[+-]?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?\s*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null", "none", "-", ".", "?"})


def is_workbook(path: Path, content: bytes) -> bool:
    if content.startswith(_OLD_EXCEL):
        raise NotText(f"{path} is an old (.xls) or password-protected Excel file. Save it as plain .xlsx or CSV.")
    return content.startswith(b"PK\x03\x04")


def workbook_sheets(path: Path, content: bytes) -> dict[str, list[list[str]]]:
    """Read the visible sheets by their names, each as rows of cells. Formulas give the values last saved."""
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
    """Refuse a workbook with too many cells before openpyxl builds them. A few kilobytes can unpack to millions."""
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


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed; none on a blank line

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def is_remark(text: str) -> bool:
    """Whether a line is a remark after ``#``. A spreadsheet's ``#DIV/0!``, ``#N/A`` or ``####`` is not."""
    return _REMARK.match(text) is not None


def read_sheets(path: Path, megabytes: int = 50) -> list[list[Row]]:
    """Read the rows of each sheet of a workbook, or of a text file as its only sheet."""
    return [collected(path, rows) for rows in sheets_of(path, read_bytes(path, megabytes))]


def sheets_of(path: Path, content: bytes, *, numeric: bool = False) -> Iterator[Iterator[Row]]:
    """Yield each sheet's rows. With ``numeric``, a line such as ``0,76`` is one number even without a header."""
    if is_workbook(path, content):
        yield from named_sheets(path, content).values()
    else:
        yield text_rows(path, decode(path, content), numeric=numeric)


def named_sheets(path: Path, content: bytes) -> dict[str, Iterator[Row]]:
    return {name: starmap(Row, enumerate(sheet, 1)) for name, sheet in workbook_sheets(path, content).items()}


def collected(path: Path, rows: Iterator[Row]) -> list[Row]:
    kept, cells = [], 0
    for row in rows:
        cells += len(row.cells)
        if cells > _MOST_CELLS or (row.line > MOST_ROWS and any(row.cells)) or row.line > 3 * MOST_ROWS:
            raise InputError(
                f"{path} has more than {MOST_ROWS:,} rows or {_MOST_CELLS:,} cells, the limit for a table. "
                "Check that it is the right file, or export fewer columns and events."
            )
        if row.line <= MOST_ROWS:
            kept.append(row)
    while kept and not any(kept[-1].cells):
        kept.pop()
    return kept


def lines_of(path: Path, text: str) -> Iterator[str]:
    for line in _LINE.finditer(text):
        if line.end() - line.start() > _LONGEST_LINE:
            raise InputError(f"{path} has a line of over {_LONGEST_LINE:,} characters, so it is no table. Check it.")
        yield line[0]


def text_rows(path: Path, text: str, *, numeric: bool = False) -> Iterator[Row]:
    hint = re.match(r'"?sep=([\t;,|])"?[\t;,]*\n', text, re.IGNORECASE)
    sample = [line for line in islice(lines_of(path, text), 400) if line.strip()]
    delimiter = hint[1] if hint else _delimiter(sample, numeric)
    lines = lines_of(path, text[hint.end() - 1 :] if hint else text)
    if delimiter is None:
        for number, line in enumerate(lines, 1):
            yield Row(number, [line.strip().strip('"').strip()] if line.strip() else [])
    elif delimiter == " ":
        for number, line in enumerate(lines, 1):
            yield Row(number, _split_at_spaces(line))
    elif '"' in text and _quotes_balance(path, text, delimiter):
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for cells in reader:
            yield Row(reader.line_num, [cell.strip() for cell in cells])
    else:
        for number, line in enumerate(lines, 1):
            yield Row(number, [cell.strip() for cell in _split(line, delimiter)] if line.strip() else [])


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=line.count('"') % 2 > 0))
        except csv.Error:
            pass
    return line.split(delimiter)


def _quotes_balance(path: Path, text: str, delimiter: str) -> bool:
    """Whether cells may span lines. A stray quote in a note must not swallow the rows after it."""
    try:
        for cells in csv.reader(lines_of(path, text), delimiter=delimiter, skipinitialspace=True, strict=True):
            if any("\n" in cell and cell.count(delimiter) >= max(1, len(cells) - 1) for cell in cells):
                return False
    except csv.Error:
        return False
    return True


def _delimiter(lines: list[str], numeric: bool) -> str | None:
    """Find the sign that cuts most lines into the same number of cells; None for a single column."""
    body = lines[-max(len(lines) // 2, 2) :]
    numbers = [n for n, line in enumerate(lines) if _DECIMAL_COMMA.fullmatch(line)]
    if numbers and len(numbers) > 0.6 * (len(lines) - numbers[0]):
        header = lines[numbers[0] - 1] if numbers[0] else None
        decimals = numeric or not all("," in lines[n] for n in numbers)
        if decimals and not any(sign in (header or "") for sign in _DELIMITERS):
            return None
    fits = dict.fromkeys(_DELIMITERS, (0, 0))
    for delimiter in filter("".join(body).__contains__, _DELIMITERS):
        widths = Counter(len(_split(line, delimiter)) for line in lines if not is_remark(line))
        if sum(widths.values()) - widths[1] >= 0.15 * len(lines):
            fits[delimiter] = max((count, width) for width, count in widths.items() if width > 1)
    most = max(count for count, _ in fits.values())
    for delimiter, (count, width) in fits.items():
        outdone = fits[","][0] > count and fits[","][1] > width and delimiter == ";"
        if count >= 0.5 * most > 0 and not outdone:
            return delimiter
    spaced = sum(bool(re.match(r"\s*[+-]?\d\S* +\S", line)) for line in body)
    return " " if spaced > len(body) / 2 else None


def _split_at_spaces(line: str) -> list[str]:
    """Split a line at its spaces, but keep ``Sleep stage 2`` and ``11:57:00 PM`` whole."""
    return re.findall(r"(?:sleep )?stage [\dNWR?]\d?(?!\S)|\S+ [AP]M\b|\S+(?: [\[(]\S+)?", line, re.IGNORECASE)


@lru_cache(maxsize=8192)  # a column is looked at several times, and most repeat themselves
def parse_number(cell: str) -> float | None:
    """Read a finite number with a decimal point or comma, and perhaps signs between its thousands."""
    if not _NUMBER.fullmatch(cell):
        cell = unicodedata.normalize("NFKC", cell[:100])  # narrow spaces and full-width digits
        cell = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", cell).replace("−", "-").lstrip("'")
        if re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+\.\d+|-?[1-9]\d{0,2}(,\d{3}){2,}", cell):
            cell = cell.replace(",", "")
        elif re.fullmatch(r"-?[1-9]\d{0,2}(\.\d{3})+,\d+|-?[1-9]\d{0,2}(\.\d{3}){2,}", cell):
            cell = cell.replace(".", "")
        cell = cell.replace(",", ".")
        if not _NUMBER.fullmatch(cell):
            return None
    value = float(cell)
    return value if math.isfinite(value) else None


def parse_numbers(cells: Sequence[str]) -> list[float | None]:
    """Read a column of numbers. Its other cells show whether ``1,020`` is a thousand and twenty."""
    whole = [int(cell) for cell in cells if cell.isascii() and cell.isdigit() and len(cell) < 10]
    marked = [cell for cell in cells if ("," in cell or "." in cell) and parse_number(cell) is not None]
    grouped = {cell for cell in marked if _GROUPED.fullmatch(cell)}
    decimal_signs = {re.findall("[.,]", cell)[-1] for cell in marked if cell not in grouped}
    if len(decimal_signs) == 1 and grouped and not any(sign in cell for sign in decimal_signs for cell in grouped):
        return [parse_number(re.sub("[.,]", "", cell) if cell in grouped else cell) for cell in cells]
    if marked and len(grouped) == len(set(marked)) and whole and _rises_only_as_thousands(cells):
        return [parse_number(re.sub("[.,]", "", cell)) for cell in cells]
    if marked and 100 <= max(whole, default=0) < 1000 and all(map(_GROUPED.fullmatch, marked)):
        as_decimals = sorted(parse_number(cell) or 0.0 for cell in marked)
        if as_decimals[0] < 10 or len(marked) < len(whole):
            cells = [re.sub("[.,]", "", cell) for cell in cells]
    return [parse_number(cell) for cell in cells]


def _rises_only_as_thousands(cells: Sequence[str]) -> bool:
    decimals, thousands = (
        [number for cell in cells if (number := parse_number(re.sub(signs, "", cell))) is not None]
        for signs in ("^$", "[.,]")
    )
    return len(thousands) > 2 and thousands == sorted(thousands) and decimals != sorted(decimals)


def not_a_number(path: Path, row: Row, column: int, what: str) -> InputError:
    return InputError(f"{path}, line {row.line}: {quoted(row.cell(column))} is not {what}. Correct or remove the row.")
