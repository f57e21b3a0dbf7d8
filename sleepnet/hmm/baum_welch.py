"""Baum-Welch for all restarts of a Gaussian HMM at once.

Many models are fitted at once. Arrays are (epochs, states, models), with the epochs in the order of `Steps`, so Python
loops only over the longest sequence. A Gaussian's log density is linear in an epoch's moments (1, x and the products
x_i x_j): one matrix product gives the densities of all states of all models, and one more gives their statistics.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.hmm.chain import Chain, Floats

_BLOCK = 512  # epochs whose moments exist at a time
_BATCH_BYTES = 256 * 2**20  # for the two (epochs, states, models) arrays of a pass
_LEAST_LOG = -200.0  # keeps products clear of subnormal numbers, which are slow
PSEUDO_COUNT = 0.1  # on every start and transition, so that none is impossible in held-out data
VARIANCE_FLOOR = 1e-4  # in any direction, as a share of the observations' own variance
_START_EPOCHS = 2000


@dataclass(frozen=True, eq=False)
class Steps:
    """Epochs ordered by their place in their sequence, and within a place by longest sequence first."""

    order: NDArray[np.intp]  # where each epoch stands in the joined sequences
    sequences: int
    links: list[tuple[slice, slice]]  # for each step: the epochs that go on, and those that follow them

    @classmethod
    def of(cls, lengths: Sequence[int]) -> Steps:
        sizes = np.asarray(lengths)
        place = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        widths = np.bincount(place)
        edges = [0, *np.cumsum(widths).tolist()]
        links = [
            (slice(before, before + stop - first), slice(first, stop))
            for before, first, stop in zip(edges, edges[1:], edges[2:], strict=False)
        ]
        return cls(np.lexsort((-np.repeat(sizes, sizes), place)), edges[1], links)


def forward(steps: Steps, start: Floats, transitions: Floats, likelihoods: Floats) -> tuple[Floats, Floats]:
    """Compute state probabilities given the past, and each epoch's likelihood as (epochs, 1, models).

    ``start`` is (states, models) and ``transitions`` is (from, to, models).
    """
    beliefs = np.empty_like(likelihoods)
    scales = np.empty((len(likelihoods), 1, likelihoods.shape[2]))

    def weigh(now: slice) -> None:
        belief = beliefs[now]
        belief *= likelihoods[now]
        belief /= np.add.reduce(belief, axis=1, keepdims=True, out=scales[now])

    beliefs[: steps.sequences] = start
    weigh(slice(steps.sequences))
    for before, now in steps.links:
        np.einsum("nir,ijr->njr", beliefs[before], transitions, out=beliefs[now])
        weigh(now)
    return beliefs, scales


def backward(steps: Steps, transitions: Floats, likelihoods: Floats, beliefs: Floats, scales: Floats) -> Floats:
    """Turn `forward`'s beliefs into posteriors, in place, and return the expected transition counts.

    ``likelihoods`` is used up as scratch space.
    """
    likelihoods /= scales
    counts = np.zeros_like(transitions)
    for before, now in reversed(steps.links):
        ahead, belief = likelihoods[now], beliefs[before]
        counts += np.einsum("nir,njr->ijr", belief, ahead)
        future = np.einsum("ijr,njr->nir", transitions, ahead)
        belief *= future
        likelihoods[before] *= future
    return counts * transitions


def viterbi(steps: Steps, start: Floats, transitions: Floats, likelihoods: Floats) -> NDArray[np.intp]:
    """Find each model's most likely path, as (epochs, models)."""
    best, moves = np.log(likelihoods), np.log(transitions)
    best[: steps.sequences] += np.log(start)
    for before, now in steps.links:
        best[now] += (best[before, :, None] + moves).max(axis=1)
    paths = best.argmax(axis=1)  # right for each sequence's last epoch; the others are traced back
    models = np.arange(best.shape[2])
    for before, now in reversed(steps.links):
        paths[before] = (best[before] + moves[:, paths[now], models].swapaxes(0, 1)).argmax(axis=1)
    return paths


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
        """Yield blocks of (moments, epochs) about the centre: the upper triangle of (1, x)(1, x)ᵀ, row by row."""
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
        """Yield the indices of as many models at a time as fit the memory budget."""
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
        """Draw sequences from the first model, and return them joined, with their states."""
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
        """Compute densities scaled to a largest of one per epoch, and each model's total log scale."""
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


@dataclass(frozen=True, eq=False)
class Restarts:
    """Fitted models, and what went wrong on the way."""

    models: GaussianHmms
    iterations: NDArray[np.int64]  # (models,)
    converged: NDArray[np.bool_]  # (models,)
    collapsed: NDArray[np.bool_]  # (models, states): ended with too few epochs for a covariance
    singular: NDArray[np.bool_]  # (models, states): ended with a covariance held up by the floor


