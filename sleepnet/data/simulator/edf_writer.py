"""Writing EDF+C a stretch at a time, which edfio cannot: a simulated week does not fit in memory."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.simulator.rhythms import RATE
from sleepnet.io.outputs import replacing

_EQUIPMENT = "simulated_by_sleepnet"
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"  # strftime would follow the locale
_STEP = 0.1  # µV
_LARGEST = 32767
_ANNOTATION_SAMPLES = 40


def is_simulated(path: Path) -> bool:
    """Whether the simulator wrote this file."""
    try:
        with path.open("rb") as file:
            return _EQUIPMENT.encode() in file.read(168)[88:]
    except OSError:
        return False


def write_edf(
    path: Path,
    labels: Sequence[str],
    start: datetime,
    seconds: int,
    stretches: Iterable[NDArray[np.float32]],
    events: Iterable[tuple[int, int, str]],
    rate: int = RATE,
    code: str = "X",
) -> None:
    """Write an EDF+C file from consecutive stretches of signal.

    ``stretches`` are (channels, samples) in µV at ``rate`` Hz. ``events`` have an onset and a duration in whole
    seconds. ``code`` is the patient's code in the header.
    """
    lists: dict[int, str] = {}
    for onset, duration, text in events:
        lists[onset] = lists.get(onset, "") + f"+{onset}\x15{duration}\x14{text}\x14\0"
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(_header(labels, start, seconds, rate, code))
        done = 0
        for signals in stretches:
            count = signals.shape[1] // rate
            records = np.empty((count, len(labels) * rate + _ANNOTATION_SAMPLES), dtype="<i2")
            for index, signal in enumerate(signals):
                digital = np.rint(signal * np.float32(1 / _STEP)).clip(-_LARGEST, _LARGEST)
                records[:, index * rate : (index + 1) * rate] = digital.reshape(count, rate)
            texts = [f"+{second}\x14\x14\0{lists.get(second, '')}" for second in range(done, done + count)]
            padded = np.array(texts, dtype=f"S{2 * _ANNOTATION_SAMPLES}")
            records[:, -_ANNOTATION_SAMPLES:] = padded.view("<i2").reshape(count, -1)
            file.write(records.data)
            done += count


def _header(labels: Sequence[str], start: datetime, seconds: int, rate: int, code: str) -> bytes:
    month = _MONTHS[3 * start.month - 3 : 3 * start.month].upper()
    top = f"{_LARGEST * _STEP:.1f}"
    fields: list[tuple[object, int]] = [
        (0, 8),
        (f"{code} X X X", 80),
        (f"Startdate {start.day:02}-{month}-{start.year} X X {_EQUIPMENT}", 80),
        (f"{start:%d.%m.%y%H.%M.%S}", 16),
        (256 * (len(labels) + 2), 8),
        ("EDF+C", 44),
        (seconds, 8),
        (1, 8),
        (len(labels) + 1, 4),
    ]
    rows = [(label, "", "uV", f"-{top}", top, -_LARGEST, _LARGEST, "", rate, "") for label in labels]
    rows.append(("EDF Annotations", "", "", "-1", "1", -32768, 32767, "", _ANNOTATION_SAMPLES, ""))
    for column, width in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        fields += [(row[column], width) for row in rows]
    return "".join(str(value).ljust(width) for value, width in fields).encode("ascii")
