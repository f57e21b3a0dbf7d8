"""BIDS events files: which belong to a recording, and what their JSON sidecars say about a column."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import UNSCORED
from sleepnet.io.scorings.listing import MOST_MEGABYTES
from sleepnet.io.scorings.words import Codes, code_key, stage_named
from sleepnet.io.tables.text import decode, read_bytes

_FREE = ("acq", "desc", "recording", "rec", "proc")  # a scoring may have its own label for these
_IN_UNIT = re.compile(r"(?:\bin |\()(hours|days|weeks|months|years)\b", re.IGNORECASE)


def entities_of(path: Path) -> dict[str, str]:
    """Read a BIDS name's entities: ``{"sub": "1", "task": "sleep"}`` for ``sub-1_task-Sleep_eeg.edf``."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name.casefold()))


def folders_above(path: Path) -> Iterator[Path]:
    """Yield the file's folder and, in a BIDS tree, each above it up to the dataset's root."""
    for folder in path.absolute().parents[:4]:
        yield folder
        in_tree = folder.name.lower().startswith(("sub-", "ses-")) or folder.parent.name.lower().startswith(
            ("sub-", "ses-")
        )
        if not path.name.lower().startswith("sub-") or not in_tree or (folder / "dataset_description.json").exists():
            return


def related_events(recording: Path) -> Iterator[list[Path]]:
    """Yield a recording's other events files, nearest first: those it inherits, then those of another ``acq-``."""
    own = entities_of(recording)
    if not recording.name.lower().startswith("sub-"):
        return
    for folder in folders_above(recording):
        tables = sorted(file for file in folder.glob("*") if re.search(r"(^|_)events\.tsv$", file.name.lower()))
        differing = {
            file: {key for key, value in entities_of(file).items() if own.get(key) != value}
            for file in tables
            if not file.name.startswith(".")
        }
        yield [file for file, keys in differing.items() if not keys]
        yield [file for file, keys in differing.items() if keys and keys <= set(_FREE)]


def column_description(table: Path, column: str) -> dict[str, Any]:
    """Read a column's description from the nearest sidecar. In BIDS, one in a parent folder serves many tables."""
    if table.suffix.lower() != ".tsv":
        return {}
    own, suffix = entities_of(table), table.stem.casefold().split("_")[-1]
    for folder in folders_above(table):
        named = [file for file in folder.glob("*.[jJ][sS][oO][nN]") if file.stem.casefold().split("_")[-1] == suffix]
        # A sidecar for acq-scoring serves acq-scoring1 and acq-scoring2, in datasets that have one for each scorer.
        sidecars = [file for file in named if _serves(file, table, own)]
        for sidecar in sorted(sidecars, key=lambda file: -len(file.name)):
            content = _content(sidecar)
            described = content.get(column) or _any_case(content, column)
            if isinstance(described, dict):
                return described
    return {}


def _serves(sidecar: Path, table: Path, own: dict[str, str]) -> bool:
    parts = set(table.stem.casefold().split("_")) | {f"acq-{own.get('acq', '').rstrip('0123456789')}"}
    return set(sidecar.stem.casefold().split("_")) <= parts


def _any_case(content: dict[str, Any], key: str) -> Any:
    return next((value for name, value in content.items() if name.casefold() == key.casefold()), None)


def column_unit(table: Path, column: str) -> str | None:
    """Give the column's ``Units``, or else what its description says that it is in, as in "Age in weeks"."""
    described = column_description(table, column)
    unit = _any_case(described, "Units") or _any_case(described, "Unit")
    if unit is None and (told := _IN_UNIT.search(str(_any_case(described, "Description")))):
        return told.string if re.search("gest|menstr|concept", told.string, re.IGNORECASE) else told[1]
    return None if unit is None else str(unit)


def _content(sidecar: Path) -> dict[str, Any]:
    try:
        content = json.loads(decode(sidecar, read_bytes(sidecar, MOST_MEGABYTES // 10)))
    except (InputError, ValueError, RecursionError):
        warn(f"{sidecar} is not valid JSON, so what it says about the columns is not used.")
        return {}
    return content if isinstance(content, dict) else {}


def sidecar_codes(table: Path, column: str) -> Codes:
    """Read the column's ``Levels``, as far as they name stages."""
    levels = _any_case(column_description(table, column), "Levels")
    texts = {
        code_key(code): meaning.get("Description") if isinstance(meaning, dict) else meaning
        for code, meaning in (levels.items() if isinstance(levels, dict) else ())
    }
    words = {code: text.strip() for code, text in texts.items() if isinstance(text, str) and text.strip()}
    codes = {code: stage for code, text in words.items() if (stage := stage_named(text))}
    if {"W", "N2"} <= set(codes.values()):  # neither awake nor active sleep, then, but artefact
        codes |= {code: UNSCORED for code, text in words.items() if text in ("A", "a")}
    return codes
