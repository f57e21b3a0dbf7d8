"""The ``sleepnet`` command. Each subcommand is a module here, imported only when it runs.

A command on files has ``add_arguments(parser)`` and ``run(arguments)``. A command on a cohort has
``run(config)`` and a file ``conf/<command>.yaml``.
"""

import argparse
import errno
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from sleepnet import __version__
from sleepnet.core.errors import RESUME_NOTE, STEP_NOTE, InputError, JobFailedError, Terminated
from sleepnet.core.progress import command_line, show_warnings_plainly

# What to say when the machine stops a command: a signal, a full disk or exhausted memory.

# torch, ONNX Runtime, XGBoost and the loader of shared libraries each report it in a class of their own.
_NO_MEMORY = re.compile(
    r"out of memory|can(no|')t allocate memory|not enough memory|bad[_ ]alloc|failed to (allocate|map segment)", re.I
)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SMALLER = {"train": ", or lower recipe.cnn.batch or set trainer.resident=false"}


@contextmanager
def watching_for_sigterm() -> Iterator[threading.Event]:
    """Raise `Terminated` at SIGTERM, so that scratch files are removed. The event says whether it came."""
    arrived = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield arrived
        return

    def stop(*_: object) -> None:
        arrived.set()
        raise Terminated

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield arrived
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def _notes(error: BaseException | None, prefix: str) -> list[str]:
    return [note.removeprefix(prefix) for note in getattr(error, "__notes__", ()) if note.startswith(prefix)]


def how_to_go_on(error: BaseException | None, words: list[str]) -> str:
    resume = _notes(error, RESUME_NOTE)
    if resume:
        return f"Finished work is kept. To resume, run:\n    {resume[0]}"
    return f"Finished files are kept. To go on, run the same command again:\n    {command_line(*words)}"


def explained_failure(error: BaseException, words: list[str]) -> str | None:
    """A message for a failure that needs no traceback; None for any other."""
    steps = _notes(error, STEP_NOTE)
    where = f"in the step '{steps[0]}'" if steps else f"in `sleepnet {words[0]}`"
    if isinstance(error, JobFailedError):
        return f"{error} {how_to_go_on(error, words)}"
    if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
        cause = f" ({str(error).splitlines()[0][:160]})" if str(error) else ""
        return (
            f"Memory ran out {where}{cause}. Close other programs or give the job more memory"
            f"{_SMALLER.get(words[0], '')}. {how_to_go_on(error, words)}"
        )
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        file = f", while writing {error.filename}" if error.filename else ""
        store = ", or move the epoch store out of your cache folder with dataset.store=DIR" * ("Preparing" in steps)
        return f"The disk is full {where}{file}: {error.strerror}. Make room{store}. {how_to_go_on(error, words)}"
    if isinstance(error, OSError | FloatingPointError):
        return str(error)
    return None


def command_name(module: ModuleType) -> str:
    return module.__name__.rpartition(".")[2]


def run_cohort_command(module: ModuleType, words: list[str]) -> None:
    from sleepnet.config.launching import run_with_hydra

    sweep = run_with_hydra(command_name(module), module.run, words)
    if sweep is not None and hasattr(module, "after_sweep"):
        module.after_sweep(sweep)


def run_file_command(module: ModuleType, words: list[str], purpose: str = "") -> None:
    parser = argparse.ArgumentParser(
        prog=f"sleepnet {command_name(module)}", description=module.__doc__ or purpose, allow_abbrev=False
    )
    module.add_arguments(parser)
    while "--codes" in words[:-1]:  # argparse would take codes such as -1=?,0=W for a flag
        at = words.index("--codes")
        words = [*words[:at], f"--codes={words[at + 1]}", *words[at + 2 :]]
    module.run(parser.parse_args(words))


COHORT_COMMANDS = {
    "prepare": "read a cohort into the epoch store",
    "train": "train and cross-validate a model",
    "pretrain": "train an encoder without stages",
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
    "download": "fetch a pretrained network, once",
    "combine": "join models into one model file",
    "study": "from a ward's recordings to a paper's tables and figures",
    "microstructure": "spindles, slow waves and band power, by stage",
    "explain": "show what in the signal carried a stage",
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
