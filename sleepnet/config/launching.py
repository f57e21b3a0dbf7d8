"""Running a cohort command under Hydra, as one job or as a sweep."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, TextIO, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from sleepnet.config import plugins
from sleepnet.config.messages import plain_errors
from sleepnet.config.overrides import CommandLine, importing_from
from sleepnet.config.packaged import PACKAGE
from sleepnet.config.settings import varied_overrides
from sleepnet.config.unread import without_unread_keys
from sleepnet.data.dataset import Dataset
from sleepnet.errors import RESUME_NOTE, InputError
from sleepnet.io.atomic import write_text
from sleepnet.progress import command_line, show_warnings_plainly


@dataclass
class _Job:
    """What a launcher sends to its workers."""

    command: str
    run: Callable[[DictConfig], Any]
    working_folder: Path

    def __call__(self, config: DictConfig) -> Any:
        plugins.prepare_worker()
        with warnings.catch_warnings(), importing_from(self.working_folder):
            show_warnings_plainly()
            try:
                return self.run(without_unread_keys(self.command, config))
            except InputError as error:
                if HydraConfig.get().mode != RunMode.MULTIRUN or not (varied := varied_overrides()):
                    raise
                raise InputError(f"With {' '.join(varied)}: {error}") from error


class Sweep(Callback):
    """Readies Hydra's plugins for a sweep, and notes what it varies and where it writes."""

    out: ClassVar[Path | None] = None  # of the latest run or sweep; Hydra keeps the instances to itself
    is_sweep: ClassVar[bool] = False

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        Sweep.out, Sweep.is_sweep = Path(str(config.out)), False

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        Sweep.out, Sweep.is_sweep = Path(config.hydra.sweep.dir), True
        # Hydra's own sweeper writes this file too, but Optuna's does not.
        write_text(Sweep.out / "multirun.yaml", OmegaConf.to_yaml(config), guarded=False)
        plugins.request_slurm_resources(config.hydra.launcher)
        plugins.prepare_search(config.hydra.sweeper)


class _WithoutHydrasLine:
    """Standard error, less the line that Hydra prints before it raises a job's error. Ours names the job."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return len(text) if text.startswith("Error executing job with overrides") else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def _as_hydra_app(words: list[str]) -> Iterator[None]:
    """Hydra reads the command line for itself, and re-raises errors only when told to."""
    arguments, verbose, outer = sys.argv, os.environ.get("HYDRA_FULL_ERROR"), HydraConfig.instance().cfg
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = words, "1"
    # From Python 3.14, argparse refuses the help of --shell-completion, which Hydra gives as an object.
    if checks_help := hasattr(argparse.ArgumentParser, "_check_help"):
        cast(Any, argparse.ArgumentParser)._check_help = lambda *_: None
    try:
        with warnings.catch_warnings(), redirect_stderr(cast(TextIO, _WithoutHydrasLine(sys.stderr))):
            warnings.filterwarnings("ignore", module="hydra|optuna")
            yield
    finally:
        sys.argv, HydraConfig.instance().cfg = arguments, outer
        if checks_help:
            del cast(Any, argparse.ArgumentParser)._check_help
        if verbose is None:
            del os.environ["HYDRA_FULL_ERROR"]


def run_with_hydra(command: str, run: Callable[[DictConfig], Any], words: list[str]) -> Path | None:
    """Call ``run`` with each job's config. If there was a sweep, return its folder."""
    line = CommandLine.parse(command, words)
    if line.may_sweep and (root := line.value("dataset.root")):  # a sweep writes into its folder at once
        Dataset(root=Path(root).expanduser()).check_outside(Path(line.value("out") or "runs").expanduser())
    job = _Job(command, run, Path.cwd())

    def task(config: DictConfig) -> Any:  # Hydra looks for a plain function's module
        return job(config)

    Sweep.out, Sweep.is_sweep = None, False
    try:
        with (
            plain_errors(command, line.settings),
            plugins.plain_failures(),
            importing_from(job.working_folder),
            _as_hydra_app([f"sleepnet {command}", f"hydra.job.name={command}", *line.for_hydra()]),
        ):
            hydra.main(f"pkg://{PACKAGE}", command, version_base="1.3")(task)()
    except BaseException as error:
        if command == "train" and Sweep.out is not None:  # the default folder is named after the time
            out = [] if line.value("out") else [f"out={Sweep.out}"]
            error.add_note(RESUME_NOTE + command_line(command, *words, *out))
        raise
    return Sweep.out if Sweep.is_sweep else None
