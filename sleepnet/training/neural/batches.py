"""What each training step sees. A pass's draws depend on its number alone, so training can resume."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from numpy.typing import NDArray
from torch import Tensor, nn

from sleepnet.core.epochs import EPOCH_SAMPLES, Epochs, network_input, stretches
from sleepnet.data.night import mapped_array
from sleepnet.training.neural.devices import free_memory

# A cohort's epochs as one tensor, on the training device or streamed from the store.

_MEMORY_SHARE = 0.25  # of what is free: leaves room for the features, the network and parallel jobs
_BLOCK_EPOCHS = 1600


class SignalBank:
    """The epochs of several nights, numbered end to end, as the encoder takes them."""

    def __init__(self, nights: Sequence[Epochs], scaled: bool, resident: bool | None = None) -> None:
        self._signals: list[Any] = [night.signals for night in nights]
        self._scales = [night.scales for night in nights]
        self._starts = np.cumsum([0, *map(len, nights)])
        self._shape = (nights[0].signals.shape[1], EPOCH_SAMPLES)
        self._scaled, self._resident = scaled, resident
        self._tensor: Tensor | None = None

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getstate__(self) -> dict[str, Any]:
        """Another process maps the store for itself, and is sent no copy."""

        def portable(signals: Any) -> Any:
            path = getattr(signals, "filename", None)
            return Path(path) if path and mapped_array(Path(path)).shape == signals.shape else signals

        return vars(self) | {"_signals": [portable(signals) for signals in self._signals], "_tensor": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._signals = [mapped_array(one) if isinstance(one, Path) else one for one in self._signals]

    def release(self) -> None:
        """Give up the copy on the device. It is made again if it is needed."""
        self._tensor = None

    def _gather(self, rows: NDArray[np.int64], pinned: bool = False) -> Tensor:
        block = torch.empty((len(rows), *self._shape), pin_memory=pinned)
        nights = np.searchsorted(self._starts, rows, side="right") - 1
        for night in np.unique(nights):
            places = np.flatnonzero(nights == night)
            own = rows[places] - self._starts[night]
            block.numpy()[places] = network_input(self._signals[night][own], self._scales[night][own], self._scaled)
        return block

    def _on(self, device: torch.device) -> Tensor | None:
        if self._resident is None:
            self._resident = 4 * len(self) * self._shape[0] * self._shape[1] < _MEMORY_SHARE * free_memory(device)
        if self._resident and (self._tensor is None or self._tensor.device.type != device.type):
            self._tensor = torch.empty((len(self), *self._shape), device=device)
            for first in range(0, len(self), _BLOCK_EPOCHS):
                rows = np.arange(first, min(first + _BLOCK_EPOCHS, len(self)))
                self._tensor[first : first + len(rows)] = self._gather(rows)
        return self._tensor

    def batches(self, rows: NDArray[np.int64], size: int, device: torch.device) -> Iterator[Tensor]:
        """The chosen epochs, in order, in batches on the device."""
        if not len(rows):
            return
        if (tensor := self._on(device)) is not None:
            for batch in torch.from_numpy(rows).to(device).split(size):
                yield tensor.index_select(0, batch)
            return
        step = max(1, _BLOCK_EPOCHS // size) * size
        pinned = device.type == "cuda"
        with ThreadPoolExecutor(1) as reader:
            coming = reader.submit(self._gather, rows[:step], pinned)
            for first in range(step, len(rows) + step, step):
                block = coming.result()
                if first < len(rows):
                    coming = reader.submit(self._gather, rows[first : first + step], pinned)
                yield from block.to(device, non_blocking=True).split(size)


Rows = NDArray[np.int64]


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


def balancing_weights(candidates: NDArray[np.bool_], balance: float, most: float | None = None) -> NDArray[np.float64]:
    """How often each epoch counts: 1 for the commonest label, up to ``most`` for a rare one, and 0 if unscored.

    A ``balance`` of 0 keeps the natural mix and 1 evens it. Each partial label is a label of its own.
    """
    codes = candidates @ (1 << np.arange(candidates.shape[1]))
    counts = np.bincount(codes, minlength=2)
    return np.where(codes > 0, np.minimum((counts[1:].max() / counts[codes]) ** balance, most or np.inf), 0.0)


class Labels(NamedTuple):
    """What is known of each epoch of some nights, end to end. The fields are those of `Batch`."""

    candidates: NDArray[np.bool_]
    weights: NDArray[np.float64]
    recording_stages: NDArray[np.bool_]

    @classmethod
    def of(cls, nights: Sequence[NDArray[np.bool_]], balance: float, most: float | None = None) -> "Labels":
        """From each night's candidates, as (epochs, classes)."""
        candidates = np.concatenate(nights)
        stages = np.concatenate([np.broadcast_to(night.any(axis=0), night.shape) for night in nights])
        return cls(candidates, balancing_weights(candidates, balance, most), stages)

    def mixed(self, other: "Labels", share: float) -> "Labels":
        """With ``other`` after these, and holding this share of the weight. The total weight stays."""
        theirs = other.weights * (share * self.weights.sum() / other.weights.sum())
        own, other = self._replace(weights=(1 - share) * self.weights), other._replace(weights=theirs)
        return Labels(*(np.concatenate(pair) for pair in zip(own, other, strict=True)))


class Examples(ABC):
    """Labelled examples, numbered in some way of their own."""

    size: int  # how many make one pass

    @abstractmethod
    def draw(self, count: int, random: np.random.Generator) -> Rows:
        """Examples for training, shuffled."""

    @abstractmethod
    def each(self) -> Rows:
        """Every example once."""

    @abstractmethod
    def batches(self, examples: Rows, size: int, device: torch.device) -> Iterator[Batch]: ...


class SingleEpochs(Examples):
    """Epochs alone, each drawn in proportion to its weight, which oversamples the rare classes."""

    def __init__(self, bank: SignalBank, labels: Labels) -> None:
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

    def __init__(
        self,
        inputs: Tensor | SignalBank,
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
        self._inputs, self._labels, self._length, self._mirrored = inputs, labels, length, mirrored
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
        yield from map(Batch, self._gathered(rows, size, device), *parts)

    def _gathered(self, rows: Rows, size: int, device: torch.device) -> Iterator[Tensor]:
        if isinstance(self._inputs, SignalBank):
            for signals in self._inputs.batches(rows.T.flatten(), size * self._length, device):
                yield signals.unflatten(0, (-1, self._length)).transpose(0, 1)
            return
        if self._inputs.device.type == "cpu" and self._inputs.nbytes < 2**30:
            self._inputs = self._inputs.to(device)
        for some in torch.from_numpy(rows).to(self._inputs.device).split(size, dim=1):
            features = self._inputs.index_select(0, some.flatten()).unflatten(0, some.shape)
            yield features.to(device, non_blocking=True).float()


# Examples as Lightning wants them: loaders of whole batches, gathered and augmented on the training device.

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
