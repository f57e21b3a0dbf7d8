"""The run folder. Several jobs may fill one at the same time, each with its own folds.

A fold's ``result.json`` describes it, and ``stages.npz`` holds its arrays. Scores come from these, not from the CSVs,
which are rounded and which people may edit.
"""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from datetime import datetime, time
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock

from sleepnet import __version__
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import Finding
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import scheme_named
from sleepnet.data.dataset import Dataset
from sleepnet.evaluation.results import FinetunedStages, FoldResult, Prediction, RunInfo, as_json, flat_settings
from sleepnet.evaluation.run_metrics import run_metrics
from sleepnet.io.hypnogram_files import write_hypnogram
from sleepnet.io.outputs import check_output, replacing, write_json
from sleepnet.io.versions import check_version

FORMAT_VERSION = 1
RUN_FILE = "run.json"
_LAUNCHER_FILES = ("multirun.yaml", "optimization_results.yaml")
_DIGESTS = ("cohort_contents", "model_contents")  # shown only where nothing else tells two runs apart
RESULT_FILE = "result.json"
_ARRAY_FILE = "stages.npz"


def write_fold(folder: Path, result: FoldResult) -> None:
    """Store a fold. ``result.json`` comes last, so a fold that has it is whole."""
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
                "timezone": value.timezone,
                "findings": [finding.as_json() for finding in value.findings],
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
        arrays[f"{key}_flags"].astype(np.uint32),
        found["first_onset"],
        found["start"] and datetime.fromisoformat(found["start"]),
        found["scheme"] and scheme_named(found["scheme"]),
        arrays.get(f"{key}_probabilities"),
        found["channel"],
        start_time=time.fromisoformat(found["start_time"]) if found.get("start_time") else None,
        timezone=found.get("timezone", ""),
        findings=tuple(map(Finding.from_json, found.get("findings", ()))),
    )


