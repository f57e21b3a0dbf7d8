"""A quick way through a hypnogram CSV that is exactly as sleepnet writes it.

The general reader weighs every cell, since it must cope with any laboratory's export, and so takes many times as
long. Whatever departs from sleepnet's own layout, such as a file that has been through a spreadsheet, is left to it.
"""

import csv
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from sleepnet.flags import flag_bits
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.hypnogram_files import csv_header
from sleepnet.io.tables.writing import original_text
from sleepnet.stages import EPOCH_SECONDS, SCHEMES, UNSCORED

_SCHEME_OF_HEADER = {csv_header(Hypnogram.of([], scheme=scheme)).strip(): scheme for scheme in SCHEMES.values()}


def read_own_csv(path: Path) -> Hypnogram | None:
    """The stages, flags and probabilities, without any curves; None if anything is not as it was written."""
    try:
        return _read(path) if path.suffix.lower() == ".csv" else None
    except (OSError, ValueError, TypeError, OverflowError, csv.Error):
        return None


def _read(path: Path) -> Hypnogram | None:
    with path.open(encoding="utf-8", newline="") as file:
        header = file.readline(1000).strip()
        scheme = next((one for start, one in _SCHEME_OF_HEADER.items() if f"{header},".startswith(f"{start},")), None)
        if scheme is None:
            return None
        columns = dict(zip(header.split(","), zip(*csv.reader(file), strict=True), strict=True))
    onsets, times = np.array(columns["onset"], dtype=np.float64), columns["time"]
    steps = EPOCH_SECONDS * np.arange(len(onsets))
    regular = np.allclose(onsets - onsets[0], steps, rtol=0, atol=1e-5) and set(columns["duration"]) == {"30"}
    if not regular or not set(columns["stage"]) <= {*scheme.classes, UNSCORED}:
        return None
    start = None
    if any(times):
        clock = list(map(datetime.fromisoformat, times))
        if not np.allclose([(time - clock[0]).total_seconds() for time in clock], steps, rtol=0, atol=1e-3):
            return None
        start = clock[0] - timedelta(seconds=onsets[0])
    bits = {text: flag_bits(text) for text in set(columns["flag"])}
    shares = [[float(cell or "nan") for cell in columns[f"p_{name}"]] for name in scheme.classes]
    return Hypnogram.of(
        columns["stage"],
        flags=[bits[text] for text in columns["flag"]],
        first_onset=float(onsets[0]),
        start=start,
        scheme=scheme,
        probabilities=np.transpose(shares),
        channel=original_text(columns["channel"][0]),
    )
