"""Write a simulated cohort or ward, to try sleepnet without patient data."""

import argparse
from pathlib import Path

from sleepnet.core.progress import command_line, next_step
from sleepnet.core.wording import counted
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.data.simulator.subjects import PROFILES
from sleepnet.data.simulator.ward import TRUTH_FOLDER, Drug


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a new or empty folder, or one simulated before")
    parser.add_argument("--profile", choices=PROFILES, default="adult", help="who sleeps (default: %(default)s)")
    parser.add_argument("--subjects", metavar="N", type=int, default=6, help="how many sleepers (default: 6)")
    parser.add_argument("--hours", metavar="H", type=float, help="per subject (default: 8, and 48 on a ward)")
    parser.add_argument(
        "--seed", metavar="S", type=int, default=0, help="the same seed gives the same files (default: 0)"
    )
    drug = parser.add_argument_group("midazolam, with --profile ward")
    drug.add_argument(
        "--drug-slowing", metavar="UV", type=float, help=f"µV of slow activity that it adds (default: {Drug.slowing:g})"
    )
    drug.add_argument(
        "--drug-sleep", metavar="MIN", type=float, help="minutes of sleep that it adds to an hour (default: 0)"
    )


def run(arguments: argparse.Namespace) -> None:
    ward = arguments.profile == "ward"
    hours = (48.0 if ward else 8.0) if arguments.hours is None else arguments.hours
    effects = {name: value for name in ("slowing", "sleep") if (value := vars(arguments)[f"drug_{name}"]) is not None}
    drug = Drug(**effects) if effects else None
    paths = simulate_cohort(arguments.folder, arguments.profile, arguments.subjects, hours, arguments.seed, drug)
    folder = paths[0].parent
    recordings = counted(len(paths), f"simulated {arguments.profile} recording")
    if not ward:
        print(f"Wrote {recordings} of {hours:g} h and manifest.csv to {folder}")
        scheme = ["scheme=newborn"] if arguments.profile == "newborn" else []
        next_step(f"To train on them: {command_line('train', 'dataset=simulated', f'dataset.root={folder}', *scheme)}")
        return
    print(f"Wrote {recordings} ({hours:g} h a child), manifest.csv and events.csv to {folder}")
    print(f"The true stages are in {folder / TRUTH_FOLDER}")
    events = ("--events", folder / "events.csv", "--exposure", "midazolam")
    study = command_line("study", folder, "--model", "pretrained", "--out", f"{folder.resolve().name}_study", *events)
    next_step(f"To study them: {study}")
