"""The ``sleepnet`` command. Each subcommand is a module here, imported only when it runs.

A command on files has ``add_arguments(parser)`` and ``run(arguments)``. A command on a cohort has
``run(config)`` and a file ``conf/<command>.yaml``.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from sleepnet import __version__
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
    "finetune": "personalise a model on a patient's first scored hours",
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
        import_module("sleepnet.config.overrides").run_with_hydra(command, words)
    elif command in FILE_COMMANDS:
        module = import_module(f"sleepnet.cli.{command}")
        parser = argparse.ArgumentParser(
            prog=f"sleepnet {command}", description=module.__doc__ or FILE_COMMANDS[command], allow_abbrev=False
        )
        module.add_arguments(parser)
        while "--codes" in words[:-1]:  # argparse would take codes such as -1=?,0=W for a flag
            at = words.index("--codes")
            words = [*words[:at], f"--codes={words[at + 1]}", *words[at + 2 :]]
        module.run(parser.parse_args(words))
    else:
        commands = ", ".join([*COHORT_COMMANDS, *FILE_COMMANDS])
        raise InputError(f"There is no command '{command}'. Choose one of: {commands}.")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a legacy console has no κ or µ
    if not words or words[0] in ("-h", "--help", "--version"):
        print(f"sleepnet {__version__}" if words[:1] == ["--version"] else _overview())
        return 0
    try:
        with warnings.catch_warnings():
            show_warnings_plainly()
            run_command(words[0], words[1:])
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, FloatingPointError) as error:  # a full disk or a diverged loss needs no traceback
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 1
    return 0
