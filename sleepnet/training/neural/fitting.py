"""Running a Lightning module to its end, from wherever an earlier attempt stopped."""

import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from sleepnet.cores import available_cores
from sleepnet.io.atomic import replacing
from sleepnet.io.versions import check_version
from sleepnet.progress import progress_bar
from sleepnet.training.method import Hardware
from sleepnet.training.neural.devices import training_device, uses_bf16
from sleepnet.training.neural.modules import StageModule

CHECKPOINT_VERSION = 1


def _save(checkpoint: dict[str, Any], path: Path) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        try:
            torch.save(checkpoint | {"format_version": CHECKPOINT_VERSION}, file)
        except RuntimeError as error:  # how torch reports a failed write
            raise OSError(f"{path} could not be written; the disk may be full. Make room and run again.") from error


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        _save(checkpoint, Path(path))


class _Passes(Callback):
    """Shows progress, stops early, and keeps the checkpoints."""

    def __init__(self, running: Path, finished: Path, title: str, hardware: Hardware, threads: int) -> None:
        self.running, self.finished, self.title = running, finished, title
        self.interval, self.threads = hardware.checkpoint_seconds, threads
        self.bar = ExitStack()

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        quieten_lightning()  # again, as this may be a new process
        torch.set_num_threads(self.threads)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.saved_at = time.monotonic()
        total = module.steps * module.phase.passes
        if trainer.is_global_zero:
            self.advance = self.bar.enter_context(progress_bar(self.title, total, trainer.global_step))

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.is_global_zero:
            self.advance()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        trainer.should_stop = module.finish_pass() or len(module.history) == module.phase.passes
        if trainer.should_stop:
            if trainer.is_global_zero:
                _save({"weights": module.best or module.network.state_dict(), "history": module.history}, self.finished)
        elif trainer.strategy.broadcast(time.monotonic() - self.saved_at >= self.interval):
            trainer.save_checkpoint(self.running, weights_only=False)
            self.saved_at = time.monotonic()

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.bar.close()


def quieten_lightning() -> None:
    """Its tips and notes concern code that users of sleepnet do not write."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")


@contextmanager
def _torch_threads(threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _load(path: Path) -> dict[str, Any]:
    checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
    check_version(path, "checkpoint", checkpoint.get("format_version"), CHECKPOINT_VERSION)
    return checkpoint


def fit_module(module: StageModule, name: str, folder: Path, title: str, hardware: Hardware) -> list[dict[str, float]]:
    """Leave the final weights in ``module.network``, on the CPU, and return a row for each pass."""
    running, finished = folder / "checkpoints" / f"{name}-last.ckpt", folder / "checkpoints" / f"{name}.ckpt"
    if not finished.exists():
        if running.exists():
            _load(running)
        device = training_device(hardware)
        threads = max(1, available_cores() // hardware.devices)
        strategy: Any = "auto"
        if hardware.devices > 1:
            # Spawned for this one call, so the caller stays the only process that writes results.
            strategy = DDPStrategy(start_method="spawn", cluster_environment=LightningEnvironment())
        with warnings.catch_warnings(), _torch_threads(threads):
            quieten_lightning()
            trainer = Trainer(
                accelerator=device.type,
                devices=hardware.devices,
                strategy=strategy,
                precision="bf16-mixed" if uses_bf16(hardware, device) else "32-true",
                max_epochs=module.phase.passes,
                logger=TensorBoardLogger(folder / "logs", name=name, version="", default_hp_metric=False),
                callbacks=[_Passes(running, finished, f"{title} {name}".strip(), hardware, threads)],
                # Naming the environment keeps Lightning from taking a SLURM job's tasks for its own.
                plugins=[_AtomicCheckpoints(), *([LightningEnvironment()] if hardware.devices == 1 else [])],
                default_root_dir=folder,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
                num_sanity_val_steps=0,
                limit_val_batches=0 if module.held_out is None else None,
                benchmark=device.type == "cuda",
            )
            trainer.fit(module, ckpt_path=running if running.exists() else None, weights_only=True)
    result = _load(finished)
    running.unlink(missing_ok=True)
    module.network.cpu().load_state_dict(result["weights"])
    return list(result["history"])
