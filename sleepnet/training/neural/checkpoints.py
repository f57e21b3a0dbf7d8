"""A phase's two checkpoints: Lightning's own while it runs, and the final weights once it is done."""

import time
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from sleepnet.errors import InputError
from sleepnet.io.atomic import replacing
from sleepnet.io.versions import check_version
from sleepnet.training.neural.callbacks import History

CHECKPOINT_VERSION = 1


def finished_checkpoint(folder: Path, phase: str) -> Path:
    return folder / "checkpoints" / f"{phase}.ckpt"


def running_checkpoint(folder: Path, phase: str) -> Path:
    return folder / "checkpoints" / f"{phase}-last.ckpt"


def save_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        try:
            torch.save(checkpoint | {"format_version": CHECKPOINT_VERSION}, file)
        except RuntimeError as error:  # how torch reports a failed write
            raise OSError(f"{path} could not be written; the disk may be full. Make room and run again.") from error


def load_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint = dict(torch.load(path, map_location="cpu", weights_only=True))
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # torch has no one error for a damaged file
        raise InputError(
            f"{path} is damaged, or holds more than tensors and plain values. Delete it to train that part again."
        ) from error
    check_version(path, "checkpoint", checkpoint.get("format_version"), CHECKPOINT_VERSION)
    return checkpoint


class AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_checkpoint(checkpoint, Path(path))


class ResumeCheckpoint(Checkpoint):
    """Saves at the end of a pass, at least ``seconds`` apart.

    Lightning's ModelCheckpoint, given an interval of time, saves within a pass, from where no run resumes exactly.
    """

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds = path, seconds

    def on_train_start(self, *_: Any) -> None:
        self.saved_at = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        ending = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if not ending and trainer.strategy.broadcast(time.monotonic() - self.saved_at >= self.seconds):
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved_at = time.monotonic()


class FinalWeights(lightning.Callback):
    """Writes the result of a phase, which also brings it back from DDP's processes. `load_from_checkpoint` reads it."""

    def __init__(self, path: Path, history: History) -> None:
        self.path, self.history = path, history

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            weights = self.history.best or module.network.state_dict()
            checkpoint = {
                "weights": weights,
                "history": self.history.rows,
                "state_dict": {f"network.{name}": value for name, value in weights.items()},  # torch stores them once
                "hyper_parameters": dict(module.hparams),
                "pytorch-lightning_version": lightning.__version__,
            }
            module.on_save_checkpoint(checkpoint)
            save_checkpoint(checkpoint, self.path)
