"""The CSV that `monitor` appends to. A row that has been written is never lost, whoever else has the file open."""

import csv
import errno
import hashlib
import json
import os
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError, warn
from sleepnet.core.flags import flag_bits
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.progress import say
from sleepnet.core.stages import LABELS, STAGE_DTYPE, UNSCORED
from sleepnet.core.zones import clock_time
from sleepnet.io.hypnogram_files import csv_header, csv_rows
from sleepnet.io.outputs import move_aside, write_json, write_text
from sleepnet.io.recording import Recording, same_recording
from sleepnet.io.scorings.annotations import findings_in
from sleepnet.io.tables.reading import parse_number
from sleepnet.io.tables.writing import original_text, table_line

_NOTES_VERSION = 1


def _alike(old: list[str], new: list[str]) -> bool:
    """Say whether two rows have nearly the same probabilities. A later release may filter a little differently."""
    try:
        return all(a == b or abs(float(a) - float(b)) < 0.02 for a, b in zip(old[5:7], new[5:7], strict=True))
    except ValueError:
        return False


class LiveTable:
    """A hypnogram CSV that grows by whole rows.

    After a restart the recording is staged again from its start, which rebuilds every state exactly. The rows that the
    file has already stay as they are, also when another model takes over. A hidden file beside the table says which
    recording it is of, and from which row on each model gave the stages.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._notes_path = path, path.with_name(f".{path.name}.json")
        content = path.read_bytes() if path.exists() else b""
        *lines, self._cut_short = content.decode(errors="replace").split("\n")
        self._lines = [f"{line}\n" for line in lines]  # the header, then every row, written or not
        self._written = len(self._lines)
        self._left: tuple[int, int] | None = None  # the file's size and time after the last write
        self._blocked = False
        self._notes = self._read_notes()
        self.staged = 0  # rows that staging has reached
        stored = findings_in([row.get("findings") or "" for row in csv.DictReader(self._lines)])
        self._stored = {(one.code, one.severity) for one in stored}

    def __len__(self) -> int:
        return max(len(self._lines) - 1, 0)

    @property
    def unwritten(self) -> int:
        """How many rows wait to be written."""
        return len(self._lines) - max(self._written, 1) if self._lines else 0

    @property
    def models(self) -> list[dict[str, Any]]:
        """The ``name`` and ``first_row`` of each model that gave stages."""
        return list(self._notes.get("models", []))

    def _first_cell(self, column: str) -> str:
        return next(csv.DictReader(self._lines[:2]), {}).get(column) or ""

    @property
    def timezone(self) -> str | None:
        """The time zone of the rows that are there."""
        return self._first_cell("timezone") or None

    @property
    def first_onset(self) -> float | None:
        """The onset of the first row, in seconds; None if there is no row."""
        return parse_number(self._first_cell("onset"))

    def begins_with(self, recording: Recording) -> bool:
        """Say whether the rows that are there are this recording's."""
        if self._notes:
            return same_recording(self._notes["recording"], recording.fingerprint)
        return recording.start is not None and recording.start.isoformat() == self._first_cell("time")

    def _beginning(self) -> str:
        return hashlib.sha256("".join(self._lines[:2]).encode()).hexdigest()[:16]

    def _read_notes(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            notes = json.loads(self._notes_path.read_text(encoding="utf-8"))
            if notes["version"] == _NOTES_VERSION and notes["beginning"] == self._beginning():
                return dict(notes)
        return {}

    def _refuse(self, what: str = "stages of another recording, model or variant, or edits") -> InputError:
        return InputError(f"{self.path} holds something else: {what}. Choose another --out, or move that file away.")

    def begin(self, recording: str, model: dict[str, str], finetuned_on_it: bool) -> None:
        """Start again at the first epoch, of the recording with this fingerprint. ``model`` has a name and a digest."""
        if not same_recording(self._notes.get("recording", recording), recording):
            raise self._refuse("the stages of another recording")
        self._recording, self._model, self.staged, self._unlike = recording, model, 0, 0
        # Without notes, as from the first release, only equal stages or equal clock times show whose rows these are.
        self._known = bool(self._notes) or (finetuned_on_it and bool(self._first_cell("time")))

    def _rows_for(self, hypnogram: Hypnogram) -> list[str]:
        """Give rows in the columns that the table has, which another model or release may have chosen."""
        header, rows = csv_header(hypnogram, growing=True), csv_rows(hypnogram, growing=True)
        if not self._lines:
            if not header.startswith(self._cut_short):
                raise self._refuse()
            self._lines.append(header)
        old, new = csv.reader([self._lines[0], header])
        if old == new:
            return rows
        if old[: new.index("channel")] != new[: new.index("channel")]:
            raise self._refuse("other columns than this model writes, as when its classes differ")
        cells = csv.DictReader([header, *rows])
        return [table_line(original_text(row.get(name, "")) for name in old) for row in cells]

    def _check(self, rows: list[str]) -> None:
        kept = self._lines[1 + self.staged : 1 + self.staged + len(rows)]
        for old, new in zip(csv.reader(kept), csv.reader(rows), strict=False):
            if len(old) != len(new) or old[:3] != new[:3]:
                raise self._refuse()
            self._unlike += not (self._known or _alike(old, new))
        if self._unlike > len(self) / 4:
            raise self._refuse()

    def add(self, hypnogram: Hypnogram) -> int:
        """Write the rows that are new, which are the last so many, and return their number."""
        if hypnogram.timezone and hypnogram.start and len(self) and not self.timezone and self._notes:
            self._add_timezone(hypnogram.start, hypnogram.timezone)
        known, first_row = min(len(self) - self.staged, len(hypnogram)), len(self)
        self._check(self._rows_for(hypnogram[:known]))
        untold = tuple(one for one in hypnogram.findings if (one.code, one.severity) not in self._stored)
        fresh = self._rows_for(replace(hypnogram[known:], findings=untold))
        self.staged += len(hypnogram)
        self._lines += fresh
        if fresh:
            self._stored |= {(one.code, one.severity) for one in untold}
            self._note_model(first_row)
            self.flush()
        return len(fresh)

    def _add_timezone(self, start: datetime, timezone: str) -> None:
        """Put the rows that were written without --timezone on that zone's clock. Their stages stay."""
        header, *rows = csv.reader(self._lines)
        if any(len(row) != len(header) for row in rows):
            raise self._refuse()
        for row in rows:
            row[2] = clock_time(start, parse_number(row[0]) or 0.0, timezone).isoformat()
        lines = [table_line([*header, "timezone"]), *(table_line([*map(original_text, row), timezone]) for row in rows)]
        write_text(self.path, "".join(lines), guarded=False)
        self._lines, self._written, self._left = lines, len(lines), self._state()
        self._save_notes(self.models)

    def _note_model(self, first_row: int) -> None:
        models = self.models
        if models and self._model.items() <= models[-1].items():
            return
        if first_row and (models or self._known):
            say(f"{self._model['name']} takes over. The first {first_row:,} rows of {self.path} stay as they are.")
        models.append(self._model | {"first_row": first_row if models or self._known else 0})
        self._save_notes(models)

    def _save_notes(self, models: list[dict[str, Any]]) -> None:
        self._notes = {
            "version": _NOTES_VERSION,
            "recording": self._recording,
            "beginning": self._beginning(),
            "models": models,
        }
        with suppress(OSError):  # the stages matter more
            write_json(self._notes_path, self._notes, guarded=False)

    def flush(self) -> None:
        """Write what is waiting. If the file is locked, as Excel does on Windows, the rows wait for the next call."""
        if not self.unwritten:
            return
        try:
            self._append()
        except OSError as error:
            if not self._blocked:
                full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
                advice = "Make room on the disk." if full else "Is it open in a spreadsheet?"
                warn(
                    f"{self.path} cannot be written ({error.strerror or error}). {advice} "
                    f"Staging goes on, and row {max(self._written, 1):,} and later ones are added as soon as can be."
                )
            self._blocked = True
            return
        if self._blocked:
            say(f"{self.path} can be written again, and has all its rows.")
        self._blocked = False

    def _state(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def _append(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self.path.exists() and self._state() == self._left:
            text = "".join(self._lines[self._written :]).encode()
        else:
            text = self._lacking()
        size = self._state()[0] if self.path.exists() else 0
        try:
            with self.path.open("ab") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            with suppress(OSError):
                os.truncate(self.path, size)  # a full disk takes what fits, which ends in half a row
            raise
        self._written, self._left = len(self._lines), self._state()

    def _lacking(self) -> bytes:
        """Work out what to add to a file that a kill has cut short, or that another program has saved or removed."""
        whole, found = "".join(self._lines).encode(), self.path.read_bytes() if self.path.exists() else b""
        complete = found[: found.rfind(b"\n") + 1]
        if not whole.startswith(complete):
            move_aside(self.path)
            return whole
        if complete != found:
            os.truncate(self.path, len(complete))
        return whole[len(complete) :]

    def close(self) -> None:
        """Write what is waiting. If the file is still locked, the whole table goes into another one."""
        self.flush()
        if self.unwritten:
            copy = self.path.with_name(f"{self.path.stem}.complete.csv")
            write_text(copy, "".join(self._lines))
            warn(
                f"{self.path} still cannot be written, and lacks its last {self.unwritten:,} rows. {copy} has them all."
            )

    def hypnogram(self, like: Hypnogram, last: int | None = None) -> Hypnogram:
        """Give the rows that staging has reached, or the ``last`` so many, with the clock and classes of ``like``."""
        first = 0 if last is None else max(self.staged - last, 0)
        rows = list(csv.DictReader([*self._lines[:1], *self._lines[1 + first : 1 + self.staged]]))

        def numbers(column: str) -> NDArray[np.float64]:
            return np.array([parse_number(row.get(column) or "") for row in rows], dtype=float)

        classes = like.scheme.classes if like.scheme else ()
        return replace(
            like,
            stages=np.array([row["stage"] if row["stage"] in LABELS else UNSCORED for row in rows], dtype=STAGE_DTYPE),
            flags=np.array([flag_bits(row["flag"]) for row in rows], dtype=np.uint32),
            first_onset=float(rows[0]["onset"]) if rows else 0.0,
            probabilities=np.array([numbers(f"p_{name}") for name in classes]).T,
            curves={name: numbers(name) for name in like.curves},
        )
