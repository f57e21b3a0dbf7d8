"""The best thresholds on one number, found exactly from a histogram of the scored epochs."""

import numpy as np
from numpy.typing import NDArray

from sleepnet.hmm.chain import Floats
from sleepnet.stagers.classifiers import Indices
from sleepnet.stagers.index import GRID, grid_points, kernel_densities


def histogram(index: Floats, candidates: NDArray[np.bool_], guide: Floats | None = None) -> Floats:
    """(grid, classes). A partial label is split between its classes as the full labels, and a ``guide``, suggest."""
    points, full = grid_points(index), candidates.sum(axis=1) == 1
    counts = np.zeros((len(GRID), candidates.shape[1]))
    np.add.at(counts, points[full], candidates[full])
    if not full.all():
        known = counts if guide is None else counts + guide * len(index)
        odds = (kernel_densities(known) + 1e-6 * known.sum(axis=0))[points[~full]] * candidates[~full]
        odds = np.where(odds.any(axis=1, keepdims=True), odds, candidates[~full])
        np.add.at(counts, points[~full], odds / odds.sum(axis=1, keepdims=True))
    return counts


def best_thresholds(counts: Floats, objective: str) -> Floats:
    """The exact best cuts of a histogram whose classes are in order."""
    filled = np.flatnonzero(counts.sum(axis=1))
    joint = counts[filled] / counts.sum()
    chance = joint.sum(axis=1, keepdims=True) * joint.sum(axis=0)
    rows, path = np.arange(len(filled)), _best_path(joint)
    # κ is a ratio of two sums over the bins, so Dinkelbach's method finds its maximum in a few such passes.
    reached = -np.inf
    while objective == "kappa" and (expected := chance[rows, path].sum()) < 1 - 1e-12:
        kappa = (joint[rows, path].sum() - expected) / (1 - expected)
        if kappa <= reached + 1e-12:
            break
        reached, path = kappa, _best_path(joint - (1 - kappa) * chance)
    values = GRID[filled]
    gaps = np.concatenate([[-np.inf], (values[:-1] + values[1:]) / 2, [np.inf]])
    return np.asarray(gaps[np.searchsorted(path, np.arange(1, counts.shape[1]))])


def _best_path(gains: Floats) -> Indices:
    """A class for each bin, never falling, with the largest sum of gains."""
    best = gains.copy()
    for row in range(1, len(best)):
        best[row] += np.maximum.accumulate(best[row - 1])
    path, highest = np.empty(len(best), dtype=np.int64), best.shape[1] - 1
    for row in range(len(best) - 1, -1, -1):
        highest = path[row] = int(best[row, : highest + 1].argmax())
    return path
