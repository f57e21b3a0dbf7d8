"""Scorings as JSON, rewritten as the table that they amount to."""

import json
import re
from pathlib import Path
from typing import Any

from sleepnet.errors import InputError
from sleepnet.io.scorings.layout import role_of
from sleepnet.io.scorings.listing import MOST_EVENTS, NoStages
from sleepnet.io.scorings.words import is_number
from sleepnet.io.tables.reading import Row

_START = re.compile(r'\s*(\{\s*["}]|\[\s*(?:[\[{"\]]|null|NaN|-?\d[\d.]*\s*[,\]]))')
_MOST_KEYS = 50
_SHORTEST_UNNAMED = 10  # a shorter list under another name is a setting, as in a BIDS sidecar


def is_json(text: str) -> bool:
    return _START.match(text) is not None


def json_rows(path: Path, text: str) -> list[Row]:
    """From a list of stages, a list of objects, or an object that holds such lists. The rows have no lines."""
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
    """Stages keyed by their epoch, as pandas writes them, and those inside one further object, become lists."""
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
