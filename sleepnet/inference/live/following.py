"""Following an EDF while it is being written."""

import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import cast

from sleepnet.io.edf.recording import EdfRecording
from sleepnet.io.opening import EDF_SUFFIXES, open_recording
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
