"""Following a recorder: an EDF while it is being written, and a folder from file to file."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from statistics import median
from typing import cast

from sleepnet.core.errors import InputError, warn
from sleepnet.core.progress import say
from sleepnet.io.edf.recording import EdfRecording
from sleepnet.io.joining import JoinedRecording, Patient, patient_in
from sleepnet.io.opening import EDF_SUFFIXES, is_recording, open_recording
from sleepnet.io.recording import Recording


def _header_unfinished(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(256)
    stated = head[184:192].strip()
    return head[:1] in (b"", b"0", b"\xff") and path.stat().st_size < (int(stated) if stated.isdigit() else 256)


def with_a_record(path: Path, unit: str | None) -> EdfRecording | None:
    """None until there are a header and one whole data record, which fixes the start time."""
    if _header_unfinished(path) or not (recording := open_recording(path, growing=True, unit=unit)).segments:
        return None
    return cast(EdfRecording, recording)


def edf_files(folder: Path) -> list[Path]:
    named = (path for path in folder.iterdir() if path.suffix.lower() in EDF_SUFFIXES)
    return sorted(path for path in named if not path.name.startswith(".") and path.is_file())


class FileFollower:
    """One EDF or BDF file. `recording` is None until it has a data record."""

    def __init__(self, path: Path, unit: str | None) -> None:
        self.path, self._unit = path, unit
        self.files: list[EdfRecording] = []
        self.recording: Recording | None = None
        self._size: tuple[Path, int] | None = None
        self._grown = time.monotonic()
        self._pauses: deque[float] = deque(maxlen=5)
        self._began = time.time()
        self.data_time = self._began  # when the recorder last wrote
        self.trouble = ""  # why the file cannot be read just now

    @property
    def idle_seconds(self) -> float:
        return time.monotonic() - self._grown

    @property
    def usual_pause(self) -> float:
        """Seconds between the recorder's writes; 0 until some have been seen."""
        return median(self._pauses) if self._pauses else 0.0

    def _note_growth(self, path: Path) -> None:
        status = path.stat()
        if self._size is None:
            self.data_time = min(status.st_mtime, time.time())
        elif self._size != (path, status.st_size):
            self._pauses.append(self.idle_seconds)
            self._grown, self.data_time = time.monotonic(), time.time()
        self._size = path, status.st_size

    def look(self) -> bool:
        """Take in what has been written, and say whether the recording can be read."""
        try:
            with self.path.open("rb"):
                self._note_growth(self.path)
        except OSError as error:  # a network share may drop out for a while
            self.trouble = f"It cannot be read: {error.strerror}."
            return False
        self.trouble = ""
        if self.files:
            self.files[0].refresh()
        elif (recording := with_a_record(self.path, self._unit)) is not None:
            self.files, self.recording = [recording], recording
        return bool(self.files)

    @property
    def about_to_go_on(self) -> bool:
        """Whether there is more signal, which is not taken in yet."""
        return False

    def hint(self) -> str:
        """A likely reason why no data comes."""
        with suppress(OSError):
            written = max(self.path.stat().st_mtime, self._began - 1)
            if newer := [path for path in edf_files(self.path.parent) if path.stat().st_mtime > written]:
                return (
                    f"{newer[-1].name} beside it is newer. If the recorder has gone on in a new file, "
                    f"follow the folder: --follow {self.path.parent}"
                )
        return self.trouble


_SCAN_SECONDS = 0.5
_LAST_WRITE_SECONDS = 2.0  # a recorder may finish one file after it has begun the next
_AT_ONCE_SECONDS = 120.0


def _identity(path: Path) -> tuple[int, bytes]:
    with path.open("rb") as file:
        return path.stat().st_ino, file.read(184)  # the patient, the recording and its start


def _began(recording: EdfRecording) -> tuple[object, object]:
    return recording.start, recording.start_time


