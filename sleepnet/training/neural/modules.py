"""The CNN and the LSTM as Lightning modules. A step never waits for the device."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn

from sleepnet.nn.network import EpochClassifier
from sleepnet.training.neural.augmentation import Augmentation
from sleepnet.training.neural.batches import Batch, Examples
from sleepnet.training.neural.recipe import Phase

_WARM_UP = 0.1


def partial_label_loss(logits: Tensor, candidates: Tensor, weights: Tensor) -> Tensor:
    """Minus the log of the probability on the classes that a label allows: cross-entropy, for a full label."""
    logits = logits.float()
    losses = logits.logsumexp(dim=-1) - logits.masked_fill(~candidates, -1e9).logsumexp(dim=-1)
    return torch.where(weights > 0, losses * weights, 0).sum() / weights.sum().clamp(min=1e-9)


def one_cycle(step: int, steps: int) -> float:
    """The share of the learning rate at a step: a linear rise, then half a cosine."""
    return min(1.0, (step + 1) / (_WARM_UP * steps)) * (1 + math.cos(math.pi * step / steps)) / 2


@dataclass
class _Pass:
    """Lightning's data loader: a length, and a fresh iterator for each pass."""

    steps: int
    begin: Callable[[], Iterator[Batch]]

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Batch]:
        yield from self.begin()


class StageModule(LightningModule):
    """Trains one classifier. In DDP, each process takes an equal part of every batch."""

    loss_sum: Tensor
    confusion: Tensor

    def __init__(
        self, network: nn.Module, phase: Phase, train: Examples, validation: Examples | None, classes: int, seed: int
    ) -> None:
        super().__init__()
        self.network, self.phase, self.seed, self.classes = network, phase, seed, classes
        self.examples, self.held_out = train, validation
        self.steps = phase.steps_per_pass(train.size)
        self.history: list[dict[str, float]] = []  # a row per pass
        self.best: dict[str, Tensor] = {}
        self._clock, self._has_share = 0.0, True

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    def loss(self, batch: Batch) -> Tensor:
        inputs, candidates, weights = batch
        return partial_label_loss(self(inputs), candidates, weights)

    def configure_optimizers(self) -> Any:
        fused = self.device.type in ("cpu", "cuda")
        optimiser = torch.optim.AdamW(
            self.parameters(), self.phase.learning_rate, weight_decay=self.phase.weight_decay, fused=fused
        )
        if not self.phase.one_cycle:
            return optimiser
        steps = self.steps * self.phase.passes
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: one_cycle(step, steps))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def train_dataloader(self) -> _Pass:
        def begin() -> Iterator[Batch]:
            rank, processes = self.global_rank, self.trainer.world_size
            size = math.ceil(self.phase.batch / processes)
            random = np.random.default_rng([self.seed, len(self.history)])
            drawn = self.examples.draw(self.steps * size * processes, random)
            return self.examples.batches(np.ascontiguousarray(drawn[rank::processes]), size, self.device)

        return _Pass(self.steps, begin)

    def val_dataloader(self) -> Any:
        if (held_out := self.held_out) is None:
            return []
        # A process with no share of its own repeats the first example; its counts are then dropped.
        own = held_out.each()[self.global_rank :: self.trainer.world_size]
        self._has_share = len(own) > 0
        own = np.ascontiguousarray(own) if self._has_share else held_out.each()[:1]
        size = self.phase.batch
        return _Pass(math.ceil(len(own) / size), lambda: held_out.batches(own, size, self.device))

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch  # it was gathered there

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(
            int(np.random.default_rng([self.seed, len(self.history), self.global_rank, 1]).integers(2**62))
        )
        self.loss_sum = torch.zeros((), device=self.device)
        self.confusion = torch.zeros(self.classes**2, device=self.device)
        self._clock = time.perf_counter()

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.loss(batch)
        self.loss_sum += loss.detach()
        return loss

    def validation_step(self, batch: Batch) -> None:
        inputs, candidates, weights = batch
        pairs = candidates.int().argmax(dim=-1) * self.classes + self(inputs).argmax(dim=-1)
        counted = (candidates.sum(dim=-1) == 1) & (weights > 0) & self._has_share
        self.confusion.index_add_(0, pairs.flatten(), counted.flatten().float())

    def finish_pass(self) -> bool:
        """Record the pass that just ended, and say whether training should stop."""
        loss = float(self.trainer.strategy.reduce(self.loss_sum, reduce_op="mean")) / self.steps
        if not math.isfinite(loss):
            raise FloatingPointError(
                f"The training loss became {loss} in pass {len(self.history) + 1}. "
                "Lower the recipe's learning_rate, or try trainer.precision=fp32, in a new run folder."
            )
        before = self.history[-1]["seconds"] if self.history else 0.0
        row = {"loss": loss, "seconds": before + time.perf_counter() - self._clock}
        confusion = self.trainer.strategy.reduce(self.confusion, reduce_op="sum").view(self.classes, -1).cpu().double()
        if total := float(confusion.sum()):
            row["accuracy"] = float(confusion.trace()) / total
            chance = float(confusion.sum(dim=0) @ confusion.sum(dim=1)) / total**2
            row["kappa"] = (row["accuracy"] - chance) / (1 - chance) if chance < 1 else 0.0
        self.history.append(row)
        if self.logger is not None:
            named = {f"{'train' if name in ('loss', 'seconds') else 'validation'}/{name}": row[name] for name in row}
            self.logger.log_metrics(named, step=self.global_step)
        if self.phase.patience is None or not total:
            return False
        since_best = len(self.history) - 1 - int(np.argmax([one["accuracy"] for one in self.history]))
        if since_best == 0:
            self.best = {name: value.detach().cpu().clone() for name, value in self.network.state_dict().items()}
        return since_best >= self.phase.patience

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"history": self.history, "best": self.best}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history, self.best = checkpoint["history"], checkpoint["best"]


class LstmModule(StageModule):
    """The LSTM, on features that the finished CNN gave once."""


class CnnModule(StageModule):
    network: EpochClassifier

    def __init__(self, *common: Any, augmentation: Augmentation, first_layer_l2: float) -> None:
        super().__init__(*common)
        self.augmentation, self.first_layer_l2 = augmentation, first_layer_l2

    def loss(self, batch: Batch) -> Tensor:
        signals, candidates, weights = batch
        loss = super().loss((self.augmentation(signals), candidates, weights))
        if self.first_layer_l2:
            first: Sequence[nn.Module] = self.network.encoder.first_convolutions()
            squares = sum(weight.square().sum() for layer in first for weight in layer.parameters())
            loss = loss + self.first_layer_l2 / 2 * squares
        return loss
