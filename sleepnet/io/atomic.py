"""Writing files so that a kill or a full disk leaves the old file or the new, never half of one.

Whatever a user may have put at an output's place goes through `writing`, which asks `sleepnet.io.guard` first.
"""

import errno
import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sleepnet.errors import InputError
from sleepnet.io.guard import file_digest, make_way, mark_unedited, refuse_to_replace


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
    """As `check_output`, for a web page."""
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
        scratch.replace(path)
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
    """As `replacing`, for an output: a recording is refused, and what is not sleepnet's own is moved aside."""
    check_output(path)
    digest = None

    def take_over(scratch: Path) -> None:
        nonlocal digest
        make_way(path, digest := file_digest(scratch))

    with replacing(path, take_over) as scratch:
        yield scratch
    mark_unedited(path, digest)


def write_text(path: Path, text: str, *, guarded: bool = True) -> None:
    """Write UTF-8 through `writing`, or without ``guarded`` through `replacing`."""
    with (writing if guarded else replacing)(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, value: Any, *, guarded: bool = True) -> None:
    """Strict JSON: a value that does not exist must be None, not NaN."""
    write_text(path, json.dumps(value, indent=1, allow_nan=False) + "\n", guarded=guarded)