def _with_hypnograms(found: dict[str, Any], arrays: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """Rebuild the hypnograms under ``names``. A fold of an earlier release lacks some of them."""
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


def run_lock(run: Path) -> FileLock:
    """Return the lock that is held while the files that all folds share are written."""
    return FileLock(run / ".lock")


def _differences(held: RunInfo, wanted: RunInfo) -> dict[str, tuple[Any, Any]]:
    there, here = flat_settings(held), flat_settings(wanted)
    # A setting that came after the run was begun is no difference while it is off, or at its default.
    usual = as_json({f"dataset.{name}": value for name, value in Dataset().settings().items()})
    here = {name: value for name, value in here.items() if name in there or (value and value != usual.get(name))}
    if there == here:
        there, here = {"the number of folds": held.folds}, {"the number of folds": wanted.folds}
    return {name: (there.get(name), here.get(name)) for name in there | here if there.get(name) != here.get(name)}


def other_settings_error(run: Path, differences: Mapping[str, tuple[Any, Any]]) -> InputError:
    """Word the refusal of a folder. ``differences`` gives each setting's stored and wanted value."""
    shown = {name: ["not set" if one is None else f"{one!s:.60}" for one in both] for name, both in differences.items()}
    told = [f"{name} is {there} there and {here} here" for name, (there, here) in shown.items()]
    more = f"; and {len(told) - 5} more" if len(told) > 5 else ""
    return InputError(
        f"{run} holds a run with other settings: {'; '.join(told[:5])}{more}. "
        "Choose another out=DIR, or delete that folder to start again."
    )


def claim_run(run: Path, info: RunInfo) -> None:
    """Make ``run`` this run's folder, or find that it already is. Anything else in it is refused."""
    check_output(run / RUN_FILE)
    names = sorted(path.name for path in run.iterdir()) if run.is_dir() else []
    foreign = [name for name in names if not name.startswith(".") and name not in _LAUNCHER_FILES]
    if foreign and not (run / RUN_FILE).exists():
        raise InputError(f"{run} is not a run folder, and holds other files ({foreign[0]}). Choose another out=DIR.")
    run.mkdir(parents=True, exist_ok=True)
    with run_lock(run):
        if not (run / RUN_FILE).exists():
            versions = {"format_version": FORMAT_VERSION, "sleepnet": __version__, "defaults": defaults_digest()}
            write_json(run / RUN_FILE, versions | as_json(asdict(info)), guarded=False)
        elif differences := _differences(read_info(run), info):
            raise other_settings_error(run, differences)


@cache
def defaults_digest() -> str:
    """Hash the defaults in sleepnet's configs."""
    paths = sorted(Path(str(files("sleepnet.conf"))).rglob("*.yaml"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


def begun_with_these_defaults(run: Path) -> bool:
    """Tell whether a run began with today's defaults, so that any setting that differs is the user's change."""
    return bool(json.loads((run / RUN_FILE).read_text(encoding="utf-8")).get("defaults") == defaults_digest())


def read_info(run: Path) -> RunInfo:
    path = run / RUN_FILE
    if not path.is_file():
        raise InputError(f"{run} is not a run folder: it has no {RUN_FILE}. Give the out= folder of `sleepnet train`.")
    damaged = InputError(f"{path} is damaged. Restore it from a copy, or train again into another folder.")
    try:
        found = dict(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, TypeError) as error:
        raise damaged from error
    check_version(path, "run", found.get("format_version"), FORMAT_VERSION)
    try:
        return RunInfo(**{name: found[name] for name in RunInfo.__dataclass_fields__})
    except KeyError as error:
        raise damaged from error


def fold_folder(run: Path, fold: int) -> Path:
    return run / f"fold_{fold}"


def fold_done(run: Path, fold: int) -> bool:
    return (fold_folder(run, fold) / RESULT_FILE).is_file()


def save_fold(run: Path, result: FoldResult) -> None:
    """Write a fold's predictions, and last of all mark it as done."""
    for night in result.predictions:
        for variant, predicted in night.predicted.items():
            write_hypnogram(predicted, run / "predictions" / variant / f"{night.recording}.csv")
        for finetuned in night.personalised:
            unseen = finetuned.predicted.without(finetuned.seen)
            write_hypnogram(unseen, run / "finetuned" / finetuned.name / f"{night.recording}.csv")
    write_fold(fold_folder(run, result.fold), result)


def load_run(run: Path) -> tuple[RunInfo, list[FoldResult]]:
    """Read a run with its finished folds, in order."""
    info = read_info(run)
    return info, [read_fold(fold_folder(run, fold)) for fold in range(info.folds) if fold_done(run, fold)]


def write_metrics(run: Path) -> dict[str, Any]:
    """Score the finished folds into ``metrics.json``. The last job to get here sees them all."""
    with run_lock(run):
        metrics = run_metrics(*load_run(run))
        write_json(run / "metrics.json", metrics, guarded=False)
    return metrics


@dataclass(frozen=True)
class MergedRun:
    folders: tuple[Path, ...]
    settings: dict[str, Any]  # under dotted names
    metrics: dict[str, Any]


def _natural_order(path: Path) -> list[Any]:
    """Give a sort key that puts a sweep's job 2 before its job 10."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def _readable_runs(folder: Path) -> list[tuple[Path, RunInfo, list[FoldResult]]]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the out= folder of a run or a sweep.")
    runs, problems = [], []
    for run in sorted((path.parent for path in folder.rglob(RUN_FILE)), key=_natural_order):
        try:
            info, folds = load_run(run)
        except InputError as error:
            problems.append(str(error))
        else:
            runs.append((run, info, folds))
    if not any(folds for _, _, folds in runs):
        missing = f"{folder} holds no run with a finished fold. Give the out= folder of `sleepnet train`."
        raise InputError(problems[0] if problems else missing)
    for problem in problems:
        warn(f"Left out of the summary: {problem}")
    return runs


def _joined(parts: Sequence[tuple[Path, RunInfo, list[FoldResult]]]) -> list[MergedRun]:
    """Join runs that share their settings, unless their splits show that the cohort changed in between."""
    merged: list[tuple[list[Path], dict[int, FoldResult]]] = []
    for run, _, folds in parts:
        for folders, held in merged:
            if all(_same_split(one, other) for one in folds for other in held.values()):
                folders.append(run)
                held |= {fold.fold: fold for fold in folds if fold.fold not in held}
                break
        else:
            merged.append(([run], {fold.fold: fold for fold in folds}))
    info = parts[0][1]
    return [
        MergedRun(tuple(folders), flat_settings(info), run_metrics(info, [held[fold] for fold in sorted(held)]))
        for folders, held in merged
    ]


def _same_split(one: FoldResult, other: FoldResult) -> bool:
    return set(one.test) == set(other.test) if one.fold == other.fold else set(one.test).isdisjoint(other.test)


def merge_runs(*folders: Path) -> list[MergedRun]:
    """Find and score every run at any depth under the folders. A fold that was run twice counts once."""
    alike: dict[str, list[tuple[Path, RunInfo, list[FoldResult]]]] = {}
    for run, info, folds in (found for folder in folders for found in _readable_runs(folder)):
        key = json.dumps([flat_settings(info), info.folds], sort_keys=True)
        alike.setdefault(key, []).append((run, info, folds))
    return [merged for parts in alike.values() for merged in _joined(parts)]


def differing_settings(runs: Sequence[MergedRun]) -> list[str]:
    """List the settings that tell runs apart, less those that merely follow from a choice such as the model."""
    names = list(dict.fromkeys(name for run in runs for name in run.settings if name not in _DIGESTS))
    names.sort(key=lambda name: not name.endswith(".name"))

    def values(name: str, among: Sequence[MergedRun]) -> set[str]:
        return {repr(run.settings.get(name)) for run in among}

    def follows_from_choice(name: str) -> bool:
        return any(
            all(
                len(values(name, [run for run in runs if values(choice, [run]) == {value}])) == 1
                for value in values(choice, runs)
            )
            for choice in choices
            if choice != name and name.startswith(choice.rpartition(".")[0] + ".")
        )

    choices = [name for name in names if name.endswith((".name", "folds.kind"))]
    differing = [name for name in names if len(values(name, runs)) > 1 and not follows_from_choice(name)]
    told_apart = {repr([run.settings.get(name) for name in differing]) for run in runs}
    return differing + [name for name in _DIGESTS if len(told_apart) < len(runs) and len(values(name, runs)) > 1]
