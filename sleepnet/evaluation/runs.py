"""The run folder. Several jobs may fill one at the same time, each with its own folds."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from filelock import FileLock

from sleepnet import __version__
from sleepnet.data.dataset import Dataset
from sleepnet.errors import InputError
from sleepnet.evaluation.fold_files import RESULT_FILE, read_fold, write_fold
from sleepnet.evaluation.results import FoldResult, RunInfo, as_json, flat_settings
from sleepnet.evaluation.run_metrics import run_metrics
from sleepnet.io.atomic import check_output, write_json
from sleepnet.io.hypnogram_files import write_hypnogram
from sleepnet.io.versions import check_version

FORMAT_VERSION = 1
RUN_FILE = "run.json"
_LAUNCHER_FILES = ("multirun.yaml", "optimization_results.yaml")


def run_lock(run: Path) -> FileLock:
    """Held while the files that all folds share are written."""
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
    """``differences`` gives the value that the folder holds and the one that is wanted, by a setting's name."""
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
    """Changes with any default in sleepnet's configs."""
    paths = sorted(Path(str(files("sleepnet.conf"))).rglob("*.yaml"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


def begun_with_these_defaults(run: Path) -> bool:
    """If so, any setting that differs from the run's was changed by the user, not by a new release."""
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
    """A run with the folds that are finished, in order."""
    info = read_info(run)
    return info, [read_fold(fold_folder(run, fold)) for fold in range(info.folds) if fold_done(run, fold)]


def write_metrics(run: Path) -> dict[str, Any]:
    """Score the finished folds into ``metrics.json``. The last job to get here sees them all."""
    with run_lock(run):
        metrics = run_metrics(*load_run(run))
        write_json(run / "metrics.json", metrics, guarded=False)
    return metrics
