"""The ``sleepnet`` command. Each subcommand is a module here, imported only when it runs.

A command on files has ``add_arguments(parser)`` and ``run(arguments)``. A command on a cohort has
``run(config)`` and a file ``conf/<command>.yaml``.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType

from sleepnet import __version__
from sleepnet.cli.stopping import explained_failure, how_to_go_on, watching_for_sigterm
from sleepnet.core.errors import InputError
from sleepnet.core.progress import (
    Verbosity,
    at_verbosity,
    command_messages,
    verbosity,
)
from sleepnet.core.wording import listed

COMMANDS = {
    "Start": {
        "demo": "simulate, train, export and stage, to see it all work",
        "inspect": "show what sleepnet reads in a recording, a scoring or a model",
        "download": "fetch a pretrained network, once",
        "stage": "stage recordings with a model",
    },
    "Do a study": {
        "study": "go from a ward's recordings to a paper's tables and figures",
        "review": "score or audit a recording in the browser",
        "finetune": "fit a model to one patient, from their scored epochs",
        "stats": "write the sleep statistics of many scorings as one table",
        "compare": "give the agreement of two scorings",
        "microstructure": "measure spindles, slow waves and band power, by stage",
        "explain": "show what in the signal carried a stage",
    },
    "Train": {
        "manifest": "draft a cohort's manifest.csv from a folder of recordings",
        "simulate": "write a simulated cohort or ward as EDF+ files",
        "prepare": "read a cohort into the epoch store",
        "pretrain": "train an encoder without stages",
        "train": "train and cross-validate a model",
        "evaluate": "score a model on another cohort",
        "summary": "merge folds and runs into one table and plot",
        "benchmark": "check a GPU's results against the CPU's, and time it",
    },
    "Deploy": {
        "export": "turn a run into one model file, or a standalone ONNX file",
        "combine": "join models into one model file",
        "monitor": "stage an EDF while it is being written",
    },
    "Other analyses": {
        "features": "write a recording's features as a table",
        "aeeg": "give the amplitude-integrated EEG, its background and its cycling",
        "cluster": "find states without labels, by an unsupervised HMM",
        "anomaly": "measure how far a cohort's sleep is from known stages",
    },
}
PURPOSES = {name: purpose for group in COMMANDS.values() for name, purpose in group.items()}
COHORT_COMMANDS = ("prepare", "pretrain", "train", "evaluate", "cluster", "anomaly")
_LIVE_COMMANDS = ("monitor", "review")
_VERBOSITY_FLAGS = {"--verbose": Verbosity.VERBOSE, "--quiet": Verbosity.QUIET}
_VERBOSITY_HELP = "--verbose says more. --quiet leaves only results, errors and what must not be trusted."


def _overview() -> str:
    groups = (
        f"{job}:\n" + "\n".join(f"  {name:<16}{purpose}" for name, purpose in commands.items())
        for job, commands in COMMANDS.items()
    )
    return "\n\n".join(
        [
            "usage: sleepnet COMMAND [--help] [--verbose | --quiet] ...",
            "Train, personalise and deploy sleep-staging models. A research tool, not a medical device.",
            *groups,
            f"{listed(COHORT_COMMANDS)} take settings as key=value, and -m for a sweep.\n{_VERBOSITY_HELP}",
            "New here? Run: sleepnet demo",
        ]
    )


def _run_on_cohort(command: str, module: ModuleType, words: list[str]) -> None:
    from sleepnet.config.launching import run_with_hydra

    sweep = run_with_hydra(command, module.run, words)
    if sweep is not None and hasattr(module, "after_sweep"):
        module.after_sweep(sweep)


def _run_on_files(command: str, module: ModuleType, words: list[str]) -> None:
    description = module.__doc__ or PURPOSES[command]
    parser = argparse.ArgumentParser(f"sleepnet {command}", None, description, _VERBOSITY_HELP, allow_abbrev=False)
    module.add_arguments(parser)
    while "--codes" in words[:-1]:  # argparse would take codes such as -1=?,0=W for a flag
        at = words.index("--codes")
        words = [*words[:at], f"--codes={words[at + 1]}", *words[at + 2 :]]
    module.run(parser.parse_args(words, argparse.Namespace(words=[command, *words])))


def run_command(command: str, words: list[str]) -> None:
    """Run one command on the words that follow its name."""
    if command not in PURPOSES:
        close = get_close_matches(command, PURPOSES, n=1)
        guess = f"Did you mean {close[0]}? " if close else ""
        raise InputError(f"There is no command '{command}'. {guess}Choose one of: {', '.join(PURPOSES)}.")
    run = _run_on_cohort if command in COHORT_COMMANDS else _run_on_files
    run(command, import_module(f"sleepnet.cli.{command}"), words)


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
    """Run the ``sleepnet`` command, and return its exit status."""
    given = list(sys.argv[1:] if argv is None else argv)
    words = [word for word in given if word not in _VERBOSITY_FLAGS]
    level = next((_VERBOSITY_FLAGS[word] for word in reversed(given) if word in _VERBOSITY_FLAGS), verbosity())
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a legacy console has no κ or µ
    if not words or words[0] in ("-h", "--help", "--version"):
        try:
            print(f"sleepnet {__version__}" if words[:1] == ["--version"] else _overview(), flush=True)
        except BrokenPipeError as error:
            return _status_after(error, words)
        return 0
    failure: BaseException | None = None
    with watching_for_sigterm() as terminated:
        try:
            with at_verbosity(level), command_messages(live=words[0] in _LIVE_COMMANDS):
                run_command(words[0], words[1:])
        except BaseException as error:
            failure = error
    # Whatever a library made of the signal, and also where the command caught it to tidy up.
    if terminated.is_set():
        print(f"Stopped by SIGTERM. {how_to_go_on(failure, words)}", file=sys.stderr)
        return 143
    return 0 if failure is None else _status_after(failure, words)
