"""A BIDS folder as a cohort."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sleepnet.core.errors import InputError, warn
from sleepnet.data.manifest import AGE_COLUMNS, age_column, age_in_days, group_columns
from sleepnet.data.night import Entry
from sleepnet.io.opening import is_recording
from sleepnet.io.scorings.bids import column_unit
from sleepnet.io.tables.reading import MISSING, read_sheets
from sleepnet.io.tables.text import plain_words, quoted

_RECORDING = re.compile(r"(sub-[^_]+)(_.+)?_(eeg|psg)")


def is_bids(root: Path) -> bool:
    described = (root / "dataset_description.json").is_file() or (root / "participants.tsv").is_file()
    return any(root.glob("sub-*/**/sub-*_eeg.*")) or (described and any(root.glob("sub-*/")))


def bids_entries(root: Path, files: Sequence[Path], problems: list[str]) -> list[Entry]:
    """List the recordings in the subjects' own folders; ``derivatives`` and ``sourcedata`` would repeat them."""
    people = _described(root / "participants.tsv", "participant_id", problems)
    sessions = {
        (file.name.split("_")[0].casefold(), label): session.age_days
        for file in files
        if file.name.lower().endswith("_sessions.tsv") and file.parent.parent == root
        for label, session in _described(file, "session_id", problems).items()
    }
    entries = []
    for file in files:
        named = _RECORDING.fullmatch(file.stem)
        if not named or not file.relative_to(root).parts[0].startswith("sub-"):
            continue
        if is_recording(file) or (not file.exists() and file.suffix in (".edf", ".bdf", ".vhdr", ".set")):
            person = people.get(named[1].casefold(), Entry("", ""))
            entities = dict(re.findall(r"_(ses|task|acq)-([^_]+)", named[2] or ""))
            groups = {**person.groups, **entities}
            age = sessions.get((named[1].casefold(), f"ses-{entities.get('ses', '')}".casefold()))
            age = person.age_days if age is None else age
            entries.append(Entry(file.stem, named[1], file, age_days=age, groups=groups, code=named[1]))
    same = {name for name in ("ses", "task", "acq") if len({entry.groups.get(name) for entry in entries}) == 1}
    return [replace(entry, groups={k: v for k, v in entry.groups.items() if k not in same}) for entry in entries]


def _described(path: Path, key: str, problems: list[str]) -> dict[str, Entry]:
    """Read the age and the groups of each participant or session, by its label in lower case, such as ``sub-01``."""
    rows = [row for row in read_sheets(path)[0] if any(row.cells)] if path.is_file() else []
    if not rows:
        return {}
    header, *rows = rows
    names = [plain_words(cell).replace(" ", "_") for cell in header.cells]
    if key not in names:
        raise InputError(f"{path} has no column '{key}', which BIDS requires. Add it, or write a manifest.")
    used = {column for column, name in enumerate(names) if name in (key, "age", *AGE_COLUMNS)}
    if "age" in names:
        names[names.index("age")] = _age_column(path, header.cells[names.index("age")], names)
    # A session's other columns are its date, and whatever was measured then.
    groups = group_columns(path, header, rows, used) if key == "participant_id" else {}
    prefix, described = "sub-" if key == "participant_id" else "ses-", {}
    for row in rows:
        cells = {name: row.cell(column) for column, name in enumerate(names)}
        label = prefix + cells[key].casefold().removeprefix(prefix)
        values = {name: row.cell(column) for name, column in groups.items() if row.cell(column) not in MISSING}
        try:
            described[label] = Entry("", label, age_days=age_in_days(cells), groups=values)
        except InputError as error:
            problems.append(f"{path}, line {row.line}: {error}")
    return described


def _age_column(path: Path, title: str, names: list[str]) -> str:
    """Name the unit of ``age``: years, unless a sidecar gives other ``Units``. Empty if it is not to be used."""
    unit = column_unit(path, title)
    if unit is None and path.name != "participants.tsv":
        unit = column_unit(path.parent.parent / "participants.tsv", "age")
    column = age_column(unit or "years")
    if column is None:
        warn(f"{path} gives ages in {quoted(unit or '')}, so they are not used. Give hour, day, week, month or year.")
    return "" if column is None or column in names else column
