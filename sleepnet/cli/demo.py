"""Simulate a small cohort, train on it, export the model and stage a new night, all in a minute or two."""

import argparse
import shlex
import shutil
from pathlib import Path

from sleepnet.cli.main import run_command
from sleepnet.errors import InputError
from sleepnet.io.atomic import write_text
from sleepnet.progress import say

_MARK = ".sleepnet-demo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("sleepnet-demo"), metavar="DIR", help="default: %(default)s")


def _step(title: str, command: str, *words: object) -> None:
    say(f"\n== {title}\n$ sleepnet {command} {shlex.join(map(str, words))}")
    run_command(command, [str(word) for word in words])


def run(arguments: argparse.Namespace) -> None:
    out: Path = arguments.out
    if out.exists() and not (out / _MARK).exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} already holds other files. Choose another place with --out.")
    write_text(out / _MARK, "")
    cohort, patient, trained, model = out / "cohort", out / "patient", out / "run", out / "model.sleepnet"
    for folder in (trained, out / "store"):
        shutil.rmtree(folder, ignore_errors=True)
    _step("Simulate six scored nights", "simulate", cohort, "--subjects", 6, "--hours", 2)
    data = ("dataset=simulated", f"dataset.root={cohort}", f"dataset.store={out / 'store'}")
    short = ("folds.k=3", "fold=0", "recipe.cnn.min_steps=400")
    _step("Train, and test on two subjects that were kept aside", "train", *data, *short, f"out={trained}")
    _step("Export", "export", trained, "--fold", 0, "--out", model)
    _step("Simulate a new sleeper", "simulate", patient, "--subjects", 1, "--hours", 8, "--seed", 1)
    night = next(patient.glob("*.edf"))
    _step("Stage the night", "stage", model, night, "--out", out / "hypnogram.csv", "--report", out / "night.html")
    print(
        f"\nOpen {out / 'night.html'} and {trained / 'report.html'}.\n"
        "All of this data is simulated. It shows that sleepnet works here, not how well it stages real sleep.\n"
        "For your own scored recordings:\n\n"
        "    sleepnet train dataset=psg dataset.root=/path/to/recordings out=runs/first"
    )
