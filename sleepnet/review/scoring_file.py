"""The scoring on disk: a row for each epoch that the user scored, written before the page calls it saved."""

import csv
import json
import re
import shutil
import threading
from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import numpy as np

from sleepnet.core.errors import InputError
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, LABELS, UNSCORED
from sleepnet.evaluation.suggestions import suggest_epochs
from sleepnet.io.outputs import move_aside, replacing, write_json, write_text
from sleepnet.io.recording import Recording
from sleepnet.io.scoring import StageCodes, read_scoring

_HEADER = "onset,duration,time,stage,recording_id\n"
_RECORDING_ID = re.compile(r"\br[0-9a-f]{16}\b")


class ScoringFile:
    """Epochs are counted on the grid ``offset + 30 k``, which a scoring that is taken up decides.

    A row with ``?`` is an epoch that the user could not score. An epoch without a row has not been looked at.
    """

    def __init__(self, path: Path, recording: Recording, codes: StageCodes = None, column: str | None = None) -> None:
        self.path, self._recording, self._codes, self._column = path, recording, codes, column
        self.recording_id = f"r{recording.fingerprint}"  # the letter keeps a spreadsheet from reading it as a number
        self.offset, self.revision = 0.0, 0
        self.stages: dict[int, str] = {}  # replaced, never changed, so that other threads may read it
        self._rows: dict[int, str] = {}
        self._foreign = False  # whether the file holds more than these rows would say
        self._lock = threading.Lock()
        self._on_disk = self._state()
        if self._on_disk is not None:
            self.offset, self.stages = self._read()

    def _state(self) -> tuple[int, int] | None:
        status = self.path.stat() if self.path.exists() else None
        return status and (status.st_size, status.st_mtime_ns)

    def _row(self, epoch: int, stage: str, offset: float) -> str:
        onset, start = round(offset + EPOCH_SECONDS * epoch, 6), self._recording.start
        time = (start + timedelta(seconds=onset)).isoformat() if start else ""
        return f"{onset:.15g},{EPOCH_SECONDS:g},{time},{stage},{self.recording_id}\n"

    def _read(self) -> tuple[float, dict[int, str]]:
        text = self.path.read_bytes().decode("utf-8-sig", errors="replace")
        self._foreign = False
        if text.strip() in ("", _HEADER.strip()):
            return self.offset, {}
        if set(_RECORDING_ID.findall(text)) - {self.recording_id}:
            raise InputError(
                f"{self.path} is the scoring of another recording than {self._recording.name}. Choose another --out. "
                "If it is the same night, exported anew, delete the column recording_id."
            )
        if (own := self._own_rows(text)) is not None:
            return own
        scoring = read_scoring(self.path, self._recording, codes=self._codes, column=self._column, first_hours=True)
        if scoring.scheme is not None:
            raise InputError(
                f"{self.path} holds a model's stages, and a scoring holds only what a person has scored. Choose "
                "another --out. If someone has checked every row, delete its columns from 'confidence' on."
            )
        self._foreign, first = True, round((scoring.first_onset - scoring.grid_offset) / EPOCH_SECONDS)
        stages = {first + at: stage for at, stage in enumerate(scoring.stages.tolist()) if stage != UNSCORED}
        return scoring.grid_offset, stages

    def _own_rows(self, text: str) -> tuple[float, dict[int, str]] | None:
        """None unless writing these stages again would give the same text."""
        try:
            rows = [(float(row[0]), row[3]) for row in csv.reader(text.splitlines()[1:])]
            offset = round(rows[0][0], 3) % EPOCH_SECONDS
            stages = {round((onset - offset) / EPOCH_SECONDS): stage for onset, stage in rows if stage in LABELS}
        except (ValueError, IndexError, OverflowError, csv.Error):
            return None
        again = _HEADER + "".join(self._row(epoch, stage, offset) for epoch, stage in stages.items())
        return (offset, stages) if again == text else None

    def _take_in_edits(self) -> None:
        """Another program has saved the file. Its stages win, and an epoch that it lacks keeps the page's."""
        try:
            offset, stages = self._read()
        except InputError:
            offset, stages, self._foreign = self.offset, {}, True
        if offset == self.offset:
            self.stages, self._rows = self.stages | stages, {}
        else:
            self._foreign = True

    def _back_up(self) -> None:
        """A copy goes straight back, so that a kill just now still finds the scoring in its place."""
        backup = move_aside(self.path)
        with replacing(self.path) as scratch:
            shutil.copyfile(backup, scratch)

    def change(self, changes: Mapping[int, str | None]) -> None:
        """Set stages, or with None take them back. When this returns they are on disk; if it raises, none is."""
        with self._lock:
            if self._state() not in (self._on_disk, None):
                self._take_in_edits()
            if self._foreign and self.path.exists():
                self._back_up()
            self._foreign = False
            stages = {epoch: stage for epoch, stage in {**self.stages, **changes}.items() if stage is not None}
            kept = {epoch: row for epoch, row in self._rows.items() if epoch not in changes}
            rows = {epoch: kept.get(epoch) or self._row(epoch, stages[epoch], self.offset) for epoch in sorted(stages)}
            write_text(self.path, _HEADER + "".join(rows.values()), guarded=False)
            self.stages, self._rows, self._on_disk = stages, rows, self._state()
            self.revision += 1

    def hypnogram(self, count: int) -> Hypnogram:
        """The first ``count`` epochs of the grid."""
        stages = np.full(count, UNSCORED, dtype="<U5")
        for epoch, stage in self.stages.items():
            if 0 <= epoch < count:
                stages[epoch] = stage
        return Hypnogram.of(stages, first_onset=self.offset, start=self._recording.start)


# The epochs that `review --epochs N` leads through. They are noted, so that the same command goes on with them.

USUAL_COUNT = 120
_VERSION = 1


def suggested_epochs(hypnogram: Hypnogram, scoring: ScoringFile, count: int | None) -> list[int]:
    """Those of an earlier sitting that is not finished; else ``count`` epochs that are not scored yet."""
    path, stages = scoring.path.with_name(f".{scoring.path.name}.json"), scoring.stages
    request = {"version": _VERSION, "recording": scoring.recording_id, "offset": scoring.offset, "count": count}
    with suppress(OSError, ValueError, KeyError, TypeError):
        noted = json.loads(path.read_text(encoding="utf-8"))
        epochs = [int(epoch) for epoch in noted["epochs"] if 0 <= epoch < len(hypnogram)]
        if noted["request"] == request and 0 < len(stages.keys() & epochs) < len(epochs):
            return epochs
    scored = np.isin(np.arange(len(hypnogram)), list(stages))
    epochs = sorted(map(int, suggest_epochs(hypnogram, count or USUAL_COUNT, scored)))
    if count:
        with suppress(OSError):
            write_json(path, {"request": request, "epochs": epochs}, guarded=False)
    return epochs
