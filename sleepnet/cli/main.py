"""The ``sleepnet`` command. Each subcommand is a module here, imported only when it runs.

A command on files has ``add_arguments(parser)`` and ``run(arguments)``. A command on a cohort has
``run(config)`` and a file ``conf/<command>.yaml``.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from sleepnet import __version__
from sleepnet.cli.running import run_cohort_command, run_file_command
from sleepnet.cli.stopping import explained_failure, how_to_go_on, watching_for_sigterm
from sleepnet.errors import InputError
from sleepnet.progress import show_warnings_plainly

COHORT_COMMANDS = {
    "prepare": "read a cohort into the epoch store",
    "train": "train and cross-validate a model",
    "evaluate": "score a model file on another cohort",
    "cluster": "find states without labels, by an unsupervised HMM",
    "anomaly": "measure how far a cohort's sleep is from known stages",
}
FILE_COMMANDS = {
    "demo": "simulate, train, export and stage, to see it all work",
    "simulate": "write a simulated cohort as EDF+ files",
    "inspect": "show what sleepnet reads in a recording or a scoring",
    "manifest": "draft a cohort's manifest.csv from a folder of recordings",
    "export": "turn a run into one model file",
    "stage": "stage recordings with a model file",
    "review": "score a recording in the browser, and fine-tune on it",
    "finetune": "fit a model to one patient, from their scored epochs",
    "monitor": "stage an EDF while it is being written",
    "compare": "give the agreement of two scorings",
    "stats": "write the sleep statistics of many scorings as one table",
    "summary": "merge folds and runs into one table and plot",
    "features": "write a recording's features as a table",
    "aeeg": "amplitude-integrated EEG, background and sleep-wake cycling",
    "benchmark": "check a GPU's results against the CPU's, and time it",
}


def _overview() -> str:
    def listed(commands: dict[str, str]) -> str:
        return "\n".join(f"  {name:<10}{purpose}" for name, purpose in commands.items())

    return (
        "usage: sleepnet COMMAND [--help] ...\n\n"
        "Train, personalise and deploy sleep-staging models. A research tool, not a medical device.\n\n"
        f"On a cohort (settings as key=value; -m for a sweep):\n{listed(COHORT_COMMANDS)}\n\n"
        f"On files:\n{listed(FILE_COMMANDS)}\n\n"
        "New here? Run: sleepnet demo"
    )


def run_command(command: str, words: list[str]) -> None:
    if command in COHORT_COMMANDS:
        run_cohort_command(import_module(f"sleepnet.cli.{command}"), words)
    elif command in FILE_COMMANDS:
        run_file_command(import_module(f"sleepnet.cli.{command}"), words, FILE_COMMANDS[command])
    else:
        commands = ", ".join([*COHORT_COMMANDS, *FILE_COMMANDS])
        raise InputError(f"There is no command '{command}'. Choose one of: {commands}.")


def _status_after(error: BaseException, words: list[str]) -> int:
    """Say why a command ended early. A fault of sleepnet's own keeps its traceback."""
    if isinstance(error, InputError):
        print(f"error: {error}", file=sys.stderr)
        return 2
    if isinstance(error, BrokenPipeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    elif isinstance(error, KeyboardInterrupt):
        print(f"Interrupted. {how_to_go_on(error, words)}", file=sys.stderr)
    elif message := explained_failure(error, words):
        print(f"error: {message}", file=sys.stderr)
    else:
        raise error
    return 1


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a legacy console has no κ or µ
    if not words or words[0] in ("-h", "--help", "--version"):
        print(f"sleepnet {__version__}" if words[:1] == ["--version"] else _overview())
        return 0
    failure: BaseException | None = None
    with watching_for_sigterm() as terminated:
        try:
            with warnings.catch_warnings():
                show_warnings_plainly()
                run_command(words[0], words[1:])
        except BaseException as error:
            failure = error
    # Whatever a library made of the signal, and also where the command caught it to tidy up.
    if terminated.is_set():
        print(f"Stopped by SIGTERM. {how_to_go_on(failure, words)}", file=sys.stderr)
        return 143
    return 0 if failure is None else _status_after(failure, words)
