"""Reading a table of aEEG sections that someone has labelled for sleep-wake cycling."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.analysis.aeeg.cycling import CyclingFeatures
from sleepnet.errors import InputError, warn
from sleepnet.io.opening import is_recording
from sleepnet.io.tables.reading import MISSING, Row, not_a_number, parse_number, read_sheets
from sleepnet.io.tables.text import plain_words, quoted

_WAY_OUT = "Add a column 'label' to the table that `sleepnet aeeg` writes, with none, immature or present."
_LABELS = {
    "none": r"none|no|absent|false|(no|without) (swc|cycling)( present)?",
    "immature": r"(imminent|immature|imminent immature)( swc)?",
    "present": r"(swc )?present|yes|true|swc|cycling|(developed|mature|some)( swc)?",
}


class LabelledSections(NamedTuple):
    path: Path
    subjects: NDArray[np.str_]
    features: NDArray[np.float64]  # (sections, 4), as in CyclingFeatures
    labels: NDArray[np.str_]  # none, immature or present


def read_labelled_sections(path: Path) -> LabelledSections:
    """Unlabelled rows are passed over; so, with a warning, are sections that were excluded or are not CNV."""
    if path.is_dir() or is_recording(path):
        raise InputError(f"{path} is not a table of labelled sections, which --train needs. {_WAY_OUT}")
    header, *rows = [row for sheet in read_sheets(path)[:1] for row in sheet if any(row.cells)] or [Row(1, [])]
    names = [plain_words(cell).replace(" ", "_") for cell in header.cells]

    def column(*choices: str) -> int:
        if not (found := [names.index(choice) for choice in choices if choice in names]):
            raise InputError(f"{path} has no column '{choices[0]}'. {_WAY_OUT}")
        return found[0]

    label, subject = column("label", "swc"), column("subject", "patient", "recording")
    features = [column(name) for name in CyclingFeatures._fields]
    background = names.index("background") if "background" in names else None
    labelled = [row for row in rows if row.cell(label).lower() not in MISSING - {"none"}]
    kept = [row for row in labelled if any(map(row.cell, features)) and row.cell(background).upper() in ("", "CNV")]
    if len(kept) < len(labelled):
        warn(f"{path}: left out {len(labelled) - len(kept)} labelled sections that were excluded or are not CNV.")
    if not kept:
        raise InputError(f"{path} has no labelled CNV section. {_WAY_OUT}")
    if nameless := [row.line for row in kept if not row.cell(subject)]:
        raise InputError(f"{path}, line {nameless[0]}: the subject is empty. Fill it in, as folds go by patient.")
    # Numbers are read as grades: 0 and 1, or 0, 1 and 2.
    graded = any(parse_number(row.cell(label)) == 2 for row in kept)
    grades = dict(enumerate(("none", "immature", "present") if graded else ("none", "present")))
    if graded and not any(parse_number(row.cell(label)) == 0 for row in kept):
        grades = {}  # 1 and 2 alone could mean anything
    return LabelledSections(
        path,
        np.array([row.cell(subject).casefold() for row in kept]),
        np.array([[_number(path, row, place) for place in features] for row in kept]),
        np.array([_label(path, row, label, grades) for row in kept]),
    )


def _number(path: Path, row: Row, column: int) -> float:
    if (value := parse_number(row.cell(column))) is None or abs(value) > 1e9:
        raise not_a_number(path, row, column, "a number that a cycling feature can be")
    return value


def _label(path: Path, row: Row, column: int, grades: dict[int, str]) -> str:
    cell = row.cell(column)
    for label, pattern in _LABELS.items():
        numbered = any(parse_number(cell) == grade for grade, name in grades.items() if name == label)
        if numbered or re.fullmatch(pattern, plain_words(cell)):
            return label
    raise InputError(f"{path}, line {row.line}: {quoted(cell)} is not a label. Write none, immature or present.")
