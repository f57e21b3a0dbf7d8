"""Baum-Welch for all restarts of a Gaussian HMM at once."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepnet.hmm.baum_welch.models import Expectations, GaussianHmms, Observations
from sleepnet.hmm.chain import Chain, Floats

PSEUDO_COUNT = 0.1  # on every start and transition, so that none is impossible in held-out data
VARIANCE_FLOOR = 1e-4  # in any direction, as a share of the observations' own variance
_START_EPOCHS = 2000


@dataclass(frozen=True, eq=False)
class Restarts:
    """Fitted models, and what went wrong on the way."""

    models: GaussianHmms
    iterations: NDArray[np.int64]  # (models,)
    converged: NDArray[np.bool_]  # (models,)
    collapsed: NDArray[np.bool_]  # (models, states): ended with too few epochs for a covariance
    singular: NDArray[np.bool_]  # (models, states): ended with a covariance held up by the floor


def random_starts(observations: Observations, states: int, restarts: int, rng: np.random.Generator) -> GaussianHmms:
    """Means from a few steps of k-means on a random sample, with the overall covariance for every state."""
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
    """One model whose states are the classes that occur in ``labels``, where -1 is no label."""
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
    """The M step. A collapsed state keeps its last covariance, so that it may win epochs back."""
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
