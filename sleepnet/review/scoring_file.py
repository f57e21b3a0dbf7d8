"""The scoring on disk: a row for each epoch that the user scored, written before the page calls it saved."""

import csv
import json
import re
import shutil
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepnet.core.epochs import stretches
from sleepnet.core.errors import InputError
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, LABELS, STAGE_DTYPE, UNSCORED
from sleepnet.core.wording import counted, listed
from sleepnet.core.zones import clock_time
from sleepnet.evaluation.audit import BLIND, BY_AUDIT, BY_MODEL, BY_SCORER, CHOSEN_BY, NO, YES
from sleepnet.evaluation.suggestions import suggest_epochs
from sleepnet.io.outputs import move_aside, replacing, write_json, write_text
from sleepnet.io.recording import Recording, same_recording
from sleepnet.io.scoring import StageCodes, hypnogram_of, read_listing
from sleepnet.io.tables.reading import parse_numbers, read_sheets

_COLUMNS = ("onset", "duration", "time", "stage", "recording_id", CHOSEN_BY, BLIND)
_HEADER = ",".join(_COLUMNS) + "\n"
_RECORDING_ID = re.compile(r"\br[0-9a-f]{16}(?:[0-9a-f]{16})?\b")
_LONGEST_UNSCORABLE = 20  # epochs; other programs also fill what nobody has looked at with "?"
_SAVING_SECONDS = 0.5  # a spreadsheet may be in the middle of saving a file that is younger
_USUAL_COUNT = 120
_NOTE_VERSION = 1


class Score(NamedTuple):
    """An epoch's stage, how the epoch was chosen, and whether the model was hidden. Empty text is unknown."""

    stage: str
    chosen_by: str = ""
    blind: str = ""

    @property
    def is_answer(self) -> bool:
        """Whether it answers an audit's question."""
        return self.chosen_by == BY_AUDIT and self.blind == YES


Scores = dict[int, Score]


