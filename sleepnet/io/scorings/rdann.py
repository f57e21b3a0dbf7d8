"""The text that WFDB's ``rdann`` prints, in which the stages are the annotations' auxiliary notes."""

import re
from itertools import islice
from pathlib import Path

from sleepnet.errors import InputError
from sleepnet.io.clock import Origin, Stamp, clock_seconds, parse_date, parse_stamp
from sleepnet.io.scorings.listing import MOST_EVENTS, Listing, Mark
from sleepnet.io.tables.reading import lines_of

_TIME = r"\d{1,4}:\d\d(?::\d\d)?(?:\.\d+)?"
_ROW = re.compile(
    rf"\s*(?:\[\s*(?P<clock>{_TIME})(?: +(?P<date>\d\d/\d\d/\d{{4}}))?\]\s+(?P<sample>\d+)"
    rf"|(?P<elapsed>{_TIME})\s+\d+|(?P<seconds>\d+\.\d+)\s+\d+\.\d+\s+\d+\.\d+)"
    r"\s+[^\s\d]\S{0,5}(?:\s+-?\d{1,3}){3}(?:\s+(?P<note>.*?))?\s*"
)
_DURATION = re.compile(r"(.*?)\s+duration:\s*(\d+(?:\.\d*)?)")  # as rdedfann copies it from EDF+
_CAP = re.compile(r"((?:SLEEP|MCAP)-\S+) +(\d+(?:\.\d*)?)(?: .*)?")
_SLPDB = re.compile(r"(W|R|MT|M|[1-4])(?: +[A-Z]{1,3})*")  # the stage, then the epoch's apnoeas and movements


def is_rdann(path: Path, text: str) -> bool:
    lines = [line[:300] for line in islice(lines_of(path, text), 12) if line.strip()]
    return 2 * sum(_ROW.fullmatch(line) is not None for line in lines) >= max(len(lines), 1)


def list_rdann(path: Path, text: str) -> Listing:
    found = [(number, _ROW.fullmatch(line[:500])) for number, line in enumerate(lines_of(path, text), 1)]
    rows = [(number, row) for number, row in found if row and row["note"] and not row["note"].startswith("##")]
    if len(rows) > MOST_EVENTS:
        raise InputError(f"{path} has over {MOST_EVENTS:,} annotations, the limit. Export the sleep stages only.")
    onsets, origin = _onsets(path, [row for _, row in rows])
    notes = [row["note"].rstrip("\0") for _, row in rows]
    worded = any(note.split()[0] in ("W", "R") for note in notes if note.strip())  # else digits need codes
    marks = [
        Mark(onset, *_duration_and_text(note, worded), number)
        for onset, note, (number, _) in zip(onsets, notes, rows, strict=True)
    ]
    return Listing(path, "WFDB annotations", marks, origin, among_events=True, from_first_sample=True)


def _duration_and_text(note: str, worded: bool) -> tuple[float | None, str]:
    if timed := _DURATION.fullmatch(note) or _CAP.fullmatch(note):
        return float(timed[2]), timed[1].replace("_", " ")
    if epoch := _SLPDB.fullmatch(note):
        return None, f"Sleep stage {epoch[1]}" if worded else epoch[1]
    return None, note.replace("_", " ")


def _onsets(path: Path, rows: list[re.Match[str]]) -> tuple[list[float], Origin]:
    """From the record's first sample."""
    if not any(row["clock"] for row in rows):
        parts = [(row["elapsed"] or row["seconds"]).split(":")[::-1] for row in rows]
        return [sum(float(part) * 60**place for place, part in enumerate(time)) for time in parts], Origin()
    stamps: list[Stamp] = []
    for row in rows:
        stamp = parse_stamp(row["clock"] or "")
        days = parse_date(row["date"] or "")[:1] * 3  # WFDB puts the day first
        if stamp is None or (row["date"] and not any(days)):
            raise InputError(f"{path} has a time that cannot be read. Print it again with `rdann -e`.")
        stamps.append(stamp._replace(days=days))
    seconds, origin = clock_seconds(stamps) or ([0.0], Origin())
    first, last = int(rows[0]["sample"]), int(rows[-1]["sample"])
    late = round(first * seconds[-1] / (last - first), 3) if last > first else 0.0
    return [second + late for second in seconds], origin.moved(-late)
