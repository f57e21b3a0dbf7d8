"""Drafting a manifest for a folder of exports, for the user to complete in a spreadsheet."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sleepnet.core.errors import InputError, warn
from sleepnet.data.cohort import files_under, unlisted_entries, with_scorings
from sleepnet.data.night import Entry
from sleepnet.data.people import likely_one_person, warn_of_one_person
from sleepnet.data.sleep_edf import sleep_edf_entries
from sleepnet.io.outputs import check_output
from sleepnet.io.tables.writing import write_table


def _absolute(path: Path) -> Path:
    return Path(os.path.normpath(path.expanduser().absolute()))


def _path_from(folder: Path, file: Path | None) -> str:
    if file is None:
        return ""
    return (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()


def _numbered(entries: Sequence[Entry]) -> list[Entry]:
    subjects = list(dict.fromkeys(entry.subject for entry in entries))
    codes = {subject: f"S{number:0{max(len(str(len(subjects))), 2)}}" for number, subject in enumerate(subjects, 1)}
    return [replace(entry, subject=codes[entry.subject]) for entry in entries]


def draft_manifest(folder: Path, out: Path, *, numbered: bool = False) -> list[Entry]:
    """Write a row for each recording in a folder and its subfolders, with its scoring where one is found.

    Parameters
    ----------
    folder : Path
        The exports.
    out : Path
        The draft. A file that is already there is refused, since it may be the cohort's real manifest.
    numbered : bool
        Call the subjects S01, S02 and so on, and not after their files.
    """
    folder, out = _absolute(folder), _absolute(out)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that holds the recordings.")
    check_output(out)
    if out.exists():
        raise InputError(f"{out} exists, and may hold your own work. Remove it, or choose another name with --out.")
    files, problems = files_under(folder), list[str]()
    entries = unlisted_entries(folder, files, "folder", problems)
    if not entries:
        raise InputError(f"{folder} holds no recordings (EDF, BDF, BrainVision, FIF or EEGLAB). Check the path.")
    subjects = {entry.recording: entry.subject for entry in sleep_edf_entries(files)}
    entries = [replace(entry, subject=subjects.get(entry.recording, entry.subject)) for entry in entries]
    entries = with_scorings(entries, files, problems)
    for problem in problems:
        warn(problem)
    warn_of_one_person(likely_one_person(entries))
    entries = _numbered(entries) if numbered else entries
    groups = list(dict.fromkeys(name for entry in entries for name in entry.groups))
    rows = [
        [
            entry.subject,
            _path_from(out.parent, entry.recording),
            _path_from(out.parent, entry.scoring),
            None,
            None if entry.age_days is None else round(entry.age_days, 2),
            *(entry.groups.get(name) for name in groups),
        ]
        for entry in entries
    ]
    write_table(out, ["subject", "recording", "scoring", "age_years", "age_days", *groups], rows)
    return entries
