"""A cohort's manifest: a row per recording, as a spreadsheet saves it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from sleepnet.data.manifest_paths import listed_file
from sleepnet.data.night import Entry
from sleepnet.data.participants import AGE_COLUMNS, age_in_days, group_columns
from sleepnet.errors import InputError, warn
from sleepnet.io.kinds import lists_files
from sleepnet.io.scorings.search import files_in
from sleepnet.io.tables.reading import MISSING, Row, read_sheets
from sleepnet.io.tables.text import plain_words, quoted
from sleepnet.io.tables.writing import original_text

Needed = Literal["all", "recording", "scoring"]

_NAMES = ("manifest.csv", "manifest.tsv", "manifest.xlsx", "manifest.txt")
_EMPTY = ("", "n/a", "N/A", "NA", "#N/A", "nan")
_FILES = ("recording", "scoring", "beats", "ptt", "second_scoring")
_TOTAL = re.compile(r"(totaa?l|sum|summe|gesamt|mean|average|gemiddelde?)\b")
# The first name of each wins where a manifest has several; the others then stay ordinary columns.
_SPELLINGS = {
    "subject": "subject subjects subjectid participantid participant patientid patient id",
    "recording": "recording recordings recordingfile recordingpath edf edffile psgfile filename file path",
    "scoring": "scoring scorings scoringfile scoringpath hypnogram hypnogramfile annotations annotationfile",
    "second_scoring": "secondscoring secondscoringfile scoring2 secondhypnogram hypnogram2",
    "beats": "beats beatsfile",
    "ptt": "ptt pttfile",
} | {column: " ".join(spellings) for column, (spellings, _) in AGE_COLUMNS.items()}


def find_manifest(root: Path) -> Path | None:
    files = [file for file in files_in(root) if file.name.lower() in _NAMES]
    files.sort(key=lambda file: _NAMES.index(file.name.lower()))
    if len(files) > 1:
        warn(f"{root} has {' and '.join(file.name for file in files)}. Only {files[0].name} is read.")
    return files[0] if files else None


def is_manifest(path: Path) -> bool:
    """Whether a file lists a cohort's files, by its name or its header. It never raises."""
    return path.is_file() and (path.name.lower() in _NAMES or lists_files(path))


def read_manifest(path: Path, problems: list[str], lenient: bool = False, *, needed: Needed = "all") -> list[Entry]:
    """The rows of a manifest. What is wrong with a row is added to ``problems``.

    If only the ``recording`` or the ``scoring`` is ``needed`` (``lenient`` means the latter), other files may be
    absent, and faulty rows are left out.
    """
    needed = "scoring" if lenient else needed
    header, rows = _header_and_rows(path, needed)
    columns = _columns(header)
    names = Counter(plain_words(cell) for cell in header.cells if cell)
    if doubled := [name for name, count in names.items() if count > 1 and name]:
        raise InputError(f"{path} has more than one column {quoted(doubled[0])}. Remove or rename the others.")
    if not rows:
        raise InputError(f"{path} lists no recordings. Add a row for each, or remove the file.")
    if "subject" not in columns:
        warn(f"{path} has no column 'subject', so each recording counts as another person.")
    groups = group_columns(path, header, rows, set(columns.values()))
    entries, first_line = [], dict[Path, int]()
    for row in rows:
        faults: list[str] = []
        if any(row.cells[len(header.cells) :]):
            faults.append("it has more cells than the header. Put quotes round a value that holds a comma.")
        entry = _entry(path, row, columns, faults, needed)
        for source in filter(None, (entry.recording or entry.beats, entry.scoring)):
            if (line := first_line.setdefault(source.resolve(), row.line)) != row.line and not faults:
                faults.append(f"{source.name} is listed on line {line} too. List each file once.")
        problems += [f"{path}, line {row.line}: {fault}" for fault in faults]
        values = {name: _label(row.cell(column)) for name, column in groups.items()}
        if needed == "all" or not faults:
            entries.append(replace(entry, groups={name: text for name, text in values.items() if text not in _EMPTY}))
    return _with_one_spelling(path, entries)


