"""A study's folder: where each file lies, the key to the recordings' names, and the audits that await a scorer."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from sleepnet.core.errors import InputError
from sleepnet.io.cache import cache_folder
from sleepnet.io.joining import join_recordings
from sleepnet.io.opening import open_recording
from sleepnet.io.outputs import check_output, is_backup, write_json, write_text
from sleepnet.io.recording import Recording
from sleepnet.io.tables.reading import read_sheets
from sleepnet.io.tables.writing import original_text, write_table
from sleepnet.io.versions import check_version

FORMAT_VERSION = 1
KEY_FILE = "key_NOT_FOR_SHARING.csv"
SUMMARY_FILE = "study.json"
_SCORING_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".edf", ".xml", ".json")

Json = dict[str, Any]


class KeyRow(NamedTuple):
    """One recording in the key: its child's code, its own code, its place in the cohort, and its whole path."""

    subject: str
    file: str
    name: str
    path: str


@dataclass(frozen=True)
class StudyFolder:
    """The files of one study. Only the key names a recording; ``.work`` holds what makes a rerun quick."""

    root: Path

    def staged(self, code: str) -> Path:
        return self.root / "staged" / f"{code}.csv"

    def untuned(self, code: str) -> Path:
        """Name a child's hypnogram from before fine-tuning."""
        return self.work(f"{code}.stages.csv")

    def checked(self, code: str) -> Path:
        """Name a child's checks: the CSV that `review` writes, unless only a scoring in another format is there."""
        paths = [self.root / "checked" / f"{code}{suffix}" for suffix in _SCORING_SUFFIXES]
        return next((path for path in paths if path.exists()), paths[0])

    def scorings(self) -> list[Path]:
        """List the scorings in ``checked``."""
        files = sorted((self.root / "checked").glob("[!.~]*"))
        return [file for file in files if file.suffix.lower() in _SCORING_SUFFIXES and not is_backup(file)]

    def work(self, name: str) -> Path:
        return self.root / ".work" / name

    def claim(self, cohort: Path) -> Json:
        """Make this a study's folder, and return what its last run stored. Refuse one that holds something else."""
        summary, place = self.root / SUMMARY_FILE, cohort if cohort.is_dir() else None
        if place and self.root.resolve().is_relative_to(place.resolve()):
            raise InputError(f"{self.root} lies in the cohort, which is never written to. Choose another --out.")
        check_output(summary)
        if not summary.exists():
            if not self.work("").is_dir() and {path.name for path in self.root.glob("[!.]*")} - {"checked"}:
                raise InputError(f"{self.root} holds other files than a study's. Give a new folder as --out.")
            self.save_summary({})
        for name in ("checked", "staged", ".work"):
            (self.root / name).mkdir(exist_ok=True)
        return self.summary()

    def summary(self) -> Json:
        """Read what the last run stored; nothing if that is damaged, since a run writes it anew."""
        if stored := read_json(path := self.root / SUMMARY_FILE):
            check_version(path, "study", stored.get("format_version"), FORMAT_VERSION)
        return stored

    def save_summary(self, summary: Mapping[str, Any]) -> None:
        write_json(self.root / SUMMARY_FILE, {"format_version": FORMAT_VERSION, **summary}, guarded=False)

    def key(self) -> list[KeyRow]:
        """Read the key; empty if there is none yet."""
        if not (path := self.root / KEY_FILE).exists():
            return []
        header, *rows = [row.cells for row in read_sheets(path)[0] if any(row.cells)] or [[]]
        width = len(KeyRow._fields)
        if tuple(header[:width]) != KeyRow._fields or any(len(row) < width for row in rows):
            raise InputError(f"{path} is damaged: it needs the columns {', '.join(KeyRow._fields)}. Restore it.")
        return [KeyRow(*map(original_text, row[:width])) for row in rows]

    def save_key(self, rows: Iterable[KeyRow]) -> None:
        write_table(self.root / KEY_FILE, KeyRow._fields, rows)
        with suppress(OSError):
            (self.root / KEY_FILE).chmod(0o600)


def key_text(path: Path) -> str:
    """Spell a path for the key. A byte of an old file name that is not UTF-8 becomes an escape."""
    return path.as_posix().encode(errors="backslashreplace").decode()


def _key_path(text: str) -> Path:
    return Path(re.sub(r"\\u(dc[0-9a-f]{2})", lambda escape: chr(int(escape[1], 16)), text))


def read_json(path: Path) -> Json:
    """Read a stored dict; an empty one if the file is absent or damaged."""
    with suppress(OSError, ValueError):
        if isinstance(stored := json.loads(path.read_bytes()), dict):
            return stored
    return {}


def open_as(code: str, path: Path, unit: str | None, timezone: str | None) -> Recording:
    """Open a recording under its code, so that no message about it gives the file's name."""
    recording = open_recording(path, unit=unit, timezone=timezone)
    recording.name = code
    return recording


@dataclass(frozen=True)
class ChildAudit:
    """What a scorer needs to check one child of a study."""

    subject: str
    files: Mapping[str, Path]  # by their codes
    checked: Path
    staged: Path  # by the model as it was given
    eeg: str | None
    age_days: float | None
    unit: str | None
    timezone: str | None

    def open(self) -> Recording:
        """Open the child's files as one recording, on the clock that they were staged on."""
        parts = [open_as(code, path, self.unit, self.timezone) for code, path in self.files.items()]
        return join_recordings(parts, timezone=self.timezone)


def audits(root: Path) -> list[ChildAudit]:
    """List the children of a study for whom a sample was drawn, in order."""
    folder = StudyFolder(root.expanduser())
    if "audits" not in (summary := folder.summary()):
        raise InputError(f"{root} holds no staged study. Give the folder that `sleepnet study --out` wrote.")
    paths = {row.file: _key_path(row.path) for row in folder.key()}
    if lost := [code for child in summary["audits"] for code in child["files"] if code not in paths]:
        raise InputError(f"{root / KEY_FILE} does not say where {lost[0]} is. Run `sleepnet study` again.")
    reading = {name: summary["settings"][name] for name in ("eeg", "unit", "timezone")}
    return [
        ChildAudit(
            subject=child["subject"],
            files={code: paths[code] for code in child["files"]},
            checked=folder.checked(child["subject"]).with_suffix(".csv"),
            staged=folder.untuned(child["subject"]),
            age_days=child["age_days"],
            **reading,
        )
        for child in summary["audits"]
    ]


def _command_note(root: Path) -> Path:
    # In the user's cache and not in the study, as the command's paths may name people.
    return cache_folder() / "studies" / hashlib.sha256(os.fsencode(root.expanduser().resolve())).hexdigest()[:32]


def note_command(root: Path, command: str) -> None:
    """Remember the command that made a study, for `rerun_command`."""
    with suppress(OSError, UnicodeError):
        write_text(_command_note(root), command, guarded=False)


def rerun_command(root: Path) -> str:
    """Give the command that brings a study up to date."""
    with suppress(OSError):
        return _command_note(root).read_text(encoding="utf-8")
    return "sleepnet study, with the same arguments as before"
