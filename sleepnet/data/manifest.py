"""A cohort's manifest: a row per recording, as a spreadsheet saves it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any, Literal

from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.errors import InputError, warn
from sleepnet.core.progress import say
from sleepnet.data.night import Entry
from sleepnet.io.kinds import lists_files
from sleepnet.io.opening import is_recording
from sleepnet.io.outputs import legible
from sleepnet.io.scorings.search import files_in
from sleepnet.io.tables.reading import MISSING, Row, parse_number, read_sheets
from sleepnet.io.tables.text import plain_words, quoted
from sleepnet.io.tables.writing import original_text

# The spellings of each column, and the days in its unit. The finest unit that is filled in is used.
AGE_COLUMNS = {
    "age_hours": (("agehours", "ageinhours"), 1 / 24),
    "age_days": (("agedays", "ageindays", "aged"), 1.0),
    "age_weeks": (("ageweeks", "ageinweeks"), 7.0),
    "age_months": (("agemonths", "ageinmonths"), DAYS_PER_YEAR / 12),
    "age_years": (("ageyears", "ageinyears", "ageyrs", "agey"), DAYS_PER_YEAR),
}
_AGE_UNITS = {
    "age_hours": "h|hrs?|hours?",
    "age_days": "d|days?|dagen|tage|jours?",
    "age_weeks": "w|wks?|weeks?|weken|wochen|semaines?",
    "age_months": "mos?|mons?|mths?|months?|maanden|monate|mois",
    "age_years": "a|y|yo|yrs?|years?|jaar|jaren|jahre?|ans?",
}
_OLDEST_YEARS = 125
_PERSON = "patient|patienten|pat|subject|participant|child|kind|baby|parent|mother|father|family|familien"
_IDENTIFYING = re.compile(
    rf"^(?:{_PERSON}|first|last|given|full|sur|fore|middle|maiden|nick|voor|achter|roep|vor|nach|pre|f|l)?(?:names?|naam|nom)$"
    rf"|^(?:name|naam|nom)(?:of|van|des|du|de)?(?:the)?(?:{_PERSON}|famille)|^(?:patient|initials|initialen|voorletters)$"
    r"|(?:date|day|year)ofbirth|birth(?:date|day|year)|^(?:birth|born|dob|bday|gebdat\w*|ddn)$|dob$|geboorted|geboren"
    r"|geburts(?:d|t)|naissance$|^(?:mrn|bsn|ssn)$|medicalrecord|(?:nhs|hospital|patient|patienten)(?:number|nummer|no|nr|id)$"
    r"|addres|adres|postcode|postalcode|zipcode|phone|telefo|email"
)
_REMARKS = re.compile(
    r"\b(?:remarks?|comments?|notes?|memo|free ?text|description|observations?|details|history|anamnes\w+|opmerking\w*"
    r"|notities?|toelichting|bijzonderheden|commentaa?ire?s?|commentaar|bemerkung\w*|kommentare?|anmerkung\w*|notiz\w*"
    r"|remarques?)\b"
)
_LONGEST_GROUP = 60  # characters
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|\d{1,2}[- ][^\W\d]{3,9}[- ]\d{2,4}|(19|20)\d\d[01]\d[0-3]\d$")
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


def age_column(unit: str) -> str | None:
    """Find the key of `AGE_COLUMNS` for a unit as BIDS sidecars write it, such as ``wk``; None if there is none."""
    words = plain_words(unit).split()
    found = [column for column, pattern in _AGE_UNITS.items() if any(re.fullmatch(pattern, word) for word in words)]
    gestational = re.search("gest|menstr|concept|pma", " ".join(words))  # it does not count from birth
    return found[0] if len(found) == 1 and not gestational else None


def age_in_days(cells: Mapping[str, str]) -> float | None:
    for column, (_, days) in AGE_COLUMNS.items():
        text = cells.get(column, "")
        if text.lower() in MISSING or text.lower() == "unknown":
            continue
        # Nobody's age in days has three decimals, so 1.095 is a spreadsheet's way to write 1095.
        grouped = column == "age_days" and re.fullmatch(r"[1-9]\d?[.,]\d{3}", text)
        age = parse_number(re.sub("[.,]", "", text) if grouped else text.removesuffix("+").removeprefix(">"))
        if age is None or not 0 <= age * days <= _OLDEST_YEARS * DAYS_PER_YEAR:
            shown = "a date" if _DATE.match(text) else quoted(text)  # it may be the birth date
            raise InputError(
                f"its {column} is {shown}, not an age of 0 to {_OLDEST_YEARS} years. Give a number, or leave it empty."
            )
        return age * days
    return None


def is_free_text(name: str, values: Iterable[str]) -> bool:
    """Whether a column holds remarks rather than groups: by its name, or as its values are sentences, each its own.

    Examples
    --------
    >>> is_free_text("sedation", ["none", "midazolam", "none"]), is_free_text("Remarks", ["restless"])
    (False, True)
    """
    if _REMARKS.search(plain_words(name)):
        return True
    counts = Counter(" ".join(value.casefold().split()) for value in values if value.strip().lower() not in MISSING)
    words = {value: len(re.findall(r"[^\W\d_]{2,}", value)) for value in counts}
    lone = [value for value, count in counts.items() if count == 1]
    if any(len(value) > _LONGEST_GROUP for value in counts) or any(words[value] > 5 for value in lone):
        return True
    wordy = sum(words[value] > 2 for value in lone)
    all_differ = len(lone) == len(counts) > 3 and 2 * sum(words[value] > 1 for value in lone) > len(lone)
    return all_differ or 2 * wordy > counts.total()


def group_columns(path: Path, header: Row, rows: Sequence[Row], used: set[int]) -> dict[str, int]:
    """Find the columns by which results may be grouped. Those that could identify a patient reach no report."""
    groups, private, remarks = {}, [], []
    for column, name in enumerate(header.cells):
        words = plain_words(name)
        if column in used or not words or words.startswith("unnamed"):
            continue
        if _IDENTIFYING.search(words.replace(" ", "")) or any(_DATE.match(row.cell(column)) for row in rows):
            private.append(quoted(name))
        elif is_free_text(name, [row.cell(column) for row in rows]):
            remarks.append(quoted(name))
        elif words in ("age", "leeftijd", "alter"):
            warn(f"{path}: the column {quoted(name)} has no unit, so it is not used. Call it age_years or age_days.")
        else:
            groups[name.lower()] = column
    if private:
        warn(f"{path}: results are not grouped by {', '.join(private)}, since names and dates can identify a patient.")
    if remarks:
        say(f"{path}: results are not grouped by {', '.join(remarks)}, since free text can identify a patient.")
    return groups


def listed_file(root: Path, written: str, column: str) -> Path:
    """Find the file that a cell names: with either slash, in any letter case, or by its path on another computer."""
    text = written.strip("\"' ")
    windows = PureWindowsPath(text)
    parts = windows.parts[1:] if windows.anchor else windows.parts
    try:
        for path in (root / text, Path(text).expanduser() if text.startswith("~/") else root / text):
            if path.is_file():
                return path
        # Of a path from elsewhere, the longest end that exists here is the same file after a move.
        for first in range(len(parts)) if windows.anchor else [0]:
            if found := _found(root, parts[first:], column):
                return found
    except (OSError, ValueError):
        pass
    shown = "".join(filter(str.isprintable, text[:300]))
    raise InputError(f"the {column} file '{shown}' is not there. Give its path from {root}.")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", legible(name)).casefold()  # macOS stores é as two characters


def _found(root: Path, parts: Sequence[str], column: str) -> Path | None:
    path = root
    for part in parts:
        if (path / part).exists():
            path = path / part
            continue
        matches = [file for file in files_in(path) if _folded(file.name) == _folded(part)]
        if not matches and column == "recording":  # Windows hides extensions
            matches = [file for file in files_in(path) if _folded(file.stem) == _folded(part) and is_recording(file)]
        if len(matches) != 1:
            return None
        path = matches[0]
    return path if path.is_file() else None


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
    """Read the rows of a manifest. What is wrong with a row is added to ``problems``.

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
    """Make a cell one printable line, however its spaces and accents were typed."""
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
    """Whether a row is a remark, a row of units, or a total."""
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
    """Give ``P01`` and ``p01`` one spelling, so that one person cannot land in two folds."""
    spelling: dict[str, str] = {}
    unpadded: dict[str, str] = {}
    for entry in entries:
        first = spelling.setdefault(entry.subject.casefold(), entry.subject)
        if first != entry.subject:
            warn(f"{path}: the subjects {quoted(first)} and {quoted(entry.subject)} are taken to be one person.")
        elif (twin := unpadded.setdefault(first.lstrip("0"), first)) != first:
            warn(f"{path}: the subjects {quoted(twin)} and {quoted(first)} count as two people. Check the zeros.")
    return [replace(entry, subject=spelling[entry.subject.casefold()]) for entry in entries]
