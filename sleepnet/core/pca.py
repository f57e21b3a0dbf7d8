"""Principal component analysis, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ROUNDING = 1e-6  # of the first component's variance; duplicate features leave components this small


@dataclass(frozen=True, eq=False)
class PrincipalComponents:
    """A projection on the directions in which features vary most.

    Examples
    --------
    >>> points = np.array([[0.0, 0.0], [1.0, 10.0], [2.0, 20.0]])
    >>> PrincipalComponents.fitted(points, 2).explained  # the second feature repeats the first
    array([1.])
    """

    centre: NDArray[np.float64]  # (features,)
    projection: NDArray[np.float64]  # (features, components), with any standardisation folded in
    explained: NDArray[np.float64]  # (components,), shares of the variance

    @classmethod
    def fitted(cls, features: NDArray[Any], keep: float, *, standardise: bool = True) -> PrincipalComponents:
        """Fit on finite ``features`` of shape (epochs, features).

        Parameters
        ----------
        keep : int or float
            The most components to keep or, if under 1, the share of the variance that they must explain.
        standardise : bool
            Give every feature a variance of one first.
        """
        from sklearn.decomposition import PCA

        centre, spread = features.mean(axis=0, dtype=np.float64), np.ones(features.shape[1])
        if standardise:
            spread = features.std(axis=0, dtype=np.float64)
            # A network's unit that hardly ever fires would otherwise dwarf the rest when it does.
            spread = np.where(spread > 1e-6 * np.abs(centre) + 1e-12, spread, np.inf)
        points = ((features - centre) / spread).astype(np.float32 if standardise else np.float64)
        pca = PCA(keep, svd_solver="full") if keep < 1 else PCA(min(int(keep), *points.shape), random_state=0)
        pca.fit(points)
        real = pca.explained_variance_ > _ROUNDING * pca.explained_variance_[0]
        return cls(centre, (pca.components_[real] / spread).T, pca.explained_variance_ratio_[real].astype(np.float64))

    def transform(self, features: NDArray[Any]) -> NDArray[np.float64]:
        """The components of each epoch, as (epochs, components)."""
        return np.asarray((features - self.centre) @ self.projection)
