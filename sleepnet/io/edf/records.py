"""The data records of an EDF file, read through one small buffer so that memory stays flat."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import FileIO
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.errors import InputError
from sleepnet.io.edf.header import Header

_BUFFER_BYTES = 1 << 20  # stays in the processor's cache between reading and decoding
_WORTH_A_SEEK = 1 << 14  # bytes that must be skipped to pay for one more system call


@contextmanager
def opened(path: Path) -> Iterator[FileIO]:
    try:
        with FileIO(path) as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the file and its permissions.") from None


def whole_records(file: FileIO, header: Header) -> tuple[int, int]:
    """How many whole data records the file holds now, and how many bytes follow them."""
    return divmod(max(os.fstat(file.fileno()).st_size - header.size, 0), header.record_bytes)


def read_places(
    file: FileIO, header: Header, places: Sequence[slice], first: int, stop: int
) -> Iterator[tuple[int, list[NDArray[np.uint8]]]]:
    """Yield a record number and, for each place, its bytes as (records, bytes). The next step overwrites them."""
    widths = [place.stop - place.start for place in places]
    sparse = header.record_bytes - sum(widths) > _WORTH_A_SEEK * len(places)
    row_bytes = sum(widths) if sparse else header.record_bytes
    buffer = np.empty((min(max(_BUFFER_BYTES // row_bytes, 1), stop - first), row_bytes), dtype=np.uint8)
    for record in range(first, stop, max(len(buffer), 1)):
        rows = buffer[: stop - record]
        position = header.size + record * header.record_bytes
        if sparse:
            parts = np.split(rows, np.cumsum(widths)[:-1], axis=1)
            for row in range(len(rows)):
                for place, part in zip(places, parts, strict=True):
                    _fill(file, position + row * header.record_bytes + place.start, part[row])
        else:
            _fill(file, position, rows.reshape(-1))
            parts = [rows[:, place] for place in places]
        yield record, parts


def digital_values(raw: NDArray[np.uint8], sample_bytes: int) -> NDArray[np.signedinteger]:
    """Little-endian two's complement samples of 16 or 24 bits, as (records, samples)."""
    if sample_bytes == 2:
        return raw.view("<i2")
    shape, strides = (len(raw), raw.shape[1] // 3), (raw.strides[0], 3)
    low = np.lib.stride_tricks.as_strided(raw[:, :2].view("<u2"), shape, strides, writeable=False)
    values = raw[:, 2::3].view(np.int8).astype(np.int32)
    values <<= 16
    values |= low
    return values


def _fill(file: FileIO, position: int, target: NDArray[np.uint8]) -> None:
    file.seek(position)
    left = target.data
    while left:
        count = file.readinto(left)
        if not count:
            raise InputError(f"{file.name} became shorter while it was being read. Wait until it is complete.")
        left = left[count:]
