"""Scorings in Luna's .annot, WFDB's rdann text and JSON, each rewritten as an ordinary table."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from sleepnet.core.errors import InputError
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.io.clock import Origin, Stamp, clock_seconds, parse_date, parse_stamp
from sleepnet.io.scorings.layout import role_of
from sleepnet.io.scorings.listing import MOST_EVENTS, Listing, Mark, NoStages
from sleepnet.io.scorings.words import is_number, says_stage, stage_named
from sleepnet.io.tables.reading import Row, lines_of, parse_number

_JSON_START = re.compile(r'\s*(\{\s*["}]|\[\s*(?:[\[{"\]]|null|NaN|-?\d[\d.]*\s*[,\]]))')
_MOST_KEYS = 50
_SHORTEST_UNNAMED = 10  # a shorter list under another name is a setting, as in a BIDS sidecar
_RDANN_TIME = r"\d{1,4}:\d\d(?::\d\d)?(?:\.\d+)?"
_RDANN_ROW = re.compile(
    rf"\s*(?:\[\s*(?P<clock>{_RDANN_TIME})(?: +(?P<date>\d\d/\d\d/\d{{4}}))?\]\s+(?P<sample>\d+)"
    rf"|(?P<elapsed>{_RDANN_TIME})\s+\d+|(?P<seconds>\d+\.\d+)\s+\d+\.\d+\s+\d+\.\d+)"
    r"\s+[^\s\d]\S{0,5}(?:\s+-?\d{1,3}){3}(?:\s+(?P<note>.*?))?\s*"
)
_RDANN_DURATION = re.compile(r"(.*?)\s+duration:\s*(\d+(?:\.\d*)?)")  # as rdedfann copies it from EDF+
_CAP = re.compile(r"((?:SLEEP|MCAP)-\S+) +(\d+(?:\.\d*)?)(?: .*)?")
_SLPDB = re.compile(r"(W|R|MT|M|[1-4])(?: +[A-Z]{1,3})*")  # the stage, then the epoch's apnoeas and movements
_LUNA_HEADER = re.compile(r"#?\s*class\s+(instance\s+)?(channel\s+)?start\s+stop\b", re.IGNORECASE)
_LUNA_ROW = re.compile(
    r"\S+\s+\S+\s+\.\s+(\d|e:)\S*\s+\S+\s+\S+\s*$|\S+\s+(\S+\s+)?(\d|e:)\S*\s+(\+\d\S*|\.\.\.|\.|e:\S+)\s*$"
)
_LUNA_EPOCH = re.compile(r"e:(\d{1,7})(?::(\d{1,4}))?(?::(\d{1,4}))?", re.ASCII)
_TIMES_AT = {3: 1, 4: 2}  # the start's column by the number of columns; 3 in the full form


def is_json(text: str) -> bool:
    return _JSON_START.match(text) is not None


def json_rows(path: Path, text: str) -> list[Row]:
    """Make rows from a JSON list of stages, a list of objects, or an object that holds such lists."""
    if sum(map(text.count, ",[{")) > 6 * MOST_EVENTS:
        raise InputError(f"{path} holds over {6 * MOST_EVENTS:,} values, the limit. Check that it is the scoring.")
    try:
        content = _loaded(text)
    except (ValueError, RecursionError) as error:
        cause = f"{error.msg} at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else "too deep or long"
        raise InputError(f"{path} is not valid JSON ({cause}). Export it again.") from None
    facts: list[list[str]] = []
    if isinstance(content, dict):
        content = _with_lists(content)
        facts = [[f"{key}:", str(value)] for key, value in content.items() if isinstance(value, str | int | float)]
        table = _from_object(content)
    else:
        table = _from_list(content)
    if not table:
        raise NoStages(f"{path} holds no list of sleep stages. Give the file with the scoring.")
    return [Row(0, cells) for cells in facts + table]


def _loaded(text: str) -> Any:
    lines = text.strip().split("\n")
    if len(lines) > 1 and all(line.startswith("{") and line.rstrip().endswith("}") for line in lines):
        return [json.loads(line) for line in lines]  # JSON Lines
    return json.loads(text)


def _is_numbered(value: Any) -> bool:
    return isinstance(value, dict) and bool(value) and all(map(is_number, value))


def _with_lists(content: dict[str, Any]) -> dict[str, Any]:
    """Make lists of stages that are keyed by epoch, as pandas writes them, or lie inside one further object."""
    if _is_numbered(content):
        return {"epoch": list(content), "stage": list(content.values())}
    lists = {key: value for key, value in content.items() if isinstance(value, list) and value}
    if any(role_of(key) == "stage" for key in lists):
        return content
    numbered = {key: value for key, value in content.items() if _is_numbered(value) and len(value) >= _SHORTEST_UNNAMED}
    if numbered:
        keys = list(max(numbered.values(), key=len))
        columns = {name: [values.get(key) for key in keys] for name, values in numbered.items()}
        return {"epoch": keys} | content | columns
    inner = [value for value in content.values() if isinstance(value, dict)]
    staged = [one for one in inner if any(role_of(key) == "stage" and isinstance(one[key], list) for key in one)]
    return content | staged[0] if len(staged) == 1 else content


def _cell(value: Any) -> str:
    return "?" if value is None else str(value).strip() or "?" if isinstance(value, str | int | float) else "…"


def _from_list(items: list[Any]) -> list[list[str]]:
    if items and isinstance(items[0], list) and (len(items) == 1 or any(isinstance(i, dict) for i in items[0][:1])):
        items = items[0]  # the stages, before lists of other events
    if all(isinstance(item, dict) for item in items):
        keys = list(dict.fromkeys(key for item in items[:1000] for key in item))[:_MOST_KEYS]
        return [keys, *([_cell(item.get(key)) for key in keys] for item in items[: MOST_EVENTS + 1])] if keys else []
    return [[_cell(value) for value in item] if isinstance(item, list) else [_cell(item)] for item in items]


def _from_object(content: dict[str, Any]) -> list[list[str]]:
    lists = {key: value for key, value in content.items() if isinstance(value, list) and value}
    named = [key for key in lists if role_of(key) in ("stage", "label", "event", "epoch")]
    named = named or [key for key, value in lists.items() if len(value) >= _SHORTEST_UNNAMED]
    if not named:
        return []
    items = max((lists[key] for key in named), key=len)
    columns = {key: value for key, value in lists.items() if len(value) == len(items)}
    if len(columns) == 1 or isinstance(items[0], dict | list):
        return _from_list(items)
    return [list(columns), *([_cell(value) for value in row] for row in zip(*columns.values(), strict=True))]


def is_rdann(path: Path, text: str) -> bool:
    lines = [line[:300] for line in islice(lines_of(path, text), 12) if line.strip()]
    return 2 * sum(_RDANN_ROW.fullmatch(line) is not None for line in lines) >= max(len(lines), 1)


def list_rdann(path: Path, text: str) -> Listing:
    found = [(number, _RDANN_ROW.fullmatch(line[:500])) for number, line in enumerate(lines_of(path, text), 1)]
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
    if timed := _RDANN_DURATION.fullmatch(note) or _CAP.fullmatch(note):
        return float(timed[2]), timed[1].replace("_", " ")
    if epoch := _SLPDB.fullmatch(note):
        return None, f"Sleep stage {epoch[1]}" if worded else epoch[1]
    return None, note.replace("_", " ")


def _onsets(path: Path, rows: list[re.Match[str]]) -> tuple[list[float], Origin]:
    """Give the seconds from the record's first sample to each row, and that sample's clock time."""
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


def is_luna(path: Path, text: str) -> bool:
    lines = [line[:300] for line in islice(lines_of(path, text), 500) if line.strip()]
    rows = [line for line in lines if not line.startswith("#")]
    if any(map(_LUNA_HEADER.match, lines)):
        return True
    if rows and {"onset", "duration"} <= set(rows[0].lower().split()):
        return False  # an ordinary table
    by_name = path.suffix.lower() == ".annot" and bool(rows) and len(rows[-1].split()) > 2 and "," not in rows[0]
    return by_name or (bool(rows) and not rows[0][0].isdigit() and all(map(_LUNA_ROW.match, rows)))


def luna_rows(path: Path, text: str) -> Iterator[Row]:
    """Give rows of event, start and duration under a header.

    NCH's ``.annot`` has three columns too, but a duration where Luna has the stop.
    """
    yield Row(0, ["event", "start", "duration"])
    table = [
        Row(number, [cell.strip() for cell in line.strip().split("\t" if "\t" in line.strip() else None)])
        for number, line in enumerate(lines_of(path, text), 1)
        if not line.startswith("#") and not _LUNA_HEADER.match(line)
    ]
    table = [Row(line, _label_first(cells)) for line, cells in table if len(cells) >= 3]
    pairs = [(parse_number(row.cells[1]), parse_number(row.cells[2])) for row in table if len(row.cells) == 3]
    lasts = [third < start for start, third in pairs if start and third is not None]
    has_durations = 2 * sum(lasts) > len(lasts)
    for number, cells in table:
        if has_durations and len(cells) == 3:
            yield Row(number, cells)
            continue
        name = cells[1] if cells[0].lower() == "sleepstage" and len(cells) > 3 else cells[0]
        start, stop = cells[_TIMES_AT.get(len(cells), 3) :][:2]
        if stage_named(name) or start != ".":
            yield Row(number, [name, *_start_and_duration(start, stop)])


def _label_first(cells: list[str]) -> list[str]:
    """Put a row of a label and two numbers in that order, with the label whole where spaces have split it."""
    if parse_number(cells[0]) is not None and parse_number(cells[1]) is not None:
        return [" ".join(cells[2:]), *cells[:2]]
    label = " ".join(cells[:-2])
    if len(cells) > 3 and "." not in cells[:-2] and says_stage(label) and None not in map(parse_number, cells[-2:]):
        return [label, *cells[-2:]]
    return cells


def _epoch_span(text: str) -> tuple[float, float] | None:
    epoch = _LUNA_EPOCH.fullmatch(text)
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
