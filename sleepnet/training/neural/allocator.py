"""Keeping the memory of one training step for the next."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters
_MB = 2**20


@contextmanager
def memory_reused() -> Iterator[None]:
    """glibc hands a step's maps back to the system, and faulting them in again takes a fifth of the next step."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, 32 * _MB)
    libc.mallopt(_TRIM_THRESHOLD, 512 * _MB)
    try:
        yield
    finally:
        libc.mallopt(_TRIM_THRESHOLD, 64 * _MB)  # with the 32 MB above, the limits that glibc grows to by itself
        libc.malloc_trim(0)
