"""Writing CSV that is safe to open in a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path

from sleepnet.io.outputs import legible, writing

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def cell_text(value: object) -> str:
    """Spell a value as a cell. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if type(value) is str and value.isascii() and (not value or value[0].isalnum()):
        return value  # nearly every cell of a hypnogram
    if value is None:
        return ""
    if not isinstance(value, str) and isinstance(value, Real):  # asking for an abstract class is slow
        return "" if not isinstance(value, Integral) and math.isnan(value) else str(value)
    text = legible(str(value))
    return f"'{text}" if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def original_text(cell: str) -> str:
    """Take off the apostrophe that `cell_text` put before a text."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell


def table_line(cells: Iterable[object], delimiter: str = ",") -> str:
    """Spell one complete line of a table."""
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter).writerow(map(cell_text, cells))  # its \r\n ending makes it quote both
    return line.getvalue().removesuffix("\r\n") + "\n"


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a CSV atomically. None and NaN become empty cells."""
    with writing(Path(path)) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.write(table_line(header))
        file.writelines(map(table_line, rows))
