"""The Lightning callbacks of every training phase, and the phase's checkpoints."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from sleepnet.core.errors import InputError
from sleepnet.core.progress import Verbosity, progress_bar, verbosity
from sleepnet.io.outputs import replacing
from sleepnet.io.versions import check_version

CHECKPOINT_VERSION = 1


class StopOnNan(Callback):
    """Stops training whose loss is no longer finite. It looks once a pass, so that no step waits for the device."""

    def __init__(self, way_out: str) -> None:
        self.way_out = way_out

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if not math.isfinite(loss := float(trainer.callback_metrics.get("train/loss", 0.0))):
            raise FloatingPointError(
                f"The training loss became {loss} in pass {trainer.current_epoch + 1}. {self.way_out}"
            )


class History(Callback):
    """Keeps a row of scores for each pass and, with a ``patience``, the weights of the most accurate pass."""

    def __init__(self, patience: int | None) -> None:
        self.rows: list[dict[str, float]] = []
        self.best: dict[str, Tensor] = {}
        self.early_stopping: EarlyStopping | None = None
        if patience is not None:
            self.early_stopping = _Patience("validation/accuracy", patience=patience, mode="max", strict=False)

    def _passes_since_best(self) -> int:
        return len(self.rows) - 1 - int(np.argmax([row.get("accuracy", -1) for row in self.rows]))

    def on_train_start(self, *_: Any) -> None:
        self.began = time.perf_counter() - (self.rows[-1]["seconds"] if self.rows else 0.0)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        logged = {"loss": "train/loss", "accuracy": "validation/accuracy", "kappa": "validation/kappa"}
        metrics = trainer.callback_metrics
        row = {name: float(metrics[key]) for name, key in logged.items() if key in metrics}
        self.rows.append(row | {"seconds": time.perf_counter() - self.began})
        module.log("train/seconds", self.rows[-1]["seconds"], sync_dist=True)
        if self.early_stopping and "accuracy" in row and self._passes_since_best() == 0:
            self.best = {name: value.detach().cpu().clone() for name, value in module.network.state_dict().items()}

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"history": self.rows, "best": self.best}

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self.rows, self.best = checkpoint["history"], checkpoint["best"]
        if self.early_stopping and self.best:  # the first release's checkpoints hold no state of Lightning's callback
            self.early_stopping.wait_count = self._passes_since_best()
            best = max(row.get("accuracy", -1) for row in self.rows)
            self.early_stopping.best_score = self.early_stopping.best_score.new_tensor(best)


class _Patience(EarlyStopping):
    """The recipe's early stopping, as a class of its own so that a user's EarlyStopping can watch the same score."""


class ProgressLine(Callback):
    """Shows a bar on a terminal, and plain lines in a log. It gives way to a progress bar that the user has added."""

    advance: Callable[[], None] | None = None

    def __init__(self, title: str) -> None:
        self.title, self.bar = title, ExitStack()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        total = trainer.estimated_stepping_batches * trainer.accumulate_grad_batches
        if trainer.is_global_zero and 0 < total < math.inf and not trainer.progress_bar_callback:
            done = trainer.global_step * trainer.accumulate_grad_batches
            self.advance = self.bar.enter_context(
                progress_bar(self.title, int(total), done, always=verbosity() is Verbosity.VERBOSE)
            )

    def on_train_batch_end(self, *_: Any) -> None:
        if self.advance:
            self.advance()

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.bar.close()


class EachStep(Callback):
    """Calls a function after every step."""

    def __init__(self, call: Callable[[], None]) -> None:
        self.call = call

    def on_train_batch_end(self, *_: Any) -> None:
        self.call()


def finished_checkpoint(folder: Path, phase: str) -> Path:
    """Name the file of a phase's final weights."""
    return folder / "checkpoints" / f"{phase}.ckpt"


def running_checkpoint(folder: Path, phase: str) -> Path:
    """Name the checkpoint from which an unfinished phase resumes."""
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
    """Writes Lightning's checkpoints whole or not at all."""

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
