"""What each training step sees. A pass's draws depend on its number alone, so training can resume."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from numpy.typing import NDArray
from torch import Tensor, nn

from sleepnet.core.epochs import stretches
from sleepnet.hmm.chain import Floats
from sleepnet.training.neural.bank import Bank, Rows

Augment = Callable[[Tensor], Tensor]


class Batch(NamedTuple):
    """One step's tensors, on the training device. Below, ``...`` is (epochs,), or (time, batch) for sequences.

    Attributes
    ----------
    inputs : Tensor
        Signals of shape (..., channels, 3000), or an encoder's features of shape (..., width).
    candidates : Tensor of bool, (..., classes)
        The classes that each epoch may be: one for a full label, several for a partial one, none if unscored.
    weights : Tensor, (...)
        How much each epoch counts; 0 for padding and for unscored epochs.
    recording_stages : Tensor of bool, (..., classes)
        The classes that occur anywhere in the scoring of each epoch's recording.
    """

    inputs: Tensor
    candidates: Tensor
    weights: Tensor
    recording_stages: Tensor


def balancing_weights(
    candidates: NDArray[np.bool_], balance: float, most: float | None = None, weights: Floats | None = None
) -> Floats:
    """Weigh each epoch: 1 for the commonest label, up to ``most`` for a rare one, and 0 if unscored.

    A ``balance`` of 0 keeps the natural mix and 1 evens it. Each partial label is a label of its own. ``weights`` of
    the epochs apply first, scaled to a mean of 1.
    """
    codes = candidates @ (1 << np.arange(candidates.shape[1]))
    if not (scored := codes > 0).any():
        return np.zeros(len(codes))
    weights = np.ones(len(codes)) if weights is None else weights / weights[scored].mean()
    counts = np.bincount(codes, weights).clip(min=1e-9)
    return np.where(scored, weights * np.minimum((counts[1:].max() / counts[codes]) ** balance, most or np.inf), 0.0)


class Labels(NamedTuple):
    """What is known of each epoch of some nights, end to end. The fields are those of `Batch`."""

    candidates: NDArray[np.bool_]
    weights: NDArray[np.float64]
    recording_stages: NDArray[np.bool_]

    @classmethod
    def of(
        cls,
        nights: Sequence[NDArray[np.bool_]],
        balance: float,
        most: float | None = None,
        weights: Sequence[float] | None = None,
    ) -> "Labels":
        """Join each night's candidates, of shape (epochs, classes), and weigh them by `balancing_weights`.

        ``weights`` makes some nights count more than others.
        """
        candidates = np.concatenate(nights)
        stages = np.concatenate([np.broadcast_to(night.any(axis=0), night.shape) for night in nights])
        own = np.ones(len(candidates)) if weights is None else np.repeat(weights, list(map(len, nights)))
        return cls(candidates, balancing_weights(candidates, balance, most, own), stages)

    def mixed(self, other: "Labels", share: float) -> "Labels":
        """Append ``other``, and give it this share of the weight. The total weight stays."""
        theirs = other.weights * (share * self.weights.sum() / other.weights.sum())
        own, other = self._replace(weights=(1 - share) * self.weights), other._replace(weights=theirs)
        return Labels(*(np.concatenate(pair) for pair in zip(own, other, strict=True)))


class Examples(ABC):
    """Labelled examples, numbered in some way of their own."""

    size: int  # how many make one pass
    unit = "epochs"  # what they are, for messages

    @abstractmethod
    def draw(self, count: int, random: np.random.Generator) -> Rows:
        """Draw examples for training, shuffled."""

    @abstractmethod
    def each(self) -> Rows:
        """List every example once."""

    @abstractmethod
    def batches(self, examples: Rows, size: int, device: torch.device) -> Iterator[Batch]:
        """Yield the examples in order, in batches on the device. Only the first batch may wait for the device."""


class SingleEpochs(Examples):
    """Epochs alone, each drawn in proportion to its weight, which oversamples the rare classes."""

    def __init__(self, bank: Bank, labels: Labels) -> None:
        self._bank, self._labels = bank, labels
        self._cumulative = np.cumsum(labels.weights)
        self.size = round(self._cumulative[-1])

    def draw(self, count: int, random: np.random.Generator) -> Rows:
        # Evenly spaced marks give each epoch its due to within one, which independent draws would not.
        marks = (np.arange(count) + random.random()) * (self._cumulative[-1] / count)
        return random.permutation(np.searchsorted(self._cumulative, marks, side="right").clip(max=len(self._bank) - 1))

    def each(self) -> Rows:
        return np.flatnonzero(self._labels.candidates.any(axis=1))

    def batches(self, examples: Rows, size: int, device: torch.device) -> Iterator[Batch]:
        candidates, stages = (
            torch.from_numpy(values[examples]).to(device).split(size)
            for values in (self._labels.candidates, self._labels.recording_stages)
        )
        weights = torch.ones(len(examples), device=device).split(size)
        return map(Batch, self._bank.batches(examples, size, device), candidates, weights, stages)


class Sequences(Examples):
    """Runs of consecutive usable epochs of one night, as (first row, length), laid out as (time, batch, ...).

    ``inputs`` are an encoder's features or, for joint training, the signals. A short run is padded with
    itself, so that batch norm sees its usual mix: repeated, or ``mirrored`` for a head that sees later epochs.
    """

    unit = "sequences"

    def __init__(
        self,
        inputs: Tensor | Bank,
        usable: Sequence[NDArray[np.bool_]],
        labels: Labels,
        length: int,
        mirrored: bool = False,
    ) -> None:
        starts = np.cumsum([0, *map(len, usable)])
        self._spans = np.array(
            [
                (start + one.start, start + one.stop)
                for start, mask in zip(starts, usable, strict=False)
                for one in stretches(mask)
            ]
        ).reshape(-1, 2)
        self._bank = inputs if isinstance(inputs, Bank) else Bank([inputs.cpu().numpy()])
        self._labels, self._length, self._mirrored = labels, length, mirrored
        self._scored_before = np.concatenate([[0], np.cumsum(labels.candidates.any(axis=1))])
        self.size = len(self.each())

    def _cut(self, phase: int) -> Rows:
        """Tile each stretch, beginning ``phase`` epochs before it. A short stretch stays whole."""
        firsts, stops = self._spans.T
        origins = firsts - np.where(stops - firsts > self._length, phase, 0)
        counts = -((origins - stops) // self._length)
        owner = np.repeat(np.arange(len(counts)), counts)
        cuts = origins[owner] + self._length * (np.arange(counts.sum()) - (np.cumsum(counts) - counts)[owner])
        first, stop = np.maximum(cuts, firsts[owner]), np.minimum(cuts + self._length, stops[owner])
        return np.stack([first, stop - first], axis=1)[self._scored_before[stop] > self._scored_before[first]]

    def draw(self, count: int, random: np.random.Generator) -> Rows:
        rounds = range(math.ceil(count / self.size))
        drawn = np.concatenate([random.permutation(self._cut(int(random.integers(self._length)))) for _ in rounds])
        return np.resize(drawn, (count, 2))

    def each(self) -> Rows:
        return self._cut(0)

    def batches(self, examples: Rows, size: int, device: torch.device) -> Iterator[Batch]:
        if not len(examples):
            return
        first, length = examples.T
        steps = np.arange(self._length)[:, None]
        places = steps % (2 * length if self._mirrored else length)
        rows = first + np.minimum(places, 2 * length - 1 - places)
        weights = (self._labels.weights[rows] * (steps < length)).astype(np.float32)
        labels = (self._labels.candidates[rows], weights, self._labels.recording_stages[rows])
        parts = (torch.from_numpy(part).to(device).split(size, dim=1) for part in labels)
        runs = self._bank.batches(rows.T.flatten(), size * self._length, device)
        inputs = (run.unflatten(0, (-1, self._length)).transpose(0, 1).contiguous().float() for run in runs)
        yield from map(Batch, inputs, *parts)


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
        """This loader itself, since Lightning calls `set_epoch` on a loader's sampler."""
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
                epochs = batch.inputs.flatten(0, batch.weights.ndim - 1)
                yield batch._replace(inputs=data.augmentation(epochs).reshape(batch.inputs.shape))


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
