"""Emissions for the supervised HMM: standardise, keep principal components, one Gaussian per stage."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.pca import PrincipalComponents

Floats = NDArray[np.float64]
_RIDGE = 1e-3  # share of each component's variance added to every covariance


@dataclass(frozen=True, eq=False)
class StageGaussians:
    centre: Floats  # (features,)
    projection: Floats  # (features, components), with the standardisation folded in
    means: Floats  # (classes, components)
    whiteners: Floats  # (classes, components, components)
    log_norms: Floats  # (classes,); very low for a class that was never seen

    @classmethod
    def fitted(cls, features: NDArray[Any], labels: NDArray[np.int64], classes: int, components: int) -> StageGaussians:
        """Fit on finite features; epochs labelled -1 shape the components only."""
        pca = PrincipalComponents.fitted(features, components)
        points = pca.transform(features)
        size = points.shape[1]
        means, whiteners = np.zeros((classes, size)), np.tile(np.eye(size), (classes, 1, 1))
        log_norms = np.full(classes, -1e30)
        overall = np.diag(points.var(axis=0))
        for label in np.unique(labels[labels >= 0]):
            own = points[labels == label]
            means[label] = own.mean(axis=0)
            deviations = own - means[label]
            # One pseudo-epoch of the overall spread keeps a rare stage's covariance invertible.
            covariance = (deviations.T @ deviations + overall) / (len(own) + 1) + _RIDGE * overall
            lower = np.linalg.cholesky(covariance)
            whiteners[label] = np.linalg.inv(lower).T
            log_norms[label] = -np.log(np.diag(lower)).sum() - size / 2 * np.log(2 * np.pi)
        return cls(pca.centre, pca.projection, means, whiteners, log_norms)

    def components(self, features: NDArray[Any]) -> Floats:
        return np.asarray((features - self.centre) @ self.projection)

    def distances(self, components: Floats) -> Floats:
        """Measure the Mahalanobis distance to each stage, as (epochs, classes); infinite for an unseen stage."""
        white = (components[None] - self.means[:, None]) @ self.whiteners
        return np.where(self.log_norms > -1e29, np.linalg.norm(white, axis=2).T, np.inf)

    def likelihoods(self, distances: Floats) -> Floats:
        """Turn `distances` into densities, scaled to sum to one per epoch."""
        log_density = self.log_norms - 0.5 * distances**2
        density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
        return np.asarray(density / density.sum(axis=1, keepdims=True))
