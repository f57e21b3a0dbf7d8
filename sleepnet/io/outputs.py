"""Writing output files safely: whole or not at all, by one command at a time, and never over a recording.

An output freely replaces sleepnet's own unedited file, and moves anything else aside first. A file counts as unedited
while it has the digest that was noted when sleepnet wrote it. The note is an extended attribute of the file or, where
there are none, a line in the user's cache folder, so no reader of the file sees it.
"""

import errno
import hashlib
import json
import os
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from sleepnet.core.errors import InputError, warn
from sleepnet.io.cache import cache_folder
from sleepnet.io.edf.header import looks_like_edf, read_header

_RETRY_SECONDS = (0.01, 0.05, 0.1, 0.25, 0.5, 1.0) if os.name == "nt" else ()
_ATTRIBUTE = "user.sleepnet.sha256"
_BACKUP = re.compile(r".+\.backup-\d+")
# Also formats that sleepnet does not read, and the files that hold a header's samples or markers.
_RECORDING_NAME = re.compile(
    r"\.(?:[eb]df|rec|vhdr|vmrk|ahdr|amrk|eeg|fif|set|fdt|gdf|cnt|trc|nwb|xdf|hea|21e|pnt|ebm|erd|e|cdt|acq|smrx?)"
    r"(?:\.(?:gz|bz2|xz|zip))?$",
    re.IGNORECASE,
)
_HEADERS = (".vhdr", ".ahdr", ".set", ".hea", ".lay")
_FIRST_BYTES = re.compile(rb"(?:\xef\xbb\xbf)?Brain ?Vision|GDF \d|XDF:|\0\0\0\x64\0\0\0\x1f")  # the last is FIF


def holds_recording(path: Path) -> bool:
    """Whether a file is a recording or a part of one, by its content, its name or a header beside it."""
    if not path.is_file() or path.stat().st_size == 0:
        return False
    with suppress(OSError), path.open("rb") as file:
        head = file.read(256)
        if looks_like_edf(head) and b"\n" not in head[:80]:
            try:
                return any(signal.label.lower() != "hypnogram" for signal in read_header(file, path).signals)
            except InputError:
                return True
        if _FIRST_BYTES.match(head):
            return True
    if _RECORDING_NAME.search(path.name):
        return True
    if path.suffix.lower() in (".dat", ".mat") and any(path.with_suffix(one).is_file() for one in _HEADERS):
        return True
    return _named_by_a_header(path)


def _named_by_a_header(path: Path) -> bool:
    """Whether a BrainVision header beside a file names it as its samples, which may have any name."""
    named = re.compile(rb"^DataFile=%b\s*$" % re.escape(os.fsencode(path.name)), re.MULTILINE | re.IGNORECASE)
    for header in path.parent.glob("*.vhdr"):
        with suppress(OSError), header.open("rb") as file:
            if named.search(file.read(4096)):
                return True
    return False


def refuse_to_replace(path: Path) -> None:
    """Raise if ``path`` is something that no output may take the place of."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name, such as {path / 'result'}.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file. Give a file name.")
    if holds_recording(path):
        raise InputError(f"{path} is a recording or a part of one, and would be overwritten. Choose another name.")


def file_digest(path: Path) -> bytes:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest().encode()


def _note_of(path: Path) -> Path:
    return cache_folder() / "written" / hashlib.sha256(os.fsencode(path.parent.resolve() / path.name)).hexdigest()[:32]


def mark_unedited(path: Path, digest: bytes | None = None) -> None:
    """Note a file as sleepnet's own, as it is now. If no note can be kept, it will merely be backed up."""
    with suppress(OSError):
        digest = digest or file_digest(path)
        if hasattr(os, "setxattr"):
            with suppress(OSError):
                os.setxattr(path, _ATTRIBUTE, digest)
                return
        note = _note_of(path)
        note.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        note.write_bytes(digest)


def is_unedited(path: Path) -> bool:
    """Whether sleepnet wrote this file and nobody has changed it since. In doubt, it is not."""
    notes = []
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            notes.append(os.getxattr(path, _ATTRIBUTE))
    with suppress(OSError):
        notes.append(_note_of(path).read_bytes())
    with suppress(OSError):
        return bool(notes) and file_digest(path) in notes
    return False


