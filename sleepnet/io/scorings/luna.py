"""Luna's ``.annot``, rewritten as an ordinary table of events."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from sleepnet.io.clock import parse_stamp
from sleepnet.io.scorings.words import stage_named
from sleepnet.io.tables.reading import Row, lines_of, parse_number
from sleepnet.stages import EPOCH_SECONDS

_HEADER = re.compile(r"#?\s*class\s+(instance\s+)?(channel\s+)?start\s+stop\b", re.IGNORECASE)
_FULL_ROW = re.compile(
    r"\S+\s+\S+\s+\.\s+(\d|e:)\S*\s+\S+\s+\S+\s*$|\S+\s+(\S+\s+)?(\d|e:)\S*\s+(\+\d\S*|\.\.\.|\.|e:\S+)\s*$"
)
_EPOCH = re.compile(r"e:(\d{1,7})(?::(\d{1,4}))?(?::(\d{1,4}))?", re.ASCII)
_TIMES_AT = {3: 1, 4: 2}  # the start's column by the number of columns; 3 in the full form


def is_luna(path: Path, text: str) -> bool:
    lines = [line[:300] for line in islice(lines_of(path, text), 500) if line.strip()]
    rows = [line for line in lines if not line.startswith("#")]
    if any(map(_HEADER.match, lines)):
        return True
    by_name = path.suffix.lower() == ".annot" and bool(rows) and len(rows[-1].split()) > 2 and "," not in rows[0]
    return by_name or (bool(rows) and not rows[0][0].isdigit() and all(map(_FULL_ROW.match, rows)))


def luna_rows(path: Path, text: str) -> Iterator[Row]:
    """Rows of event, start and duration under a header."""
    yield Row(0, ["event", "start", "duration"])
    for number, line in enumerate(lines_of(path, text), 1):
        cells = [cell.strip() for cell in line.strip().split("\t" if "\t" in line.strip() else None)]
        if len(cells) < 3 or line.startswith("#") or _HEADER.match(line):
            continue
        name = cells[1] if cells[0].lower() == "sleepstage" and len(cells) > 3 else cells[0]
        start, stop = cells[_TIMES_AT.get(len(cells), 3) :][:2]
        if stage_named(name) or start != ".":
            yield Row(number, [name, *_start_and_duration(start, stop)])


def _epoch_span(text: str) -> tuple[float, float] | None:
    epoch = _EPOCH.fullmatch(text)
    if epoch is None:
        return None
    length = float(epoch[2] or EPOCH_SECONDS)
    onset = (int(epoch[1]) - 1) * float(epoch[3] or length)
    return onset, onset + length


def _seconds(text: str) -> float | None:
    elapsed = parse_stamp(text[2:]) if text.startswith("0+") else None
    return elapsed.seconds if elapsed else parse_number(text)


def _start_and_duration(start: str, stop: str) -> tuple[str, str]:
    epoch = _epoch_span(start)
    onset = epoch[0] if epoch else _seconds(start)
    last = _epoch_span(stop) or (epoch if stop == "." else None)
    end = last[1] if last else _seconds(stop)
    begun, ended = parse_stamp(start), parse_stamp(stop)
    if stop.startswith("+"):
        duration = stop[1:]
    elif onset is not None and end is not None:
        duration = f"{end - onset:.4f}"
    elif begun and ended:
        duration = f"{(ended.seconds - begun.seconds) % 86400:.4f}"
    else:
        duration = "" if stop in (".", "...") else stop  # the table's reader names what it cannot read
    return start if onset is None else f"{onset:.4f}", duration
