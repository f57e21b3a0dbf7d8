"""How far an epoch lies from one stage of the reference (Oerlemans 2024)."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.analysis.night_features import centre_and_spread
from sleepnet.epochs import stretches
from sleepnet.hmm.chain import Floats

TRIM = 0.002
RIDGE = 1e-4  # on the diagonal of the correlation matrix, so it is the same in any unit


@dataclass(frozen=True, eq=False)
class StageModel:
    """One Gaussian or a mixture, over features standardised within the stage."""

    centre: Floats  # (features,)
    spread: Floats
    means: Floats  # (Gaussians, features)
    whiteners: Floats  # (Gaussians, features, features)
    log_peaks: Floats  # (Gaussians,): the height of each weighted Gaussian, as a share of their sum

    @classmethod
    def fitted(
        cls,
        epochs: NDArray[np.floating],
        gaussians: int = 1,
        seed: int = 0,
        *,
        cohort_spread: Floats | None = None,
        trim: float = TRIM,
        ridge: float = RIDGE,
    ) -> StageModel:
        """Fit on (epochs, features). A feature that is constant in them takes ``cohort_spread`` as its scale."""
        epochs = epochs[~extreme_epochs(epochs, trim)]
        centre, spread = centre_and_spread(epochs)
        if cohort_spread is not None:
            spread = np.where(np.isfinite(spread), spread, cohort_spread)
        standard = (epochs - centre) / spread
        size = standard.shape[1]
        gaussians = min(gaussians, len(standard) // (2 * size))  # each needs epochs enough for a covariance
        if gaussians > 1:
            weights, means, covariances = _mixture(standard, gaussians, ridge, seed)
        else:
            weights, means = np.ones(1), np.zeros((1, size))
            covariances = (standard.T @ standard / len(standard) + ridge * np.eye(size))[None]
        lower = np.linalg.cholesky(covariances)
        peaks = np.log(weights) - np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        return cls(centre, spread, means, np.linalg.inv(lower).swapaxes(1, 2), peaks - np.logaddexp.reduce(peaks))

    def distances(self, epochs: NDArray[np.floating]) -> Floats:
        """√(-2 log density), measured from the peak: for one Gaussian, the Mahalanobis distance."""
        white = ((epochs - self.centre) / self.spread - self.means[:, None]) @ self.whiteners
        log_density = np.logaddexp.reduce(self.log_peaks[:, None] - 0.5 * np.square(white).sum(axis=2), axis=0)
        return np.asarray(np.sqrt(np.maximum(-2 * log_density, 0)))


def extreme_epochs(epochs: NDArray[np.floating], share: float) -> NDArray[np.bool_]:
    """The epochs that are among any feature's ``share`` farthest from its median. Ties stay in."""
    away = np.abs(epochs - np.median(epochs, axis=0))
    last_kept = len(epochs) - 1 - int(share * len(epochs))
    return np.asarray((away > np.partition(away, last_kept, axis=0)[last_kept]).any(axis=1))


def running_median(distances: Floats, width: int) -> Floats:
    """Centred, over an odd number of epochs. The window stops at a gap (NaN) and is shorter there."""
    if width == 1:
        return distances
    smooth = distances.copy()
    for span in stretches(np.isfinite(distances)):
        half = min(width // 2, span.stop - span.start)
        padded = np.pad(distances[span], half, constant_values=np.nan)
        smooth[span] = np.nanmedian(sliding_window_view(padded, 2 * half + 1), axis=1)
    return smooth


def _mixture(standard: Floats, gaussians: int, ridge: float, seed: int) -> tuple[Floats, Floats, Floats]:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the threshold is set on whatever fit results
        mixture = GaussianMixture(gaussians, reg_covar=ridge, tol=1e-2, random_state=seed % 2**32).fit(standard)
    return mixture.weights_, mixture.means_, mixture.covariances_