def is_backup(path: Path) -> bool:
    """Whether a file was moved aside, so that a search of its folder should pass over it."""
    return _BACKUP.fullmatch(path.stem) is not None or _BACKUP.fullmatch(path.name) is not None


def _rename(source: Path, target: Path, shown: Path) -> None:
    """Rename a file. Windows refuses while a browser or a virus scanner has either open, so try for two seconds."""
    for pause in _RETRY_SECONDS:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    try:
        source.replace(target)
    except PermissionError as error:
        raise PermissionError(
            f"{shown} could not be replaced: {error.strerror}. If another program has it open, close it there."
        ) from error


def move_aside(path: Path) -> Path:
    """Rename ``night.csv`` to ``night.backup-1.csv``, or the next free number, and say so."""
    names = (path.with_name(f"{path.stem[:200]}.backup-{number}{path.suffix}") for number in count(1))
    backup = next(name for name in names if not os.path.lexists(name))
    _rename(path, backup, path)
    warn(f"{path} was edited, or not written by this sleepnet, so it is kept: it has been moved to {backup}")
    return backup


def make_way(path: Path, new_digest: bytes | None = None) -> Path | None:
    """Make sure that nothing is lost if ``path`` is replaced or removed now. Return the backup, if one was needed."""
    refuse_to_replace(path)
    if not path.exists() or path.stat().st_size == 0 or is_unedited(path):
        return None
    with suppress(OSError):
        if new_digest is not None and file_digest(path) == new_digest:
            return None
    return move_aside(path)


def remove_output(path: Path) -> None:
    """Delete an output that is out of date, unless somebody has edited it: then it is moved aside."""
    make_way(path)
    path.unlink(missing_ok=True)


def check_output(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before any work, an output that is an input or a recording, or cannot be written."""
    for source in inputs:
        if source is not None and path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{path} is also an input, and would be overwritten. Choose another name.")
    refuse_to_replace(path)
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path} cannot be written: {folder} is not a writable folder. Choose another place.")


def check_report(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Check a web page's name, and then as `check_output` does."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report {path} is a web page. End its name in .html.")
    check_output(path, inputs)


@contextmanager
def replacing(path: Path, when_written: Callable[[Path], object] | None = None) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` once the block ends well.

    It replaces anything, so it is for files that are sleepnet's alone, such as checkpoints. Outputs use `writing`.
    ``when_written`` gets the scratch path once that is safely on disk.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if when_written is not None:
            when_written(scratch)
        _rename(scratch, path, path)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            f"{path} could not be written: {error.strerror}. Make room, and run the command again."
        ) from error
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield a scratch path for an output. A recording is refused, and what is not sleepnet's own is moved aside."""
    check_output(path)
    digest = None

    def take_over(scratch: Path) -> None:
        nonlocal digest
        make_way(path, digest := file_digest(scratch))

    with replacing(path, take_over) as scratch:
        yield scratch
    mark_unedited(path, digest)


def legible(text: str) -> str:
    """Spell out a file name that is not UTF-8, taking it for Windows-1252, so that it can be shown and saved.

    Examples
    --------
    >>> legible("Ren\\udce9e.edf")
    'Renée.edf'
    """
    if text.isascii():
        return text
    return re.sub("[\udc80-\udcff]", lambda sign: bytes([ord(sign[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def write_text(path: Path, text: str, *, guarded: bool = True) -> None:
    """Write UTF-8 through `writing`, or without ``guarded`` through `replacing`."""
    with (writing if guarded else replacing)(path) as scratch:
        scratch.write_text(legible(text), encoding="utf-8", newline="")


def write_json(path: Path, value: Any, *, guarded: bool = True) -> None:
    """Write strict JSON: a value that does not exist must be None, not NaN."""
    write_text(path, json.dumps(value, indent=1, allow_nan=False) + "\n", guarded=guarded)


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Keep other commands from writing a file. The lock ends with the process, so a kill leaves none behind."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another `sleepnet monitor` or `sleepnet review` is writing {path}. Stop it, or choose another --out."
        ) from None
    try:
        yield
    finally:
        lock.release()
