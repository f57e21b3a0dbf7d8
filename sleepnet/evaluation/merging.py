"""Finding runs in a folder, and joining the folds of those that share their settings."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sleepnet.errors import InputError, warn
from sleepnet.evaluation.results import FoldResult, RunInfo, flat_settings
from sleepnet.evaluation.run_metrics import run_metrics
from sleepnet.evaluation.runs import RUN_FILE, load_run

_DIGESTS = ("cohort_contents", "model_contents")  # shown only where nothing else tells two runs apart


@dataclass(frozen=True)
class MergedRun:
    folders: tuple[Path, ...]
    settings: dict[str, Any]  # under dotted names
    metrics: dict[str, Any]


def _natural_order(path: Path) -> list[Any]:
    """A sweep's job 2 comes before its job 10."""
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
    """Runs that share settings are one, unless their splits show that the cohort changed in between."""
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
    """Every run at any depth under the folders. A fold that was run twice counts once."""
    alike: dict[str, list[tuple[Path, RunInfo, list[FoldResult]]]] = {}
    for run, info, folds in (found for folder in folders for found in _readable_runs(folder)):
        key = json.dumps([flat_settings(info), info.folds], sort_keys=True)
        alike.setdefault(key, []).append((run, info, folds))
    return [merged for parts in alike.values() for merged in _joined(parts)]


def differing_settings(runs: Sequence[MergedRun]) -> list[str]:
    """The settings that tell runs apart, less those that merely follow from a choice such as the model."""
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
