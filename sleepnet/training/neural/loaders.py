"""Examples as Lightning wants them: loaders of whole batches, gathered and augmented on the training device."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor, nn

from sleepnet.training.neural.batches import Batch, Examples

Augment = Callable[[Tensor], Tensor]


class ExamplesDataModule(LightningDataModule):
    """Serves any `Examples`. In DDP, each process takes an equal part of every batch.

    A pass has ``steps`` batches; by default, enough to see the examples once. Its batches, augmentation and
    dropout depend on ``seed`` and the pass's number alone, so a resumed run ends as an unbroken one does.
    """

    def __init__(
        self,
        train: Examples,
        validation: Examples | None,
        batch_size: int,
        steps: int | None = None,
        seed: int = 0,
        augmentation: Augment | None = None,
    ) -> None:
        super().__init__()
        self.train_examples, self.validation_examples = train, validation
        self.batch_size, self.steps, self.seed, self.augmentation = batch_size, steps, seed, augmentation

    def train_dataloader(self) -> "_TrainingBatches":
        return _TrainingBatches(self)

    def val_dataloader(self) -> Any:
        return [] if self.validation_examples is None else _ValidationBatches(self, self.validation_examples)


class _Batches:
    def __init__(self, data: ExamplesDataModule) -> None:
        self.data, trainer = data, data.trainer
        self.device = trainer.strategy.root_device if trainer else torch.device("cpu")
        self.rank, self.processes = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)


class _TrainingBatches(_Batches):
    number = 0  # of the coming pass

    @property
    def sampler(self) -> "_TrainingBatches":
        """Where Lightning looks for `set_epoch`."""
        return self

    def set_epoch(self, number: int) -> None:
        self.number = number

    def __len__(self) -> int:
        return self.data.steps or math.ceil(self.data.train_examples.size / self.data.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        # This body first runs when a batch is asked for, which is after Lightning has set the pass's number.
        data, number = self.data, self.number
        self.number += 1
        torch.manual_seed(int(np.random.default_rng([data.seed, number, self.rank, 1]).integers(2**62)))
        size = math.ceil(data.batch_size / self.processes)
        drawn = data.train_examples.draw(len(self) * size * self.processes, np.random.default_rng([data.seed, number]))
        own = np.ascontiguousarray(drawn[self.rank :: self.processes])
        if isinstance(data.augmentation, nn.Module):
            data.augmentation.to(self.device)
        for batch in data.train_examples.batches(own, size, self.device):
            if data.augmentation is None:
                yield batch
            else:
                yield batch._replace(inputs=data.augmentation(batch.inputs.flatten(0, -3)).reshape(batch.inputs.shape))


class _ValidationBatches(_Batches):
    def __init__(self, data: ExamplesDataModule, examples: Examples) -> None:
        super().__init__(data)
        self.examples, own = examples, examples.each()[self.rank :: self.processes]
        # A process with no share of its own must still take a step, so it gets one example that does not count.
        self.counts = len(own) > 0
        self.own = np.ascontiguousarray(own) if self.counts else examples.each()[:1]

    def __len__(self) -> int:
        return math.ceil(len(self.own) / self.data.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        for batch in self.examples.batches(self.own, self.data.batch_size, self.device):
            yield batch if self.counts else batch._replace(weights=0 * batch.weights)
