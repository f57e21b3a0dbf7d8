"""What a manifest or a BIDS participants table says about people: their age, and what to group them by."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from sleepnet.ages import DAYS_PER_YEAR
from sleepnet.errors import InputError, warn
from sleepnet.io.tables.reading import MISSING, Row, parse_number
from sleepnet.io.tables.text import plain_words, quoted
from sleepnet.progress import say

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


def age_column(unit: str) -> str | None:
    """The key of `AGE_COLUMNS` for a unit as BIDS sidecars write it, such as ``wk``; None if it is none of them."""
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
    """The columns by which results may be grouped. Those that could identify a patient reach no report."""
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
