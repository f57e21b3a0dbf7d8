"""Running a cohort command under Hydra, as one job or as a sweep."""

import argparse
import multiprocessing
import os
import re
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, TextIO, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from sleepnet.config.overrides import CommandLine, importing_from, plain_errors, without_unread_keys
from sleepnet.config.packaged import PACKAGE
from sleepnet.config.settings import varied_overrides
from sleepnet.core.errors import RESUME_NOTE, InputError, JobFailedError
from sleepnet.core.progress import command_line, command_messages, say
from sleepnet.data.dataset import Dataset
from sleepnet.io.outputs import write_text

_SLURM_CPUS, _SLURM_GB = 4, 16


def prepare_worker() -> None:
    """Start processes by spawning, since those of ``trainer=ddp`` would not find joblib's own start method."""
    if multiprocessing.get_start_method(allow_none=True) in ("loky", "loky_init_main"):
        multiprocessing.set_start_method("spawn", force=True)


def _largest_node(partition: str | None) -> tuple[int, int]:
    """Ask SLURM for the CPUs and whole GB of its largest node, as it refuses a job that no node can hold."""
    words = ["sinfo", "--noheader", "--exact", "--format=%c %m", *([f"--partition={partition}"] if partition else [])]
    with suppress(OSError, subprocess.SubprocessError):
        listed = subprocess.run(words, capture_output=True, text=True, timeout=20, check=True).stdout
        if nodes := [(int(cpus), int(mb) // 1024) for cpus, mb in re.findall(r"(\d+)\+? (\d+)", listed)]:
            return max(nodes)
    return _SLURM_CPUS, _SLURM_GB


def request_slurm_resources(launcher: DictConfig) -> None:
    """Fill in the CPUs and memory of a SLURM job. Left to itself, the launcher asks for one CPU and no memory."""
    if not launcher._target_.endswith(".SlurmLauncher"):
        return
    own = {name.replace("-", "_") for name in launcher.additional_parameters}
    own |= {name for name in launcher if launcher[name] is not None}
    cpus, gb = _largest_node(launcher.partition)
    wanted = {}
    if not own & {"cpus_per_task", "cpus_per_gpu"}:
        wanted["cpus_per_task"] = min(_SLURM_CPUS, cpus)
    if gb and not own & {"mem", "mem_gb", "mem_per_cpu", "mem_per_gpu"}:
        wanted["mem_gb"] = min(_SLURM_GB, gb)
    with read_write(launcher):
        launcher.update(wanted)
    if wanted:
        settings = " ".join(f"hydra.launcher.{name}={value}" for name, value in wanted.items())
        say(f"Each job asks SLURM for {settings}. Give other values to change that.")


def prepare_search(sweeper: DictConfig) -> None:
    """Make an Optuna sweep maximise its score, and ready its database."""
    if "optuna" not in sweeper._target_:
        return
    with read_write(sweeper):
        sweeper.direction = "maximize"  # Optuna would look for the lowest κ
    if isinstance(sweeper.storage, str) and not sweeper.storage.startswith("redis"):
        _stamp_database(sweeper.storage)


def _stamp_database(url: str) -> None:
    """Open a search's database once in autocommit mode, so that a new one keeps its schema version.

    Under SQLAlchemy 2, Optuna 2.10 never commits that version, and leaves SQLite locked until garbage is collected.
    """
    from optuna.storages import RDBStorage

    RDBStorage(url, engine_kwargs={"isolation_level": "AUTOCOMMIT"}).engine.dispose()


def _plain_failure(error: Exception) -> Exception | None:
    """Reword a launcher's or a sweeper's error. Classes are told by name, since these libraries are extras."""
    kinds, text = {kind.__name__ for kind in type(error).__mro__}, str(error)
    log = f" Its log is {found[0]}." if (found := re.search(r"(?<=  - ).+_log\.err", text)) else ""
    if "UncompletedJobError" in kinds and "timed-out" in text:
        return JobFailedError(
            "A job ran out of time, and out of requeues. Raise hydra.launcher.timeout_min or "
            f"hydra.launcher.max_num_timeout.{log}"
        )
    if "FailedJobError" in kinds and "sbatch: error" in text:
        reasons = "; ".join(re.findall(r"sbatch: error: (.*)", text))
        return InputError(
            f"SLURM refused the jobs: {reasons}. "
            "Check hydra.launcher.partition, cpus_per_task, mem_gb and gpus_per_node."
        )
    if "UncompletedJobError" in kinds:
        return JobFailedError(
            "A job ended without a result. It was cancelled, or ran out of time or memory: "
            f"see hydra.launcher.timeout_min and hydra.launcher.mem_gb.{log}"
        )
    if "TerminatedWorkerError" in kinds:
        return JobFailedError("A worker was killed, most likely for lack of memory. Run fewer jobs at a time.")
    if isinstance(error, RuntimeError) and 'Could not detect "srun"' in text:
        return InputError("This machine has no SLURM. Start the sweep on a cluster, or use hydra/launcher=joblib.")
    if kinds & {"SQLAlchemyError", "StorageInternalError"}:
        return InputError(
            f"hydra.sweeper.storage cannot be used: {text.splitlines()[0]}. Give a database that can be written, "
            "such as sqlite:///search.db."
        )
    return None


@contextmanager
def plain_failures() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if (plain := _plain_failure(error)) is None:
            raise
        raise plain from error


@dataclass
class _Job:
    """What a launcher sends to its workers."""

    command: str
    run: Callable[[DictConfig], Any]
    working_folder: Path

    def __call__(self, config: DictConfig) -> Any:
        prepare_worker()
        with command_messages(), importing_from(self.working_folder):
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
        request_slurm_resources(config.hydra.launcher)
        prepare_search(config.hydra.sweeper)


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
    """Hand Hydra these words as the command line, and have it re-raise errors."""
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
            plain_failures(),
            importing_from(job.working_folder),
            _as_hydra_app([f"sleepnet {command}", f"hydra.job.name={command}", *line.for_hydra()]),
        ):
            hydra.main(f"pkg://{PACKAGE}", command, version_base="1.3")(task)()
    except BaseException as error:
        if command in ("train", "pretrain") and Sweep.out is not None:  # the default folder is named after the time
            out = [] if line.value("out") else [f"out={Sweep.out}"]
            error.add_note(RESUME_NOTE + command_line(command, *words, *out))
        raise
    return Sweep.out if Sweep.is_sweep else None
