"""Keeping two commands from writing one file at the same time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from sleepnet.errors import InputError


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """The lock ends with the process, so a kill leaves none behind."""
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
