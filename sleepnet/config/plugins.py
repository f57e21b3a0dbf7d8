"""What Hydra's launchers and its Optuna sweeper need in order to work for sleepnet."""

import multiprocessing
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from omegaconf import DictConfig, read_write

from sleepnet.errors import InputError, JobFailedError
from sleepnet.progress import say

_SLURM_CPUS, _SLURM_GB = 4, 16


def prepare_worker() -> None:
    """joblib's workers name a start method that the processes of ``trainer=ddp`` would not find."""
    if multiprocessing.get_start_method(allow_none=True) in ("loky", "loky_init_main"):
        multiprocessing.set_start_method("spawn", force=True)


def _largest_node(partition: str | None) -> tuple[int, int]:
    """Its CPUs and whole GB, as SLURM refuses a job that no node can hold."""
    words = ["sinfo", "--noheader", "--exact", "--format=%c %m", *([f"--partition={partition}"] if partition else [])]
    with suppress(OSError, subprocess.SubprocessError):
        listed = subprocess.run(words, capture_output=True, text=True, timeout=20, check=True).stdout
        if nodes := [(int(cpus), int(mb) // 1024) for cpus, mb in re.findall(r"(\d+)\+? (\d+)", listed)]:
            return max(nodes)
    return _SLURM_CPUS, _SLURM_GB


def request_slurm_resources(launcher: DictConfig) -> None:
    """Left to itself, the launcher asks for one CPU and no memory."""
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
    if "optuna" not in sweeper._target_:
        return
    with read_write(sweeper):
        sweeper.direction = "maximize"  # Optuna would look for the lowest κ
    if isinstance(sweeper.storage, str) and not sweeper.storage.startswith("redis"):
        _stamp_database(sweeper.storage)


def _stamp_database(url: str) -> None:
    """Give a new database its schema version before Optuna opens it.

    Under SQLAlchemy 2, Optuna 2.10 never commits that version, and leaves SQLite locked until garbage is collected.
    """
    import optuna
    from alembic.migration import MigrationContext
    from alembic.script import ScriptDirectory
    from sqlalchemy import create_engine

    versions = ScriptDirectory(str(Path(optuna.__file__).parent / "storages" / "_rdb" / "alembic"))
    engine = create_engine(url)
    with engine.begin() as connection:
        context = MigrationContext.configure(connection)
        if context.get_current_revision() is None:
            context.stamp(versions, "head")
    engine.dispose()


def _plain_failure(error: Exception) -> Exception | None:
    """Told by their names, since these libraries are extras."""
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