class ScoringFile:
    """One recording's scores, kept in step with a CSV file that a spreadsheet may save too.

    Epochs are counted on the grid ``offset + 30 k``, which a scoring that is taken up decides. A row with ``?`` is an
    epoch that the user could not score. An epoch without a row has not been looked at.

    Parameters
    ----------
    path : Path
    recording : Recording
    codes, column
        As for `read_scoring`.
    start_from : Path, optional
        A scoring of any format to take up while ``path`` holds none. It is never written to.
    offset : float
        The grid, in seconds, if there is no scoring to take up.
    """

    def __init__(
        self,
        path: Path,
        recording: Recording,
        codes: StageCodes = None,
        column: str | None = None,
        *,
        start_from: Path | None = None,
        offset: float = 0.0,
    ) -> None:
        self.path, self._recording, self._codes, self._column = path, recording, codes, column
        self.recording_id = f"r{recording.fingerprint}"  # the letter keeps a spreadsheet from reading it as a number
        self.offset, self.revision = offset, 0
        self.scores: Scores = {}  # replaced, never changed, so that other threads may read it
        self.news = ""  # what became of the last edit by another program
        self.taken_from = path
        self._rows: dict[int, tuple[Score, str]] = {}
        self._saved_in: dict[int, int] = {}  # the revision that first held each epoch scored in this sitting
        self._foreign = False  # whether the file holds more than these rows would say
        self._lacking = False  # whether the file lacks some of these rows
        self._lock = threading.Lock()
        self._on_disk = self._state()
        if self._on_disk is not None:
            self.offset, self.scores = self._read()
        if start_from is not None and not self.scores:
            self.offset, self.scores = self._read_any_format(start_from)
            self.taken_from, self._lacking = start_from, True

    @property
    def stages(self) -> dict[int, str]:
        """The stage of each scored epoch."""
        return {epoch: score.stage for epoch, score in self.scores.items()}

    def _state(self) -> tuple[int, int] | None:
        status = self.path.stat() if self.path.exists() else None
        return status and (status.st_size, status.st_mtime_ns)

    def _cells(self, epoch: int, score: Score, offset: float, recording_id: str) -> list[str]:
        onset, start = round(offset + EPOCH_SECONDS * epoch, 6), self._recording.start
        clock = clock_time(start, onset, self._recording.timezone).isoformat() if start else ""
        return [f"{onset:.15g}", f"{EPOCH_SECONDS:g}", clock, score.stage, recording_id, score.chosen_by, score.blind]

    def _read(self) -> tuple[float, Scores]:
        text = self.path.read_bytes().decode("utf-8-sig", errors="replace")
        if not all(same_recording(found[1:], self.recording_id[1:]) for found in set(_RECORDING_ID.findall(text))):
            raise InputError(
                f"{self.path} is the scoring of another recording than {self._recording.name}. Choose another --out. "
                "If it is the same night, exported anew, delete the column recording_id."
            )
        own = self._read_own(text)
        self._foreign = own is None
        if own is not None:
            return own
        offset, scores = self._read_any_format(self.path)
        return offset, self._with_origins(scores, offset)

    def _read_own(self, text: str) -> tuple[float, Scores] | None:
        """Read rows as this class writes them. Give None if writing them again would lose anything."""
        try:
            header, *rows = list(csv.reader(text.strip().splitlines())) or [list(_COLUMNS)]
            offset = round(float(rows[0][0]), 3) % EPOCH_SECONDS if rows else self.offset
            epochs = [round((float(row[0]) - offset) / EPOCH_SECONDS) for row in rows]
            scores = {epoch: _score(row[3], *row[5:7]) for epoch, row in zip(epochs, rows, strict=True)}
            again = [self._cells(epoch, score, offset, rows[0][4])[: len(header)] for epoch, score in scores.items()]
        except (ValueError, IndexError, OverflowError, csv.Error):
            return None
        known = tuple(header) in (_COLUMNS, _COLUMNS[:5]) and all(one.stage in LABELS for one in scores.values())
        return (offset, scores) if known and again == rows else None

    def _read_any_format(self, path: Path) -> tuple[float, Scores]:
        listing = read_listing(path, self._codes, self._column)
        if listing.scheme is not None:
            raise InputError(
                f"{path} holds a model's stages, and a scoring holds only what a person has scored. Choose "
                "another file. If someone has checked every row, delete its columns from 'confidence' on."
            )
        # A hypnogram has "?" both where the file says so and where it has no row. A spare label tells them apart.
        used, longest = {mark.text for mark in listing.marks}, _LONGEST_UNSCORABLE * EPOCH_SECONDS
        spare = next(label for label in reversed(LABELS) if label not in {*used, UNSCORED})
        marks = [
            mark._replace(text=spare) if mark.text == UNSCORED and (mark.duration or 0) <= longest else mark
            for mark in listing.marks
        ]
        scoring = hypnogram_of(replace(listing, marks=marks), self._recording, first_hours=True)
        stages = scoring.stages.copy()
        for run in [] if listing.recording_id else stretches(stages == spare):
            if run.stop - run.start > _LONGEST_UNSCORABLE:
                stages[run] = UNSCORED
        first = round((scoring.first_onset - scoring.grid_offset) / EPOCH_SECONDS)
        listed_stages = ((at, stage) for at, stage in enumerate(stages.tolist(), first) if stage != UNSCORED)
        return scoring.grid_offset, {at: Score(UNSCORED if stage == spare else stage) for at, stage in listed_stages}

    def _with_origins(self, scores: Scores, offset: float) -> Scores:
        """Add how each epoch was chosen and scored, from this class's own table as a spreadsheet has saved it."""
        with suppress(InputError, StopIteration):
            rows = iter(read_sheets(self.path)[0])
            names = ([cell.lower().replace(" ", "_") for cell in row.cells] for row in rows)
            header = next(row for row in names if {"onset", "stage", CHOSEN_BY, BLIND} <= set(row))
            cells = [[row.cell(header.index(name)) for name in ("onset", "stage", CHOSEN_BY, BLIND)] for row in rows]
            for seconds, (_, stage, *origin) in zip(parse_numbers([row[0] for row in cells]), cells, strict=True):
                if seconds is not None and (epoch := round((seconds - offset) / EPOCH_SECONDS)) in scores:
                    scores[epoch] = _score(scores[epoch].stage, *origin)
                    if not stage:
                        del scores[epoch]
        return scores

    def _take_in_edits(self) -> None:
        """Merge what another program has saved. Its stages win.

        A row that it lacks was either deleted or scored after that program opened the file. It counts as deleted only
        if the file holds a row that is at least as new.
        """
        state = self._state()
        try:
            offset, found = self._read()
            if found and offset != self.offset:
                raise InputError("Its epochs begin at other times.")
        except InputError as error:
            self._on_disk, self._foreign = state, True
            self.news = f"{self.path.name} was edited, and cannot be taken in. {error} Your next key moves it aside."
            return
        newest = max((self._saved_in.get(epoch, 0) for epoch in found if epoch in self.scores), default=-1)
        later = {epoch: score for epoch, score in self.scores.items() if self._saved_in.get(epoch, 0) > newest}
        merged = later | found
        copy = self.path.with_name(f".{self.path.name}.before-edit")
        if deleted := self.scores.keys() - merged.keys():
            write_text(copy, self._text(self.scores), guarded=False)
        if changed := sorted(deleted | {epoch for epoch in merged if merged[epoch] != self.scores.get(epoch)}):
            numbers = listed([str(epoch + 1) for epoch in changed])
            self.news = f"Took in {counted(len(changed), 'edit')} from {self.path.name}: epoch {numbers}."
            if deleted:
                self.news += f" The deleted rows are still in the hidden file {copy.name}."
        self.scores, self._lacking, self._on_disk = merged, merged != found, state
        self.revision += 1

    def _text(self, scores: Scores) -> str:
        for epoch, score in scores.items():  # ten days have 28,800 rows, and a key changes one
            if epoch not in self._rows or self._rows[epoch][0] != score:
                self._rows[epoch] = score, ",".join(self._cells(epoch, score, self.offset, self.recording_id)) + "\n"
        return _HEADER + "".join(self._rows[epoch][1] for epoch in sorted(scores))

    def _write(self, scores: Scores) -> None:
        if self._foreign and self.path.exists():
            backup = move_aside(self.path)
            with replacing(self.path) as scratch:  # so that a kill just now still finds the scoring in its place
                shutil.copyfile(backup, scratch)
            self._on_disk = self._state()
        self._foreign = False
        write_text(self.path, self._text(scores), guarded=False)
        self._saved_in |= dict.fromkeys(scores.keys() - self.scores.keys(), self.revision + 1)
        self.scores, self._lacking, self._on_disk = scores, False, self._state()
        self.revision += 1

    def refresh(self) -> None:
        """Take in what another program has saved, and put back the rows that it did not know of."""
        with self._lock, suppress(OSError):  # a locked file is tried again at the next call
            state = self._state()
            if state is not None and state != self._on_disk:
                if 0 <= time.time() - state[1] / 1e9 < _SAVING_SECONDS:
                    return
                self._take_in_edits()
            if self._lacking:
                self._write(self.scores)

    def change(self, changes: Mapping[int, Score | None]) -> None:
        """Set scores, or with None take them back. When this returns they are on disk; if it raises, none is."""
        with self._lock:
            if self._state() not in (self._on_disk, None):
                self._take_in_edits()
            self._write({epoch: score for epoch, score in {**self.scores, **changes}.items() if score is not None})

    def hypnogram(self, count: int) -> Hypnogram:
        """Give the first ``count`` epochs of the grid."""
        stages = np.full(count, UNSCORED, dtype=STAGE_DTYPE)
        for epoch, score in self.scores.items():
            if 0 <= epoch < count:
                stages[epoch] = score.stage
        return Hypnogram.of(stages, first_onset=self.offset, start=self._recording.start)