def random_starts(observations: Observations, states: int, restarts: int, rng: np.random.Generator) -> GaussianHmms:
    """Draw starting models: means from a few steps of k-means, and the overall covariance for every state."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    # Unclipped, k-means would spend most of its centres on single artefacts.
    points = np.clip(observations.points, *np.percentile(observations.points, [1, 99], axis=0))
    means = np.empty((restarts, states, observations.dimensions))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct epochs than states
        for restart in range(restarts):
            sample = points[rng.integers(len(points), size=_START_EPOCHS)]
            search = KMeans(states, n_init=1, max_iter=3, random_state=rng.integers(2**31))
            means[restart] = search.fit(sample).cluster_centers_
    transitions = np.tile(0.5 * np.eye(states) + 0.5 / states, (restarts, 1, 1))
    covariances = np.tile(_overall_covariance(observations), (restarts, states, 1, 1))
    return GaussianHmms(np.full((restarts, states), 1 / states), transitions, means, covariances)


def baum_welch(
    observations: Observations, starts: GaussianHmms, iterations: int = 100, tolerance: float = 1e-3
) -> Restarts:
    """Fit every start. One stops when its log-likelihood per epoch moves by less than ``tolerance``."""
    running = np.arange(len(starts))
    models, previous = starts[running], np.full(len(starts), -np.inf)
    done, converged = np.zeros(len(starts), dtype=np.int64), np.zeros(len(starts), dtype=bool)
    collapsed, singular = np.zeros((2, *starts.start.shape), dtype=bool)
    spread = _spread(observations)
    for _ in range(iterations):
        for batch in models.batches(observations, running):
            current = models[batch]
            expected = current.expectations(observations)
            models[batch], collapsed[batch], singular[batch] = _maximised(current, expected, observations, spread)
            converged[batch] = np.abs(expected.log_likelihoods - previous[batch]) < tolerance * len(observations)
            previous[batch] = expected.log_likelihoods
        done[running] += 1
        running = np.flatnonzero(~converged)
        if not len(running):
            break
    return Restarts(models, done, converged, collapsed, singular)


def supervised(observations: Observations, labels: NDArray[np.int64]) -> GaussianHmms:
    """Fit one model whose states are the classes that occur in ``labels``, where -1 is no label."""
    classes = np.unique(labels[labels >= 0])
    labels = np.where(labels >= 0, np.searchsorted(classes, labels), -1)
    chain = Chain.counted(np.split(labels, np.cumsum(observations.lengths)[:-1]), len(classes))
    members = [observations.points[labels == state] for state in range(len(classes))]
    overall = _overall_covariance(observations)
    covariances = np.array([_covariance(own) if len(own) > observations.dimensions else overall for own in members])
    means = np.array([own.mean(axis=0) for own in members])
    covariances = _floored(covariances, _spread(observations))[0]
    return GaussianHmms(chain.start[None], chain.transitions[None], means[None], covariances[None])


def _maximised(
    models: GaussianHmms, expected: Expectations, observations: Observations, spread: Floats
) -> tuple[GaussianHmms, NDArray[np.bool_], NDArray[np.bool_]]:
    """Do the M step. A collapsed state keeps its last covariance, so that it may win epochs back."""
    epochs = expected.moments[..., 0, 0]
    empty, collapsed = epochs < 1e-6, epochs < observations.dimensions + 1
    moments = expected.moments / np.where(empty, 1, epochs)[..., None, None]
    means = moments[..., 0, 1:]
    covariances = moments[..., 1:, 1:] - means[..., :, None] * means[..., None, :]
    covariances[collapsed] = models.covariances[collapsed]
    covariances, singular = _floored(covariances, spread)
    start, transitions = expected.starts + PSEUDO_COUNT, expected.transitions + PSEUDO_COUNT
    better = GaussianHmms(
        start / start.sum(axis=1, keepdims=True),
        transitions / transitions.sum(axis=2, keepdims=True),
        np.where(empty[..., None], models.means, means + observations.centre),
        covariances,
    )
    return better, collapsed, singular & ~collapsed


def _floored(covariances: Floats, spread: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Raise eigenvalues to the floor. Unlike a ridge, this leaves a sound covariance exactly as it is."""
    scale = np.outer(spread, spread)
    scaled = covariances / scale
    singular = np.linalg.eigvalsh(scaled)[..., 0] < VARIANCE_FLOOR
    values, vectors = np.linalg.eigh(scaled[singular])
    scaled[singular] = (vectors * np.maximum(values, VARIANCE_FLOOR)[:, None]) @ vectors.swapaxes(1, 2)
    return scaled * scale, singular


def _spread(observations: Observations) -> Floats:
    spread = observations.points.std(axis=0)
    return np.where(spread > 1e-12 * np.abs(observations.centre), spread, 1.0)


def _covariance(points: Floats) -> Floats:
    return np.atleast_2d(np.cov(points, rowvar=False, bias=True))


def _overall_covariance(observations: Observations) -> Floats:
    return np.asarray(_floored(_covariance(observations.points)[None], _spread(observations))[0][0])
