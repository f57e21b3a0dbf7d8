"""Write a simulated cohort or ward, to try sleepnet without patient data."""

import argparse
from pathlib import Path

from sleepnet.core.progress import command_line, next_step
from sleepnet.core.wording import counted, listed
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.data.simulator.subjects import PROFILES
from sleepnet.data.simulator.ward import TRUTH_FOLDER, Drug
from sleepnet.studies.folder import rerun_command
from sleepnet.studies.simulated_checks import answer_audits


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a new or empty folder, or one simulated before")
    parser.add_argument("--profile", choices=PROFILES, default="adult", help="who sleeps (default: %(default)s)")
    parser.add_argument("--subjects", metavar="N", type=int, default=6, help="how many sleepers (default: 6)")
    parser.add_argument("--hours", metavar="H", type=float, help="per subject (default: 8, and 48 on a ward)")
    parser.add_argument(
        "--seed", metavar="S", type=int, default=0, help="the same seed gives the same files (default: 0)"
    )
    drug = parser.add_argument_group("for a ward")
    drug.add_argument(
        "--drug-slowing",
        metavar="UV",
        type=float,
        help=f"µV of slow activity from midazolam (default: {Drug.slowing:g})",
    )
    drug.add_argument(
        "--drug-sleep", metavar="MIN", type=float, help="minutes of sleep that midazolam adds to an hour (default: 0)"
    )
    drug.add_argument(
        "--score", metavar="STUDY", type=Path, help="simulate only the scorer: answer the audits of this study of DIR"
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.score:
        answered = answer_audits(arguments.folder.expanduser(), arguments.score)
        print(f"Answered the audits of {listed(answered) or 'nobody'} with the simulator's true stages.")
        next_step(f"To bring the study up to date: {rerun_command(arguments.score)}")
        return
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
