"""What each training step sees. A pass's draws depend on its number alone, so training can resume."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sleepnet.epochs import stretches
from sleepnet.training.neural.bank import SignalBank

Batch = tuple[Tensor, Tensor, Tensor]  # inputs; the classes that each epoch may be; each epoch's weight
Rows = NDArray[np.int64]


def balancing_weights(candidates: NDArray[np.bool_], balance: float) -> NDArray[np.float64]:
    """How often each epoch counts: 1 for the commonest label, and 0 if unscored.

    A ``balance`` of 0 keeps the natural mix and 1 evens it. Each partial label is a label of its own.
    """
    codes = candidates @ (1 << np.arange(candidates.shape[1]))
    counts = np.bincount(codes, minlength=2)
    return np.where(codes > 0, (counts[1:].max() / counts[codes]) ** balance, 0.0)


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
    """Epochs alone, with rare classes oversampled."""

    def __init__(self, bank: SignalBank, candidates: NDArray[np.bool_], balance: float) -> None:
        self._bank, self._candidates = bank, candidates
        self._cumulative = np.cumsum(balancing_weights(candidates, balance))
        self.size = round(self._cumulative[-1])

    def draw(self, count: int, random: np.random.Generator) -> Rows:
        # Evenly spaced marks give each epoch its due to within one, which independent draws would not.
        marks = (np.arange(count) + random.random()) * (self._cumulative[-1] / count)
        return random.permutation(np.searchsorted(self._cumulative, marks, side="right").clip(max=len(self._bank) - 1))

    def each(self) -> Rows:
        return np.flatnonzero(self._candidates.any(axis=1))

    def batches(self, examples: Rows, size: int, device: torch.device) -> Iterator[Batch]:
        labels = torch.from_numpy(self._candidates[examples]).to(device)
        weights = torch.ones(len(examples), device=device)
        return zip(self._bank.batches(examples, size, device), labels.split(size), weights.split(size), strict=False)


class Sequences(Examples):
    """Runs of consecutive usable epochs of one night, as (first row, length); short ones are padded."""

    def __init__(
        self,
        features: Tensor,
        usable: Sequence[NDArray[np.bool_]],
        candidates: NDArray[np.bool_],
        length: int,
        balance: float,
    ) -> None:
        starts = np.cumsum([0, *map(len, usable)])
        self._spans = np.array(
            [
                (start + one.start, start + one.stop)
                for start, mask in zip(starts, usable, strict=False)
                for one in stretches(mask)
            ]
        ).reshape(-1, 2)
        self._features, self._length = features, length
        self._candidates = torch.from_numpy(candidates)
        self._weights = torch.from_numpy(balancing_weights(candidates, balance)).float()
        self._scored_before = np.concatenate([[0], np.cumsum(candidates.any(axis=1))])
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
        if self._features.device.type == "cpu" and self._features.nbytes < 2**30:
            self._features = self._features.to(device)
        first, length = torch.from_numpy(examples).T
        steps = torch.arange(self._length)[:, None]
        rows = first + steps % length  # padding repeats the run, so that batch norm sees its usual mix
        labels, weights = self._candidates[rows].to(device), (self._weights[rows] * (steps < length)).to(device)
        parts = (part.split(size, dim=1) for part in (rows.to(self._features.device), labels, weights))
        for some_rows, some_labels, some_weights in zip(*parts, strict=True):
            features = self._features.index_select(0, some_rows.flatten()).unflatten(0, some_rows.shape)
            yield features.to(device, non_blocking=True).float(), some_labels, some_weights
