"""Following an EDF while it is being written."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from sleepnet.epochs import Epochs
from sleepnet.errors import InputError
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.recordings import seen_seconds
from sleepnet.inference.staging import marked_seen
from sleepnet.inference.stream import LiveStaging
from sleepnet.io.edf.recording import EdfRecording
from sleepnet.io.opening import open_recording

_POLL_SECONDS = 0.2
_BLOCK_SECONDS = 600.0


class Idle:
    """Waits between looks, until a file has not grown for ``limit`` seconds."""

    def __init__(self, path: Path, limit: float | None) -> None:
        self._path, self._limit = path, limit
        self._size, self._since = path.stat().st_size, time.monotonic()

    def wait(self) -> bool:
        """Whether to look again."""
        time.sleep(_POLL_SECONDS)
        if self._path.exists() and (size := self._path.stat().st_size) != self._size:
            self._size, self._since = size, time.monotonic()
            return True
        return self._limit is None or time.monotonic() - self._since < self._limit


def _header_unfinished(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(256)
    stated = head[184:192].strip()
    return head[:1] in (b"", b"0", b"\xff") and path.stat().st_size < (int(stated) if stated.isdigit() else 256)


def first_record(path: Path, idle: Idle) -> EdfRecording:
    """Wait for the header and one whole data record, which fixes the start time."""
    while True:
        if not _header_unfinished(path) and (recording := open_recording(path, growing=True)).segments:
            return cast(EdfRecording, recording)
        if not idle.wait():
            raise InputError(f"{path} holds no data record, and has stopped growing. Check that it is being recorded.")


def follow(recording: EdfRecording, live: LiveStaging, idle: Idle) -> Iterator[tuple[Epochs, Hypnogram] | None]:
    """Yield epochs and their stages from the start of the file on, and None whenever it has been caught up with."""
    seen = None
    while True:
        for block in recording.blocks(live.epocher.wanted, _BLOCK_SECONDS, live.epocher.seconds + 1e-4):
            for epochs in live.cut(block.samples, block.onset):
                if seen is None:
                    seen = seen_seconds(live.model, live.source.fingerprint)
                yield epochs, marked_seen(live.stage([epochs]), seen)
        yield None
        if not idle.wait():
            return
        recording.refresh()
