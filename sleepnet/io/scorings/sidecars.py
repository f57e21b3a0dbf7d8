"""What the JSON sidecar of a BIDS table says about a column."""

import json
from pathlib import Path
from typing import Any

from sleepnet.errors import InputError, warn
from sleepnet.io.scorings.listing import MOST_MEGABYTES
from sleepnet.io.scorings.words import Codes, code_key, stage_named
from sleepnet.io.tables.text import decode, read_bytes


def column_description(table: Path, column: str) -> dict[str, Any]:
    """From the nearest sidecar that describes the column; BIDS lets one in a parent folder serve many tables."""
    if table.suffix.lower() != ".tsv":
        return {}
    parts = set(table.stem.split("_"))
    folders = table.absolute().parents[: 4 if table.name.startswith("sub-") else 1]
    for folder in folders:
        sidecars = [file for file in folder.glob("*.json") if set(file.stem.split("_")) <= parts]
        for sidecar in sorted(sidecars, key=lambda file: -len(file.name)):
            described = _content(sidecar).get(column) if sidecar.stem.endswith(table.stem.split("_")[-1]) else None
            if isinstance(described, dict):
                return described
        if (folder / "dataset_description.json").exists():
            break
    return {}


def _content(sidecar: Path) -> dict[str, Any]:
    try:
        content = json.loads(decode(sidecar, read_bytes(sidecar, MOST_MEGABYTES // 10)))
    except (InputError, ValueError, RecursionError):
        warn(f"{sidecar} is not valid JSON, so what it says about the columns is not used.")
        return {}
    return content if isinstance(content, dict) else {}


def sidecar_codes(table: Path, column: str) -> Codes:
    """The column's ``Levels``, as far as they name stages."""
    levels = column_description(table, column).get("Levels")
    codes = {}
    for code, meaning in levels.items() if isinstance(levels, dict) else ():
        text = meaning.get("Description") if isinstance(meaning, dict) else meaning
        if isinstance(text, str) and text.strip() and (stage := stage_named(text)):
            codes[code_key(code)] = stage
    return codes