def _score(stage: str, chosen_by: str = "", blind: str = "") -> Score:
    """Make a score from a table's cells. A word that is not one of ours counts as unknown."""
    chosen_by, blind = chosen_by.lower(), blind.lower()
    return Score(
        stage, chosen_by if chosen_by in (BY_AUDIT, BY_MODEL, BY_SCORER) else "", blind if blind in (YES, NO) else ""
    )


def count_answers(path: Path) -> int:
    """Count an audit's answers in a scoring, without opening its recording. An unreadable file has none."""
    with suppress(InputError, OSError):
        return sum({BY_AUDIT, YES} <= set(row.cells) for row in read_sheets(path)[0])
    return 0


def suggested_epochs(hypnogram: Hypnogram, scoring: ScoringFile, count: int | None) -> list[int]:
    """Choose ``count`` unscored epochs that teach a model most, or go on with those of an unfinished sitting.

    The choice is noted in a hidden file beside the scoring, so that the same command goes on with it.
    """
    path, scored = scoring.path.with_name(f".{scoring.path.name}.json"), scoring.scores.keys()
    request = {"version": _NOTE_VERSION, "offset": scoring.offset, "count": count}
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        noted = json.loads(path.read_text(encoding="utf-8"))
        epochs = [int(epoch) for epoch in noted["epochs"] if 0 <= epoch < len(hypnogram)]
        if request.items() <= noted["request"].items() and 0 < len(scored & epochs) < len(epochs):
            return epochs
    done = np.isin(np.arange(len(hypnogram)), list(scored))
    epochs = sorted(map(int, suggest_epochs(hypnogram, count or _USUAL_COUNT, done)))
    if count:
        with suppress(OSError):
            note = {"request": request | {"recording": scoring.recording_id}, "epochs": epochs}
            write_json(path, note, guarded=False)
    return epochs