def _label(cell: str) -> str:
    """One printable line, however its spaces and accents were typed."""
    text = unicodedata.normalize("NFC", original_text(cell))
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _columns(row: Row) -> dict[str, int]:
    cells = [plain_words(cell).replace(" ", "") for cell in row.cells]
    found = {}
    for column, spellings in _SPELLINGS.items():
        if spelling := next((spelling for spelling in spellings.split() if spelling in cells), None):
            found[column] = cells.index(spelling)
    return found


def _header_and_rows(path: Path, needed: Needed) -> tuple[Row, list[Row]]:
    for sheet in read_sheets(path):
        rows = [row for row in sheet if any(row.cells)]
        headers = [row for row in rows[:50] if _columns(row).keys() & {"recording", "beats", needed}]
        if headers:
            header = max(headers, key=lambda row: len(_columns(row)))
            body = [row for row in rows if row.line > header.line and row.cells != header.cells]
            return header, [row for row in body if not _is_aside(row, _columns(header))]
    raise InputError(
        f"{path} has no column 'recording' or 'beats'. Begin it with a header such as subject,recording,scoring."
    )


def _is_aside(row: Row, columns: dict[str, int]) -> bool:
    """A remark, a row of units, or a total."""
    if re.match(r"#(\s|$)|```", row.cell(0)):
        return True
    files = [row.cell(columns.get(name)) for name in _FILES]
    if any(re.search(r"\.[a-zA-Z]", cell) for cell in files):
        return False
    units = all(re.fullmatch(r"([\[(].*[\])])?|-", cell) for cell in row.cells)
    return units or _TOTAL.match(plain_words(next(filter(None, row.cells)))) is not None


def _entry(manifest: Path, row: Row, columns: dict[str, int], faults: list[str], needed: Needed) -> Entry:
    cells = {name: original_text(row.cell(column)) for name, column in columns.items()}
    written = {name: cells[name] for name in _FILES if cells.get(name, "").lower() not in MISSING}
    files: dict[str, Any] = {}
    for name, text in written.items():
        try:
            files[name] = listed_file(manifest.parent, text, name)
        except InputError as error:
            if needed in ("all", name) or (needed == "recording" and name in ("beats", "ptt")):
                faults.append(str(error))
            elif name in ("recording", "beats"):
                files[name] = manifest.parent / text.replace("\\", "/")
    if not written.keys() & {"recording", "beats", needed}:
        faults.append("it names no recording and no beats. Fill one in, or remove the row.")
    source = files.get("recording") or files.get("beats") or files.get("scoring")
    name = source.stem if source else ""
    name = name if "recording" in files else name.removesuffix("_beats")
    in_subfolder = source is not None and source.parent != manifest.parent
    subject = _label(cells.get("subject", f"{source.parent.name}_{name}" if source and in_subfolder else name))
    if "subject" in cells and not subject:
        faults.append("its subject is empty. Fill it in on every row, since the folds go by subject.")
    try:
        age = age_in_days(cells)
    except InputError as error:
        faults.append(str(error))
        age = None
    code = subject if "subject" in cells else ""
    return Entry(name, subject, age_days=age, code=code, **files)


def _with_one_spelling(path: Path, entries: Sequence[Entry]) -> list[Entry]:
    """``P01`` and ``p01`` are one person: in two folds, they would leak."""
    spelling: dict[str, str] = {}
    unpadded: dict[str, str] = {}
    for entry in entries:
        first = spelling.setdefault(entry.subject.casefold(), entry.subject)
        if first != entry.subject:
            warn(f"{path}: the subjects {quoted(first)} and {quoted(entry.subject)} are taken to be one person.")
        elif (twin := unpadded.setdefault(first.lstrip("0"), first)) != first:
            warn(f"{path}: the subjects {quoted(twin)} and {quoted(first)} count as two people. Check the zeros.")
    return [replace(entry, subject=spelling[entry.subject.casefold()]) for entry in entries]
