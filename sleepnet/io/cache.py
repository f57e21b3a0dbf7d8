"""The user's cache folder, and telling whether a file has changed since something was cached for it."""

import os
import zlib
from pathlib import Path
from tempfile import TemporaryFile

from sleepnet.core.errors import InputError

_HAS_CHANGE_TIME = os.name != "nt"  # on Windows, st_ctime is when the file was created
_PROBES, _PROBE_BYTES = 64, 2**16


def cache_folder() -> Path:
    """Give ``SLEEPNET_CACHE`` if it is set, else the system's usual place. It may not exist yet."""
    if folder := os.environ.get("SLEEPNET_CACHE"):
        return Path(folder)
    import platformdirs

    return platformdirs.user_cache_path("sleepnet", appauthor=False)


def writable_folder(folder: Path) -> Path:
    """Make a folder that only its owner may enter, if need be, and return it. Raise InputError if it is read-only."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        cached = folder.resolve().is_relative_to(cache_folder().resolve())
        setting = "the environment variable SLEEPNET_CACHE" if cached else "dataset.store"
        raise InputError(
            f"sleepnet cannot write to {folder}: {error.strerror}. Set {setting} to a folder that you may write to."
        ) from None
    return folder


def file_state(path: Path) -> tuple[int, int, int]:
    """Give three numbers that change with a file's content, even if a copy keeps its size and modification time.

    The third is the time of the last change. Windows has none, so there it is a checksum of up to 4 MB: all of a
    small file, and pieces spread over a large one.
    """
    state = path.stat()
    if _HAS_CHANGE_TIME:
        return state.st_size, state.st_mtime_ns, state.st_ctime_ns
    checksum = 0
    with path.open("rb") as file:
        for offset in range(0, state.st_size, max(state.st_size // _PROBES, _PROBE_BYTES)):
            file.seek(offset)
            checksum = zlib.crc32(file.read(_PROBE_BYTES), checksum)
    return state.st_size, state.st_mtime_ns, checksum
