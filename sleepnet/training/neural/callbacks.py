"""The Lightning callbacks that every training phase has."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from torch import Tensor

from sleepnet.progress import progress_bar


class StopOnNan(Callback):
    """Looks once a pass, so that no step waits for the device."""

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
    """Under a name of its own, so that a user's EarlyStopping can watch the same score."""


class ProgressLine(Callback):
    """A bar on a terminal, and plain lines in a log. It gives way to a progress bar that the user has added."""

    advance: Callable[[], None] | None = None

    def __init__(self, title: str) -> None:
        self.title, self.bar = title, ExitStack()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        total = trainer.estimated_stepping_batches * trainer.accumulate_grad_batches
        if trainer.is_global_zero and 0 < total < math.inf and not trainer.progress_bar_callback:
            done = trainer.global_step * trainer.accumulate_grad_batches
            self.advance = self.bar.enter_context(progress_bar(self.title, int(total), done, always=True))

    def on_train_batch_end(self, *_: Any) -> None:
        if self.advance:
            self.advance()

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.bar.close()


class EachStep(Callback):
    def __init__(self, call: Callable[[], None]) -> None:
        self.call = call

    def on_train_batch_end(self, *_: Any) -> None:
        self.call()
