"""Following a recorder: an EDF while it is being written, and a folder from file to file."""

import time
import zlib
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from statistics import median
from typing import NamedTuple, cast

from sleepnet.core.errors import InputError, warn
from sleepnet.core.progress import say
from sleepnet.io.edf.recording import EdfRecording
from sleepnet.io.joining import JoinedRecording, Patient, in_order, patient_in
from sleepnet.io.opening import EDF_SUFFIXES, is_recording, open_recording
from sleepnet.io.recording import Recording

_SCAN_SECONDS = 0.5
_LAST_WRITE_SECONDS = 2.0  # a recorder may finish one file after it has begun the next
_AT_ONCE_SECONDS = 120.0


class Obstacle(NamedTuple):
    """Why nothing new is staged, when the recorder's silence is not the cause."""

    cause: str  # for the live page, so without a file's name, which may be a patient's
    message: str  # for the terminal


def _header_unfinished(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(256)
    stated = head[184:192].strip()
    return head[:1] in (b"", b"0", b"\xff") and path.stat().st_size < (int(stated) if stated.isdigit() else 256)


def _edf_files(folder: Path) -> list[Path]:
    named = (path for path in folder.iterdir() if path.suffix.lower() in EDF_SUFFIXES)
    return sorted(path for path in named if not path.name.startswith(".") and path.is_file())


def _identity(path: Path) -> tuple[int, bytes]:
    with path.open("rb") as file:
        return path.stat().st_ino, file.read(184)  # the patient, the recording and its start


class _Extent(NamedTuple):
    """How far a file has been read, with a checksum of the samples at both ends."""

    seconds: float
    checksum: int

    @classmethod
    def of(cls, recording: Recording, seconds: float) -> "_Extent":
        checksum = 0
        for since in (0.0, seconds - 1e-3):
            block = next(recording.blocks(range(len(recording.channels)), 1e-3, since), None)
            for samples in block.samples if block else ():
                checksum = zlib.crc32(samples.tobytes(), checksum)
        return cls(seconds, checksum)

    def is_in(self, recording: Recording) -> bool:
        """Say whether a file still holds the signal that was read."""
        with suppress(InputError, OSError):
            return recording.duration >= self.seconds and self == _Extent.of(recording, self.seconds)
        return False


class FileFollower:
    """Follows one EDF or BDF file.

    Attributes
    ----------
    files : list of EdfRecording
        Empty until there is a whole data record.
    data_time : float
        When the recorder last wrote, in seconds since 1970.
    """

    def __init__(self, path: Path, unit: str | None, timezone: str | None) -> None:
        self.path, self._unit, self._timezone = path, unit, timezone
        self.files: list[EdfRecording] = []
        self._size: tuple[Path, int] | None = None
        self._grown, self._age_when_found = time.monotonic(), 0.0
        self._pauses: deque[float] = deque(maxlen=5)
        self._began = self.data_time = time.time()
        self._unreadable: Obstacle | None = None

    @property
    def idle_seconds(self) -> float:
        """How long no data has come, since following began."""
        return time.monotonic() - self._grown

    @property
    def data_age(self) -> float:
        """Seconds since the recorder last wrote, which may be long before following began."""
        return self.idle_seconds + self._age_when_found

    @property
    def usual_pause(self) -> float:
        """Seconds between the recorder's writes; 0 until some have been seen."""
        return median(self._pauses) if self._pauses else 0.0

    @property
    def about_to_go_on(self) -> bool:
        """Whether there is more signal, which is not taken in yet."""
        return False

    def _opened(self, path: Path) -> EdfRecording | None:
        """Open a file once it has a header and one whole data record, which fixes its start time."""
        if _header_unfinished(path):
            return None
        recording = open_recording(path, growing=True, unit=self._unit, timezone=self._timezone)
        return cast(EdfRecording, recording) if recording.segments else None

    def _note_growth(self, path: Path) -> None:
        status = path.stat()
        if self._size == (path, status.st_size):
            return
        if self._size is not None:
            self._pauses.append(self.idle_seconds)
            self._grown = time.monotonic()
        # Growth that is seen needs no trust in the clock of the computer that holds the file.
        seen = self._size is not None and self._size[0] == path
        self._age_when_found = 0.0 if seen else max(time.time() - status.st_mtime, 0.0)
        self._size, self.data_time = (path, status.st_size), time.time() - self._age_when_found

    def _cannot_read(self, error: OSError) -> None:
        self._unreadable = Obstacle("The recording cannot be read.", f"{self.path} cannot be read: {error.strerror}.")

    def look(self) -> bool:
        """Take in what has been written, and say whether the recording can be read."""
        try:
            with self.path.open("rb"):
                self._note_growth(self.path)
        except OSError as error:  # a network share may drop out for a while
            self._cannot_read(error)
            return False
        self._unreadable = None
        if self.files:
            self.files[0].refresh()
        elif (recording := self._opened(self.path)) is not None:
            self.files = [recording]
        return bool(self.files)

    def obstacle(self) -> Obstacle | None:
        """Give a likely reason why no data comes, other than that the recorder has stopped."""
        with suppress(OSError):
            written = max(self.path.stat().st_mtime, self._began - 1)
            if newer := [path for path in _edf_files(self.path.parent) if path.stat().st_mtime > written]:
                return Obstacle(
                    "The followed file has stopped growing, and a newer one beside it is not followed.",
                    f"{newer[-1].name} beside it is newer. If the recorder has gone on in a new file, "
                    f"follow the folder: --follow {self.path.parent}",
                )
        return self._unreadable

    def lost_file(self) -> Path | None:
        """Name a file that no longer holds the signal that was read from it."""
        return None


class FolderFollower(FileFollower):
    """Follows one patient's files in a folder, from each into the next.

    The patient is that of the file that ``is_first`` knows, to go on with a table; else that of the latest file.
    With ``unnamed_too``, a file counts as theirs unless the headers contradict it.
    """

    def __init__(
        self,
        path: Path,
        unit: str | None,
        timezone: str | None,
        is_first: Callable[[EdfRecording], bool],
        unnamed_too: bool,
    ) -> None:
        super().__init__(path, unit, timezone)
        self._is_first, self._unnamed_too = is_first, unnamed_too
        self._patients: list[Patient] = []  # kept in memory: a file's name may be taken by the next patient's
        self._extents: dict[EdfRecording, _Extent] = {}
        self._settled: dict[Path, tuple[int, bytes]] = {}  # files that need no second look while they stay the same
        self._told: set[str] = set()
        self._scanned, self._next_since = -_SCAN_SECONDS, 0.0
        self._lost: Obstacle | None = None  # set while the last file is gone, cut short or replaced
        self._passed_over: Obstacle | None = None

    @property
    def about_to_go_on(self) -> bool:
        return bool(self._next_since)

    def obstacle(self) -> Obstacle | None:
        return self._unreadable or self._passed_over or self._lost

    def lost_file(self) -> Path | None:
        return next((one.path for one in self.files if not self._extents[one].is_in(one)), None)

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            warn(message)

    def _pass_over(self, why: str, message: str) -> None:
        self._passed_over = Obstacle(f"sleepnet has passed over a file, because {why}.", message)
        self._tell(message)

    def _settle(self, path: Path) -> None:
        self._settled[path] = _identity(path)

    def _unsettled(self) -> list[EdfRecording]:
        """List the files still to be judged, by their start; if a date is anonymised, by when they were written."""
        found: list[EdfRecording] = []
        for path in _edf_files(self.path):
            try:
                if self._settled.get(path) != _identity(path) and is_recording(path):
                    found += filter(None, [self._opened(path)])
            except (InputError, OSError) as error:
                self._pass_over("it cannot be read", f"A file is passed over until it can be read. {error}")
        found.sort(key=lambda one: one.path.stat().st_mtime_ns)
        if found and all(one.start for one in [*self.files, *found]):
            # The files taken so far show on which side of a change of the clock the others lie.
            ordered = cast(list[EdfRecording], in_order([*self.files, *found]))
            return [one for one in ordered if one in found or not self.files]
        return found

    def _is_own(self, candidate: EdfRecording) -> bool | None:
        verdicts = [patient_in(candidate.path).same_as(known) for known in self._patients]
        return False if False in verdicts else True if any(verdicts) or self._unnamed_too else None

    def _take(self, files: list[EdfRecording], new: EdfRecording) -> None:
        JoinedRecording(files)  # raises if they do not fit on one clock
        self.files, self._extents[new] = files, _Extent.of(new, new.duration)
        self._patients.append(patient_in(new.path))
        self._settle(new.path)

    def _choose_patient(self, found: list[EdfRecording]) -> None:
        resumed = next(filter(self._is_first, found), None)
        chosen = resumed or found[-1]
        self._take([chosen], chosen)
        earlier = found[: found.index(chosen)]
        for one in [] if resumed else earlier[::-1]:
            if self._is_own(one):
                try:
                    self._take([one, *self.files], one)
                except InputError as error:  # such as a stay of last year
                    self._tell(f"{one.path} is passed over. {error}")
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
            message = f"Following the patient of {chosen.path}, and passing over {len(passed)} earlier file(s)."
            if not resumed and any(self._is_own(one) is None for one in passed):
                message += " The headers do not say whose they are; if this patient's, add --same-patient."
            say(message)

    def _take_back(self, candidate: EdfRecording) -> None:
        """Go on with a file that starts as the lost one did, but only if it holds the very signal that was read."""
        last, extent = self.files[-1], self._extents[self.files[-1]]
        if extent.is_in(candidate):  # it was renamed, copied anew, or out of reach for a while
            self._take([*self.files[:-1], candidate], candidate)
            self._lost = self._passed_over = None
        elif candidate.duration >= extent.seconds:
            self._pass_over(
                "another recording has taken the place of the followed one",
                f"{last.path} has been replaced: {candidate.path.name} has the same start time, and other signal. "
                "It is not followed. To stage it, start again with a new --out.",
            )

    def _consider(self, candidate: EdfRecording, at_once: bool) -> bool:
        """Go on into a file, or pass over it. Give False if it is too early to do either."""
        own, last, path = self._is_own(candidate), self.files[-1], candidate.path
        if self._lost and own is not False and (candidate.start, candidate.start_time) == (last.start, last.start_time):
            self._take_back(candidate)
            return True
        gap = 0.0
        if own is False:
            self._pass_over("it is another patient's", f"{path} is another patient's, and is not followed.")
        elif own is None:
            why = "the headers do not say whether it is the same patient's"
            self._pass_over(why, f"{path} is not followed: {why}. If it is, run the command again with --same-patient.")
        else:
            try:
                gap = JoinedRecording([*self.files, candidate]).offsets[-1] - JoinedRecording(self.files).duration
            except InputError as error:
                self._pass_over("its start time does not fit the earlier files", str(error))
                own = False
        if not own:
            self._settle(path)
            return True
        if gap > 0 and not (at_once or self._lost):
            self._next_since = self._next_since or time.monotonic()
            if min(self.idle_seconds, time.monotonic() - self._next_since) < _LAST_WRITE_SECONDS:
                return False
        if self._lost and path == last.path:
            self._tell(
                f"{path} has been replaced by a later recording, which is followed as the same patient's. "
                "The earlier one is no longer in the folder, so a restart or a new model cannot go on with this table."
            )
        self._take([*self.files, candidate], candidate)
        self._lost, self._passed_over, self._next_since = None, None, 0.0
        say(f"Going on in {path}" + (f", after a gap of {gap:,.0f} s." if gap > 0 else "."))
        return True

    def _refresh_last(self) -> None:
        last = self.files[-1]
        try:
            if _identity(last.path) != self._settled.get(last.path) and self._is_own(last) is False:
                raise InputError("It is another patient's now.")
            last.refresh()
            self._note_growth(last.path)
            if last.duration != self._extents[last].seconds:
                self._extents[last] = _Extent.of(last, last.duration)
                self._passed_over = None
        except (InputError, OSError):
            self._settled.pop(last.path, None)  # whatever bears its name from now on is looked at anew
            self._lost = Obstacle(
                "The followed file has been cut short, replaced or removed.",
                f"{last.path} has been cut short, replaced or removed. Its rows stay. Staging goes on once it holds "
                "the same signal again, or a later file comes.",
            )

    def look(self) -> bool:
        starting = not self.files
        if self.files and not self._lost:
            self._refresh_last()
        try:
            if time.monotonic() - self._scanned >= _SCAN_SECONDS or self._lost or self._next_since:
                self._scanned = time.monotonic()
                if starting and (found := self._unsettled()):
                    self._choose_patient(found)
                for candidate in self._unsettled() if self.files else ():
                    if not self._consider(candidate, starting):
                        break
                else:
                    self._next_since = 0.0
            if self._lost:
                self._tell(self._lost.message)
            elif self.files:
                self._note_growth(self.files[-1].path)
            self._unreadable = None
        except OSError as error:
            self._cannot_read(error)
        return bool(self.files) and not self._lost and not self._unreadable
