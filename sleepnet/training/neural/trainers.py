"""Building and running Lightning's Trainer, for training and fine-tuning alike."""

import ctypes
import difflib
import inspect
import logging
import platform
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from sleepnet.core.errors import InputError
from sleepnet.core.parallel import available_cores
from sleepnet.core.plugins import cause_of
from sleepnet.core.progress import say
from sleepnet.training.method import Hardware
from sleepnet.training.neural.batch_norm import SharedBatchNorm
from sleepnet.training.neural.callbacks import AtomicCheckpoints
from sleepnet.training.neural.devices import described, training_device, training_precision

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters
_MB = 2**20


@contextmanager
def memory_reused() -> Iterator[None]:
    """Keep glibc from handing each step's memory back to the system. Faulting it in again slows a step by a fifth."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, 32 * _MB)
    libc.mallopt(_TRIM_THRESHOLD, 512 * _MB)
    try:
        yield
    finally:
        libc.mallopt(_TRIM_THRESHOLD, 64 * _MB)  # with the 32 MB above, the limits that glibc grows to by itself
        libc.malloc_trim(0)


_SET_ELSEWHERE = {
    "callbacks": "Add a callback as +callbacks.NAME._target_=mylab.MyCallback.",
    "num_nodes": "Training spans the devices of one machine; over several, sweep the folds.",
    "plugins": "sleepnet sets the plugins that keep checkpoints whole.",
}


def threads_each(hardware: Hardware) -> int:
    """Share this job's cores between its training processes."""
    return max(1, available_cores() // hardware.devices)


@cache
def say_where(hardware: Hardware) -> None:
    """Say on which device and in which precision networks train, once for all folds."""
    say(f"Training on {described(hardware, training_device(hardware), threads_each(hardware))}.")


def _quieten_lightning() -> None:
    """Silence Lightning's tips, which concern code that users of sleepnet do not write."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning's tips and warnings within the block."""
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            _quieten_lightning()
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def torch_threads(threads: int) -> Iterator[None]:
    """Give torch so many threads within the block."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _ProcessSetup(Callback):
    """Gives each of DDP's processes its threads, and keeps Lightning quiet there."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _quieten_lightning()  # on arrival, since Lightning speaks before it calls any hook

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        torch.set_num_threads(self.threads)


def _checked(arguments: Mapping[str, Any]) -> dict[str, Any]:
    known = [*inspect.signature(Trainer).parameters, *(field.name for field in fields(Hardware))]
    for name in arguments:
        if name in _SET_ELSEWHERE:
            raise InputError(f"trainer.{name} cannot be set. {_SET_ELSEWHERE[name]}")
        if name not in known:
            hint = "".join(f" Did you mean trainer.{close}?" for close in difflib.get_close_matches(name, known, 1))
            raise InputError(f"There is no setting trainer.{name}, here or in Lightning's Trainer.{hint}")
    # Lightning's "ddp" would run the whole command again in each process. trainer.devices gives DDP here.
    return {
        name: one for name, one in arguments.items() if (name, one) not in (("strategy", "ddp"), ("strategy", "auto"))
    }


def new_trainer(
    hardware: Hardware, callbacks: list[Callback], arguments: Mapping[str, Any] | None = None, **own: Any
) -> Trainer:
    """Build a Trainer with sleepnet's defaults, then ``own``, then the user's ``arguments``."""
    device = training_device(hardware)
    plugins: list[Any] = [AtomicCheckpoints()]
    settings: dict[str, Any] = {
        "accelerator": device.type,
        "devices": hardware.devices,
        "precision": training_precision(hardware, device),
        "logger": False,
        "enable_checkpointing": any(isinstance(one, Checkpoint) for one in callbacks),
        "enable_progress_bar": any(isinstance(one, ProgressBar) for one in callbacks),
        "enable_model_summary": any(isinstance(one, ModelSummary) for one in callbacks),
        "use_distributed_sampler": False,
        "num_sanity_val_steps": 0,
        "benchmark": device.type == "cuda" and not (arguments or {}).get("deterministic"),
    }
    # Naming the environment keeps Lightning from taking a SLURM job's tasks for its own.
    if hardware.devices > 1:
        backend = "nccl" if device.type == "cuda" and torch.distributed.is_nccl_available() else "gloo"  # as on Windows
        # Spawned for this one call, so the caller stays the only process that writes results.
        settings["strategy"] = DDPStrategy(
            start_method="spawn", cluster_environment=LightningEnvironment(), process_group_backend=backend
        )
        callbacks = [_ProcessSetup(threads_each(hardware)), *callbacks]
    else:
        plugins.append(LightningEnvironment())
    settings |= own | _checked(arguments or {})
    # torch's SyncBatchNorm needs several GPUs.
    if (hardware.devices == 1 or device.type != "cuda") and settings.pop("sync_batchnorm", 0) and hardware.devices > 1:
        callbacks = [SharedBatchNorm(), *callbacks]
    try:
        return Trainer(callbacks=callbacks, plugins=plugins, **settings)
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"Lightning refuses the trainer or callback settings ({cause_of(error)}).") from error


def run_trainer(
    trainer: Trainer, module: LightningModule, data: LightningDataModule, resume: Path | None = None
) -> None:
    """Call `Trainer.fit`, and pass on SIGTERM and Ctrl-C, which Lightning would turn into ordinary exits."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with memory_reused():
            trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    except BaseException as error:
        if trainer.strategy.launcher is not None and getattr(trainer.strategy.launcher, "procs", None):
            trainer.strategy.launcher.kill(signal.SIGTERM)
        for number, handler in handlers.items():
            if handler is not None and signal.getsignal(number) is not handler:
                signal.signal(number, handler)
        if isinstance(error, SIGTERMException):
            raise SystemExit(128 + signal.SIGTERM) from None
        if isinstance(error, SystemExit) and isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        if isinstance(error, MisconfigurationException) or str(error).startswith("Early stopping conditioned"):
            raise InputError(f"A callback or trainer setting does not fit this run. {error}") from error
        raise
