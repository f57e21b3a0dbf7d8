"""Arrays mapped from disk that keep no file open, since macOS allows a process only 256."""

import ctypes
import mmap
import os
import weakref
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


@cache
def _libc() -> ctypes.CDLL:
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.restype = ctypes.c_void_p
    libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long)
    libc.munmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t)
    return libc


def mapped_array(path: Path) -> NDArray[Any]:
    """A ``.npy`` file as a read-only array, like ``np.load(path, mmap_mode="r")``, with its ``filename``.

    Python's own ``mmap`` holds a file descriptor for as long as the array lives (up to Python 3.12); the system's
    needs none.
    """
    held = np.load(path, mmap_mode="r")  # which checks the header and the size
    if os.name != "posix" or not held.size:
        return np.asanyarray(held)
    libc, size = _libc(), held.offset + held.nbytes
    with path.open("rb") as file:
        address = libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
    if address == ctypes.c_void_p(-1).value:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), str(path))
    memory = (ctypes.c_char * size).from_address(address)
    weakref.finalize(memory, libc.munmap, address, size).atexit = False
    flat = np.frombuffer(memoryview(memory).toreadonly(), held.dtype, held.size, held.offset)
    array = flat.reshape(held.shape, order="C" if held.flags.c_contiguous else "F").view(np.memmap)
    array.filename = held.filename
    return array
