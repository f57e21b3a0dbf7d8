"""A BIDS folder as a cohort."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sleepnet.data.night import Entry
from sleepnet.data.participants import AGE_COLUMNS, age_in_days, group_columns
from sleepnet.errors import InputError
from sleepnet.io.opening import is_recording
from sleepnet.io.scorings.sidecars import column_description
from sleepnet.io.tables.reading import MISSING, read_sheets
from sleepnet.io.tables.text import plain_words

_RECORDING = re.compile(r"(sub-[^_]+)(_.+)?_(eeg|psg)")


def is_bids(root: Path) -> bool:
    described = (root / "dataset_description.json").is_file() or (root / "participants.tsv").is_file()
    return any(root.glob("sub-*/**/sub-*_eeg.*")) or (described and any(root.glob("sub-*/")))


def bids_entries(root: Path, files: Sequence[Path], problems: list[str]) -> list[Entry]:
    """The recordings in the subjects' own folders; ``derivatives`` and ``sourcedata`` would repeat them."""
    people = _participants(root / "participants.tsv", problems)
    entries = []
    for file in files:
        named = _RECORDING.fullmatch(file.stem)
        if not named or not file.relative_to(root).parts[0].startswith("sub-"):
            continue
        if is_recording(file) or (not file.exists() and file.suffix in (".edf", ".bdf", ".vhdr", ".set")):
            person = people.get(named[1].casefold(), Entry("", ""))
            entities = dict(re.findall(r"_(ses|task|acq)-([^_]+)", named[2] or ""))
            groups = {**person.groups, **entities}
            entries.append(Entry(file.stem, named[1], file, age_days=person.age_days, groups=groups, code=named[1]))
    same = {name for name in ("ses", "task", "acq") if len({entry.groups.get(name) for entry in entries}) == 1}
    return [replace(entry, groups={k: v for k, v in entry.groups.items() if k not in same}) for entry in entries]


def _participants(path: Path, problems: list[str]) -> dict[str, Entry]:
    rows = [row for row in read_sheets(path)[0] if any(row.cells)] if path.is_file() else []
    if not rows:
        return {}
    header, *rows = rows
    names = [plain_words(cell).replace(" ", "_") for cell in header.cells]
    if "participant_id" not in names:
        raise InputError(f"{path} has no column 'participant_id', which BIDS requires. Add it, or write a manifest.")
    if "age" in names:  # in years, unless the sidecar says otherwise
        unit = plain_words(str(column_description(path, "age").get("Units", "years")))
        names[names.index("age")] = next((name for name in AGE_COLUMNS if name[4:-1] in unit), "age_years")
    used = {column for column, name in enumerate(names) if name == "participant_id" or name in AGE_COLUMNS}
    groups = group_columns(path, header, rows, used)
    people = {}
    for row in rows:
        cells = {name: row.cell(column) for column, name in enumerate(names)}
        subject = "sub-" + cells["participant_id"].casefold().removeprefix("sub-")
        values = {name: row.cell(column) for name, column in groups.items() if row.cell(column) not in MISSING}
        try:
            people[subject] = Entry("", subject, age_days=age_in_days(cells), groups=values)
        except InputError as error:
            problems.append(f"{path}, line {row.line}: {error}")
    return people
