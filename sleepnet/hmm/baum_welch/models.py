"""A stack of Gaussian HMMs with full covariances, and the sequences that they are fitted to.

A Gaussian's log density is linear in an epoch's moments (1, x and the products x_i x_j). So one
matrix product gives the densities of all states of all models, and one more gives their statistics.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.hmm.baum_welch.passes import Steps, backward, forward, viterbi
from sleepnet.hmm.chain import Floats

_BLOCK = 512  # epochs whose moments exist at a time
_BATCH_BYTES = 256 * 2**20  # for the two (epochs, states, models) arrays of a pass
_LEAST_LOG = -200.0  # keeps products clear of subnormal numbers, which are slow


class Observations:
    """Unbroken sequences of (epochs, dimensions). No transition is counted from one to the next."""

    def __init__(self, sequences: Sequence[NDArray[Any]]) -> None:
        self.lengths = [len(sequence) for sequence in sequences if len(sequence)]
        self.steps = Steps.of(self.lengths)
        self.points = np.concatenate(sequences, dtype=np.float64)
        self.centre = self.points.mean(axis=0)
        self.dimensions = self.points.shape[1]
        self._centred = np.ascontiguousarray((self.points - self.centre)[self.steps.order].T)

    def __len__(self) -> int:
        return len(self.points)

    def in_time_order(self, values: NDArray[Any]) -> NDArray[Any]:
        result = np.empty_like(values)
        result[self.steps.order] = values
        return result

    def moments(self) -> Iterator[tuple[slice, Floats]]:
        """Blocks of (moments, epochs) about the centre: the upper triangle of (1, x)(1, x)ᵀ, row by row."""
        size = self.dimensions
        scratch = np.ones(((size + 1) * (size + 2) // 2, _BLOCK))
        for first in range(0, len(self), _BLOCK):
            points = self._centred[:, first : first + _BLOCK]
            block = scratch[:, : points.shape[1]]
            block[1 : size + 1] = points
            row = size + 1
            for axis in range(size):
                np.multiply(block[1 + axis : size + 1], points[axis], out=block[row : row + size - axis])
                row += size - axis
            yield slice(first, first + _BLOCK), block


@dataclass(frozen=True, eq=False)
class Expectations:
    """What each model expects of the hidden states, given the observations."""

    log_likelihoods: Floats  # (models,)
    starts: Floats  # (models, states)
    transitions: Floats  # (models, states, states)
    moments: Floats  # (models, states, 1 + dimensions, 1 + dimensions): weighted sums of (1, x)(1, x)ᵀ


@dataclass(frozen=True, eq=False)
class GaussianHmms:
    """Models of one size. Start and transition probabilities must be above zero."""

    start: Floats  # (models, states)
    transitions: Floats  # (models, states, states)
    means: Floats  # (models, states, dimensions)
    covariances: Floats  # (models, states, dimensions, dimensions)

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, chosen: Any) -> GaussianHmms:
        """A copy of the models at a list of indices."""
        return GaussianHmms(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __setitem__(self, chosen: Any, models: GaussianHmms) -> None:
        for field in fields(self):
            getattr(self, field.name)[chosen] = getattr(models, field.name)

    @property
    def states(self) -> int:
        return int(self.start.shape[1])

    def renumbered(self, order: NDArray[np.intp]) -> GaussianHmms:
        transitions = self.transitions[:, order][:, :, order]
        return GaussianHmms(self.start[:, order], transitions, self.means[:, order], self.covariances[:, order])

    def batches(self, observations: Observations, among: NDArray[np.intp] | None = None) -> list[NDArray[np.intp]]:
        """Indices of as many models at a time as fit the memory budget."""
        among = np.arange(len(self)) if among is None else among
        size = max(1, _BATCH_BYTES // (16 * len(observations) * self.states))
        return np.array_split(among, -(-len(among) // size))

    def log_likelihoods(self, observations: Observations) -> Floats:
        totals = np.empty(len(self))
        for batch in self.batches(observations):
            models = self[batch]
            likelihoods, offsets = models._likelihoods(observations)
            totals[batch] = offsets + np.log(forward(observations.steps, *models._chain(), likelihoods)[1]).sum((0, 1))
        return totals

    def paths(self, observations: Observations) -> NDArray[np.intp]:
        """Viterbi paths, as (models, epochs)."""
        parts = [self[batch] for batch in self.batches(observations)]
        paths = [viterbi(observations.steps, *part._chain(), part._likelihoods(observations)[0]) for part in parts]
        return observations.in_time_order(np.hstack(paths)).T

    def posteriors(self, observations: Observations) -> Floats:
        """State probabilities, as (models, epochs, states)."""
        return observations.in_time_order(self._smoothed(observations)[0]).transpose(2, 0, 1)

    def expectations(self, observations: Observations) -> Expectations:
        posteriors, counts, log_likelihoods = self._smoothed(observations)
        weights = posteriors.reshape(len(observations), -1)
        sums = sum(block @ weights[span] for span, block in observations.moments())
        size = observations.dimensions + 1
        rows, columns = np.triu_indices(size)
        moments = np.empty((len(self), self.states, size, size))
        moments[..., rows, columns] = moments[..., columns, rows] = np.reshape(sums, (-1, self.states, len(self))).T
        starts = posteriors[: observations.steps.sequences].sum(axis=0).T
        return Expectations(log_likelihoods, starts, counts.transpose(2, 0, 1), moments)

    def sample(self, lengths: Sequence[int], rng: np.random.Generator) -> tuple[Floats, NDArray[np.intp]]:
        """Joined sequences drawn from the first model, and their states."""
        steps = Steps.of(lengths)
        draws, drawn = rng.random((sum(lengths), 1)), np.empty(sum(lengths), dtype=np.intp)
        edges = self.transitions[0].cumsum(axis=1)[:, :-1]
        drawn[: steps.sequences] = (draws[: steps.sequences] > self.start[0].cumsum()[:-1]).sum(axis=1)
        for before, now in steps.links:
            drawn[now] = (draws[now] > edges[drawn[before]]).sum(axis=1)
        path = drawn[np.argsort(steps.order)]
        points = rng.standard_normal((len(path), self.means.shape[2]))
        for state, lower in enumerate(np.linalg.cholesky(self.covariances[0])):
            points[path == state] = points[path == state] @ lower.T + self.means[0, state]
        return points, path

    def _chain(self) -> tuple[Floats, Floats]:
        return self.start.T, np.ascontiguousarray(self.transitions.transpose(1, 2, 0))

    def _smoothed(self, observations: Observations) -> tuple[Floats, Floats, Floats]:
        start, transitions = self._chain()
        likelihoods, offsets = self._likelihoods(observations)
        beliefs, scales = forward(observations.steps, start, transitions, likelihoods)
        counts = backward(observations.steps, transitions, likelihoods, beliefs, scales)
        return beliefs, counts, offsets + np.log(scales).sum(axis=(0, 1))

    def _likelihoods(self, observations: Observations) -> tuple[Floats, Floats]:
        """Densities scaled to a largest of one per epoch, and each model's total log scale."""
        size = observations.dimensions
        precisions, means = np.linalg.inv(self.covariances), self.means - observations.centre
        linear = (precisions @ means[..., None])[..., 0]
        constant = (linear * means).sum(axis=2) + np.linalg.slogdet(self.covariances)[1] + size * np.log(2 * np.pi)
        rows, columns = np.triu_indices(size)
        quadratic = precisions[..., rows, columns] * np.where(rows == columns, -0.5, -1.0)
        weights = np.concatenate([-0.5 * constant[..., None], linear, quadratic], axis=2).T
        weights = weights.reshape(len(weights), -1)

        likelihoods, offsets = np.empty((len(observations), self.states, len(self))), np.zeros(len(self))
        for span, block in observations.moments():
            logs = likelihoods[span]
            np.matmul(block.T, weights, out=logs.reshape(len(logs), -1))
            peaks = logs.max(axis=1, keepdims=True)
            offsets += peaks.sum(axis=(0, 1))
            logs -= peaks
            np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)
        return likelihoods, offsets
