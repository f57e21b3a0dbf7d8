"""What each training step sees. A pass's draws depend on its number alone, so training can resume."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sleepnet.epochs import stretches
from sleepnet.training.neural.bank import SignalBank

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
