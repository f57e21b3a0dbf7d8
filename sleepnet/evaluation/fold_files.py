"""A fold's result on disk: ``result.json`` describes it, and ``stages.npz`` holds its arrays.

Scores come from these, not from the CSVs, which are rounded and which people may edit.
"""

import json
from collections.abc import Mapping
from dataclasses import fields
from datetime import datetime, time
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from sleepnet.errors import InputError
from sleepnet.evaluation.results import FinetunedStages, FoldResult, Prediction, as_json
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.atomic import replacing, write_json
from sleepnet.stages import scheme_named

RESULT_FILE = "result.json"
_ARRAY_FILE = "stages.npz"


def write_fold(folder: Path, result: FoldResult) -> None:
    """``result.json`` comes last, so a fold that has it is whole."""
    arrays: dict[str, Any] = {}

    def described(value: Any) -> Any:
        if isinstance(value, Hypnogram):
            key = str(len(arrays))
            parts = {"stages": value.stages, "flags": value.flags, "probabilities": value.probabilities}
            arrays.update({f"{key}_{name}": part for name, part in parts.items() if part is not None})
            return {
                "arrays": key,
                "first_onset": value.first_onset,
                "start": value.start and value.start.isoformat(),
                "start_time": value.start_time and value.start_time.isoformat(),
                "scheme": value.scheme and value.scheme.name,
                "channel": value.channel,
            }
        if isinstance(value, FoldResult | Prediction | FinetunedStages):
            return {field.name: described(getattr(value, field.name)) for field in fields(value)}
        if isinstance(value, Mapping):
            return {name: described(item) for name, item in value.items()}
        return [described(item) for item in value] if isinstance(value, tuple | list) else value

    description = as_json(described(result))
    with replacing(folder / _ARRAY_FILE) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)
    write_json(folder / RESULT_FILE, description, guarded=False)


def _hypnogram(found: dict[str, Any], arrays: Mapping[str, Any]) -> Hypnogram:
    key = found["arrays"]
    return Hypnogram(
        arrays[f"{key}_stages"],
        arrays[f"{key}_flags"].astype(np.uint16),
        found["first_onset"],
        found["start"] and datetime.fromisoformat(found["start"]),
        found["scheme"] and scheme_named(found["scheme"]),
        arrays.get(f"{key}_probabilities"),
        found["channel"],
        start_time=time.fromisoformat(found["start_time"]) if found.get("start_time") else None,
    )


def _with_hypnograms(found: dict[str, Any], arrays: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """A fold of an earlier release lacks some of the names."""
    return found | {name: _hypnogram(found[name], arrays) for name in names if found.get(name)}


def _prediction(found: dict[str, Any], arrays: Mapping[str, Any]) -> Prediction:
    parts: dict[str, Any] = {
        "predicted": {name: _hypnogram(item, arrays) for name, item in found["predicted"].items()},
        "personalised": tuple(
            FinetunedStages(**_with_hypnograms(item, arrays, "predicted", "without_labels"))
            for item in found["personalised"]
        ),
    }
    return Prediction(**_with_hypnograms(found, arrays, "scored", "second_scored") | parts)


def read_fold(folder: Path) -> FoldResult:
    try:
        found = json.loads((folder / RESULT_FILE).read_text(encoding="utf-8"))
        with (folder / _ARRAY_FILE).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            predictions = tuple(_prediction(item, arrays) for item in found["predictions"])
        subjects = {role: tuple(found[role]) for role in ("train", "validation", "test")}
        return FoldResult(**found | subjects | {"predictions": predictions})
    except (ValueError, KeyError, TypeError, EOFError, BadZipFile, FileNotFoundError) as error:
        raise InputError(
            f"{folder} is damaged: its {RESULT_FILE} or {_ARRAY_FILE} cannot be read. "
            "Delete that folder and repeat the run's command, which will redo only this fold."
        ) from error
