"""Write a simulated cohort: scored EDF+ recordings and a manifest, to try sleepnet without patient data."""

import argparse
from pathlib import Path

from sleepnet.core.progress import command_line, say
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.data.simulator.subjects import PROFILES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a new or empty folder, or one simulated before")
    parser.add_argument("--profile", choices=PROFILES, default="adult", help="who sleeps (default: %(default)s)")
    parser.add_argument("--subjects", metavar="N", type=int, default=6, help="one recording each (default: 6)")
    parser.add_argument(
        "--hours", metavar="H", type=float, default=8.0, help="per recording, at 19 MB an hour (default: 8)"
    )
    parser.add_argument(
        "--seed", metavar="S", type=int, default=0, help="the same seed gives the same files (default: 0)"
    )


def run(arguments: argparse.Namespace) -> None:
    paths = simulate_cohort(arguments.folder, arguments.profile, arguments.subjects, arguments.hours, arguments.seed)
    folder = paths[0].parent
    recordings = f"{len(paths)} simulated {arguments.profile} recording{'s' * (len(paths) > 1)}"
    print(f"Wrote {recordings} of {arguments.hours:g} h and manifest.csv to {folder}")
    say(f"To train on them: {command_line('train', 'dataset=simulated', f'dataset.root={folder}')}")
