"""Simulate a small cohort, train on it, export the model and stage a new night, all in a minute or two."""

import argparse
import shutil
from pathlib import Path

from sleepnet.cli.main import run_command
from sleepnet.core.errors import InputError
from sleepnet.core.progress import command_line, command_messages, say
from sleepnet.io.outputs import is_unedited, move_aside, write_text

_MARK = ".sleepnet-demo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("sleepnet-demo"), metavar="DIR", help="default: %(default)s")


def _step(title: str, command: str, *words: object) -> None:
    say(f"\n== {title}\n$ {command_line(command, *words)}")
    with command_messages(part=True):
        run_command(command, [str(word) for word in words])


def _clear_run(folder: Path) -> None:
    """Delete an earlier demo's run, or move it aside if somebody has changed or added a table in it."""
    if all(map(is_unedited, folder.rglob("*.csv"))):
        shutil.rmtree(folder, ignore_errors=True)
    else:
        move_aside(folder)


def run(arguments: argparse.Namespace) -> None:
    out: Path = arguments.out
    if out.exists() and not (out / _MARK).exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} already holds other files. Choose another place with --out.")
    write_text(out / _MARK, "", guarded=False)
    cohort, patient, trained, model = out / "cohort", out / "patient", out / "run", out / "model.sleepnet"
    _clear_run(trained)
    shutil.rmtree(out / "store", ignore_errors=True)
    _step("Simulate six scored nights", "simulate", cohort, "--subjects", 6, "--hours", 2)
    data = ("dataset=simulated", f"dataset.root={cohort}", f"dataset.store={out / 'store'}")
    short = ("model=compact", "folds.k=3")
    _step("Train three times, each time testing on two other subjects", "train", *data, *short, f"out={trained}")
    _step("Export", "export", trained, "--fold", 0, "--out", model)
    _step("Simulate a new sleeper", "simulate", patient, "--subjects", 1, "--hours", 8, "--seed", 1)
    night = next(patient.glob("*.edf"))
    _step("Stage the night", "stage", model, night, "--out", out / "hypnogram.csv", "--report", out / "night.html")
    print(
        f"\nThe demo is done. Open {out / 'night.html'} and {trained / 'report.html'}.\n"
        "All of this data is simulated. It shows that sleepnet works here, not how well it stages real sleep.\n\n"
        "To stage a recording of your own, with no training:\n\n"
        "    sleepnet download robustsleepnet\n"
        "    sleepnet stage ensemble night.edf --out night.csv --report night.html\n\n"
        "To train on your own scored recordings:\n\n"
        "    sleepnet train dataset=psg dataset.root=/path/to/recordings out=runs/first"
    )
