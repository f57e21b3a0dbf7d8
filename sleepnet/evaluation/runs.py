"""The run folder. Several jobs may fill one at the same time, each with its own folds."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock

from sleepnet import __version__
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


def _differences(held: RunInfo, wanted: RunInfo) -> list[str]:
    there, here = flat_settings(held), flat_settings(wanted)
    if there == here:
        there, here = {"the number of folds": held.folds}, {"the number of folds": wanted.folds}
    names = [name for name in there | here if there.get(name) != here.get(name)]
    return [f"{name} is {there.get(name)!s:.60} there and {here.get(name)!s:.60} here" for name in names]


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
            write_json(
                run / RUN_FILE, {"format_version": FORMAT_VERSION, "sleepnet": __version__, **as_json(asdict(info))}
            )
        elif differences := _differences(read_info(run), info):
            more = f"; and {len(differences) - 5} more" if len(differences) > 5 else ""
            raise InputError(
                f"{run} holds a run with other settings: {'; '.join(differences[:5])}{more}. "
                "Choose another out=DIR, or delete that folder to start again."
            )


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
        for tuned in night.personalised:
            unseen = tuned.predicted.without(tuned.predicted.onsets < tuned.until - 1e-6)
            write_hypnogram(unseen, run / "finetuned" / f"{tuned.hours:g}h" / f"{night.recording}.csv")
    write_fold(fold_folder(run, result.fold), result)


def load_run(run: Path) -> tuple[RunInfo, list[FoldResult]]:
    """A run with the folds that are finished, in order."""
    info = read_info(run)
    return info, [read_fold(fold_folder(run, fold)) for fold in range(info.folds) if fold_done(run, fold)]


def write_metrics(run: Path) -> dict[str, Any]:
    """Score the finished folds into ``metrics.json``. The last job to get here sees them all."""
    with run_lock(run):
        metrics = run_metrics(*load_run(run))
        write_json(run / "metrics.json", metrics)
    return metrics
