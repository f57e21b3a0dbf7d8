"""Stage an EDF while it is being written. Stop with Ctrl-C; the same command goes on where it stopped."""

import argparse
from dataclasses import fields
from pathlib import Path

import numpy as np

from sleepnet.cli import options
from sleepnet.core.errors import InputError, Terminated
from sleepnet.core.flags import flag_text
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.inference.alerts import time_text
from sleepnet.inference.live.monitor import Monitor, Settings
from sleepnet.io.outputs import check_output, check_report, sole_writer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument(
        "--follow",
        type=Path,
        required=True,
        metavar="GROWING.edf|DIR",
        help="the EDF or BDF to follow, or the recorder's folder, to go on into each new file of the same patient",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="live.csv", help="gets a row per epoch")
    parser.add_argument("--report", type=Path, metavar="R.html", help="a page that reloads itself")
    parser.add_argument("--name", metavar="CODE", help="what the page calls the patient (default: the file's name)")
    parser.add_argument(
        "--stop-after-idle", type=float, metavar="SECONDS", help="end once no data has come for this long"
    )
    parser.add_argument(
        "--same-patient", action="store_true", help="in a folder, also go on into files whose headers name no patient"
    )
    options.add_variant(parser)
    options.add_timezone(parser)


def _print_row(hypnogram: Hypnogram, epoch: int) -> None:
    confidence = hypnogram.confidence[epoch]
    sure = f"{confidence:4.0%}" if np.isfinite(confidence) else "    "
    index = f"  index {hypnogram.curves['index'][epoch]:.3g}" if "index" in hypnogram.curves else ""
    when, flags = time_text(hypnogram, hypnogram.onsets[epoch]), flag_text(hypnogram.flags[epoch])
    print(f"{when}  {hypnogram.stages[epoch]:<6} {sure}{index}  {flags}".rstrip(), flush=True)


def run(arguments: argparse.Namespace) -> None:
    out, inputs = arguments.out, [arguments.model, arguments.follow]
    if not (arguments.follow.is_file() or arguments.follow.is_dir()):
        raise InputError(f"{arguments.follow} does not exist, or is no file or folder. Start the recording first.")
    check_output(out, inputs)
    if out.suffix.lower() != ".csv":
        raise InputError(f"{out} must end in .csv: only that format can grow a row at a time.")
    if arguments.report:
        check_report(arguments.report, inputs)
    with sole_writer(out):
        monitor = Monitor(Settings(**{one.name: getattr(arguments, one.name) for one in fields(Settings)}), _print_row)
        try:
            monitor.run()
        except Terminated:
            raise
        except KeyboardInterrupt:
            pass