class FolderFollower(FileFollower):
    """One patient's files on one clock, which begins with the first of them.

    The patient is that of the file that ``is_first`` knows, to go on with a table; else that of the latest file.
    With ``unnamed_too``, a file counts as theirs unless the headers contradict it.
    """

    def __init__(
        self, path: Path, unit: str | None, is_first: Callable[[EdfRecording], bool], unnamed_too: bool
    ) -> None:
        super().__init__(path, unit)
        self._is_first, self._unnamed_too = is_first, unnamed_too
        self._patients: list[Patient] = []  # kept in memory: a file's name may be taken by the next patient's
        self._settled: dict[Path, tuple[int, bytes]] = {}  # files that need no second look while they stay the same
        self._told: set[str] = set()
        self._scanned, self._next_since = -_SCAN_SECONDS, 0.0
        self._ended = False  # the last file is gone, or is another recording now
        self._fingerprint = ""  # the last file's, to know it by under another name
        self._others = ""

    @property
    def about_to_go_on(self) -> bool:
        return bool(self._next_since)

    def hint(self) -> str:
        return self.trouble or self._others

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            warn(message)

    def _settle(self, path: Path) -> None:
        self._settled[path] = _identity(path)

    def _unsettled(self) -> list[EdfRecording]:
        """By their start; if a date is anonymised, by when they were written."""
        found: list[EdfRecording] = []
        for path in edf_files(self.path):
            try:
                if self._settled.get(path) != _identity(path) and is_recording(path):
                    found += filter(None, [with_a_record(path, self._unit)])
            except (InputError, OSError) as error:
                self._tell(f"A file is passed over until it can be read. {error}")
        if all(one.start for one in found):
            return sorted(found, key=lambda one: one.start or datetime.min)
        return sorted(found, key=lambda one: one.path.stat().st_mtime_ns)

    def _is_own(self, candidate: EdfRecording) -> bool | None:
        verdicts = [patient_in(candidate.path).same_as(known) for known in self._patients]
        return False if False in verdicts else True if any(verdicts) or self._unnamed_too else None

    def _take(self, files: list[EdfRecording], new: EdfRecording) -> None:
        self.recording, self.files = JoinedRecording(files), files
        self._patients.append(patient_in(new.path))
        self._settle(new.path)
        self._fingerprint = ""

    def _choose_patient(self, found: list[EdfRecording]) -> None:
        resumed = next(filter(self._is_first, found), None)
        chosen = resumed or found[-1]
        self._take([chosen], chosen)
        earlier = found[: found.index(chosen)]
        for one in [] if resumed else earlier[::-1]:
            if self._is_own(one):
                with suppress(InputError):  # such as a stay of last year
                    self._take([one, *self.files], one)
            elif (
                one.start
                and chosen.start
                and one.start + timedelta(seconds=one.duration - _AT_ONCE_SECONDS) > chosen.start
            ):
                raise InputError(
                    f"{one.path} and {chosen.path} were recorded at the same time, so it is not clear whom to follow. "
                    "Name one file with --follow, or give each bed a folder of its own."
                )
        passed = [one for one in earlier if one not in self.files]
        for one in passed:
            self._settle(one.path)
        if passed:
            unnamed = not resumed and any(self._is_own(one) is None for one in passed)
            why = " The headers do not say whose they are; if this patient's, add --same-patient." * unnamed
            say(f"Following the patient of {chosen.path}, and passing over {len(passed)} earlier file(s).{why}")

    def _is_last(self, candidate: EdfRecording) -> bool:
        return candidate.duration >= self.files[-1].duration and self._fingerprint in ("", candidate.fingerprint)

    def _consider(self, candidate: EdfRecording, at_once: bool) -> bool:
        """Go on into a file, or pass over it. False if it is too early to do either."""
        own, last, name = self._is_own(candidate), self.files[-1], candidate.path
        if self._ended and own is not False and _began(candidate) == _began(last):
            if self._is_last(candidate):  # it was renamed, copied anew, or out of reach for a while
                self._take([*self.files[:-1], candidate], candidate)
                self._ended = False
            return True
        try:
            if not own:
                self._others = f"{name} is another patient's, and is not followed."
                if own is None:
                    self._others = (
                        f"{name} is not followed: the headers do not say whether it is the same patient's. "
                        "If it is, run the command again with --same-patient."
                    )
                raise InputError(self._others)
            gap = JoinedRecording([*self.files, candidate]).offsets[-1] - JoinedRecording(self.files).duration
        except InputError as error:
            self._tell(str(error))
            self._settle(name)
            return True
        if gap > 0 and not (at_once or self._ended):
            self._next_since = self._next_since or time.monotonic()
            if min(self.idle_seconds, time.monotonic() - self._next_since) < _LAST_WRITE_SECONDS:
                return False
        self._take([*self.files, candidate], candidate)
        self._ended, self._next_since, self._others = False, 0.0, ""
        say(f"Going on in {name}" + (f", after a gap of {gap:,.0f} s." if gap > 0 else "."))
        return True

    def _refresh_last(self) -> None:
        last = self.files[-1]
        try:
            if _identity(last.path) != self._settled.get(last.path):
                self._ended = self._is_own(last) is False
            if not self._ended:
                self._note_growth(last.path)
                last.refresh()
                self.recording = JoinedRecording(self.files)
                if not self._fingerprint and last.recorded_seconds >= 60:
                    self._fingerprint = last.fingerprint
        except (InputError, OSError):
            self._ended = True
        if self._ended:
            self._settled.pop(last.path, None)  # whatever bears its name from now on is looked at anew

    def look(self) -> bool:
        starting = not self.files
        if self.files and not self._ended:
            self._refresh_last()
        try:
            if time.monotonic() - self._scanned >= _SCAN_SECONDS or self._ended or self._next_since:
                self._scanned = time.monotonic()
                if starting and (found := self._unsettled()):
                    self._choose_patient(found)
                for candidate in self._unsettled() if self.files else ():
                    if not self._consider(candidate, starting):
                        break
                else:
                    self._next_since = 0.0
            if self.files and not self._ended:
                self._note_growth(self.files[-1].path)
            self.trouble = ""
        except OSError as error:
            self.trouble = f"{self.path} cannot be read: {error.strerror}."
        return bool(self.files) and not self._ended and not self.trouble
