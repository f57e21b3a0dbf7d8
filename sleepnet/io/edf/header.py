"""The header of an EDF, EDF+ or BDF file. The patient field is no part of it."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import BinaryIO

from sleepnet.core.errors import InputError

_FIXED_BYTES = 256
_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filters": 80,
    "samples": 8,
    "reserved": 32,
}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_ANONYMOUS_DATE = date(1985, 1, 1)


@dataclass(frozen=True)
class Signal:
    label: str
    unit: str
    samples: int  # per data record
    place: slice  # its bytes within a data record
    calibration: tuple[float, float] | None  # physical = digital * gain + offset; None if the ranges are unusable
    prefilter: str = ""


@dataclass(frozen=True)
class Header:
    size: int  # bytes before the first data record
    sample_bytes: int
    discontinuous: bool
    start_date: date | None
    start_time: time | None
    stated_records: int | None  # None while the file is being written
    record_seconds: float
    record_bytes: int
    signals: tuple[Signal, ...]  # without annotation signals
    annotations: tuple[slice, ...]


def looks_like_edf(head: bytes) -> bool:
    """Whether a file's first 256 bytes are an EDF or BDF header."""
    version = head[:8].strip(b" \0")
    return (version == b"0" or version.startswith(b"\xffBIOSEM")) and head[252:256].strip(b" \0").isdigit()


def decode_text(raw: bytes) -> str:
    """Decode a header's text: as UTF-8, which the standard asks for, or else as Latin-1, which devices write."""
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Copy or export it again.")


def read_header(file: BinaryIO, path: Path) -> Header:
    file.seek(0)
    head = file.read(_FIXED_BYTES)
    if len(head) < _FIXED_BYTES:
        raise damaged(path, f"it holds {len(head)} bytes, less than an EDF header")
    if not looks_like_edf(head):
        raise InputError(f"{path} is not an EDF or BDF file: it does not begin as one. Export it as EDF+.")
    count = int(head[252:256].strip(b" \0"))
    table = file.read(count * _FIXED_BYTES)
    if count == 0:
        raise damaged(path, "its header lists no signals")
    if len(table) < count * _FIXED_BYTES:
        raise damaged(path, f"it ends within its header, which lists {count} signals")
    size = _FIXED_BYTES * (count + 1)
    if _number(head[184:192]) not in (size, None):
        raise damaged(path, f"its header gives its own size as {_number(head[184:192]):.0f} bytes, not {size}")

    sample_bytes = 3 if head[0] == 0xFF else 2
    signals, annotations, record_bytes = _signals(table, count, sample_bytes, path)
    record_seconds = _number(head[244:252])
    if record_seconds is None or record_seconds < 0 or (signals and record_seconds == 0):
        raise damaged(path, "its header gives no positive duration for a data record")
    stated = _number(head[236:244])
    start_date, start_time = _start(_start_date(head[168:176], head[88:168]), head[176:184])
    return Header(
        size=size,
        sample_bytes=sample_bytes,
        discontinuous=head[192:197] in (b"EDF+D", b"BDF+D"),
        start_date=start_date,
        start_time=start_time,
        stated_records=None if stated is None or stated < 0 else int(stated),
        record_seconds=record_seconds,
        record_bytes=record_bytes,
        signals=signals,
        annotations=annotations,
    )


def _signals(
    table: bytes, count: int, sample_bytes: int, path: Path
) -> tuple[tuple[Signal, ...], tuple[slice, ...], int]:
    columns, position = {}, 0
    for name, width in _SIGNAL_FIELDS.items():
        columns[name] = [table[first : first + width] for first in range(position, position + count * width, width)]
        position += count * width

    signals, annotations, record_bytes = [], [], 0
    for index in range(count):
        fields = {name: column[index] for name, column in columns.items()}
        label, samples = _text(fields["label"]), _number(fields["samples"])
        if samples is None or not 0 <= samples < 1e8 or not samples.is_integer():
            raise damaged(path, f"its header gives no whole number of samples for signal {index + 1}")
        place = slice(record_bytes, record_bytes + int(samples) * sample_bytes)
        record_bytes = place.stop
        if samples == 0:
            continue
        if re.fullmatch(r"[EB]DF[ _]Annotations?", label, re.IGNORECASE):
            annotations.append(place)
        else:
            unit, filters = _text(fields["unit"]), _text(fields["filters"])
            signals.append(Signal(label, unit, int(samples), place, _calibration(fields), filters))
    if record_bytes == 0:
        raise damaged(path, "its header gives every signal no samples")
    return tuple(signals), tuple(annotations), record_bytes


def _calibration(fields: dict[str, bytes]) -> tuple[float, float] | None:
    low, high = _number(fields["physical minimum"]), _number(fields["physical maximum"])
    digital_low, digital_high = _number(fields["digital minimum"]), _number(fields["digital maximum"])
    if low is None or high is None or digital_low is None or digital_high is None:
        return None
    if low == high or abs(digital_high - digital_low) < 1 or max(map(abs, (low, high, digital_low))) > 1e12:
        return None
    gain = (high - low) / (digital_high - digital_low)  # negative for an inverting amplifier
    return gain, low - gain * digital_low


def _text(raw: bytes) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in decode_text(raw)).strip()


def _number(raw: bytes) -> float | None:
    try:
        value = float(raw.replace(b"\0", b" ").replace(b",", b"."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _three_numbers(raw: bytes) -> list[int]:
    return [int(part) for part in re.findall(rb"\d+", raw)]


def _start_date(field: bytes, recording_field: bytes) -> date | None:
    words = recording_field.decode("latin-1").upper().split()
    if words[:2] == ["STARTDATE", "X"]:
        return None
    if words[:1] == ["STARTDATE"]:  # EDF+ has the whole year here
        with suppress(ValueError, IndexError, OverflowError):
            day, month, year = words[1].split("-")
            if 1800 <= int(year) <= 9000:
                return date(int(year), _MONTHS.index(month) + 1, int(day))
    try:
        dd, mm, yy = _three_numbers(field)
        found = date(yy + (1900 if yy >= 85 else 2000), mm, dd)
    except ValueError:
        return None
    return None if found == _ANONYMOUS_DATE or yy > 99 else found


def _start(day: date | None, field: bytes) -> tuple[date | None, time | None]:
    """Read the start date and time. A writer that rounds up may leave 23.56.60 or 24.00.00, which carry over."""
    numbers = _three_numbers(field)
    if len(numbers) != 3 or numbers[0] > 24 or max(numbers[1:]) > 60:
        return day, None
    since_midnight = timedelta(hours=numbers[0], minutes=numbers[1], seconds=numbers[2])
    start = datetime.combine(day or _ANONYMOUS_DATE, time()) + since_midnight
    return day and start.date(), start.time()
