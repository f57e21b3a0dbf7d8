"""What a set of states has to do with stages, with patients, and with another set of states."""

from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

Whole = NDArray[np.integer[Any]]
USED_SHARE = 0.01  # of the epochs, for a state to count as used


def crossed(rows: Whole, columns: Whole, shape: tuple[int, int]) -> NDArray[np.int64]:
    """Count pairs, leaving out those with a -1."""
    both = (rows >= 0) & (columns >= 0)
    return np.bincount(rows[both] * shape[1] + columns[both], minlength=shape[0] * shape[1]).reshape(shape)


def states_used(path: Whole) -> int:
    return int((np.bincount(path) >= USED_SHARE * len(path)).sum())


def pairwise_rand(paths: Whole) -> dict[tuple[int, int], float]:
    """The adjusted Rand index of every two paths."""
    from sklearn.metrics import adjusted_rand_score

    return {(a, b): float(adjusted_rand_score(paths[a], paths[b])) for a, b in combinations(range(len(paths)), 2)}


def aligned(first: Whole, second: Whole, states: int) -> NDArray[np.int64]:
    """Cross two paths, with the second's states renumbered to fill the diagonal."""
    from scipy.optimize import linear_sum_assignment

    counts = crossed(first, second, (states, states))
    return counts[:, linear_sum_assignment(counts, maximize=True)[1]]


def explained_share(states: Whole, labels: Whole) -> float | None:
    """The share of the states' entropy that knowing the label removes, from 0 to 1; -1 is left out."""
    both = (states >= 0) & (labels >= 0)
    if len(np.unique(states[both])) < 2 or len(np.unique(labels[both])) < 2:
        return None
    joint = crossed(states, labels, (int(states.max()) + 1, int(labels.max()) + 1)) / both.sum()
    of_states, of_labels, of_both = (
        -float(np.sum(shares[shares > 0] * np.log(shares[shares > 0])))
        for shares in (joint.sum(axis=1), joint.sum(axis=0), joint)
    )
    return float(np.clip((of_states + of_labels - of_both) / of_states, 0, 1))


def best_mapping(counts: Whole) -> NDArray[np.int64]:
    """The class for each state that gives the highest macro-F1, from (states, classes) counts.

    A class's F1 depends only on the set of states that it gets, so adding one class at a time over
    all sets is exact, in 3^states steps a class where trying every mapping takes classes^states.
    A state without a scored epoch gets -1.
    """
    seen, present = np.flatnonzero(counts.sum(axis=1)), np.flatnonzero(counts.sum(axis=0))
    mapping = np.full(len(counts), -1)
    if not len(seen):
        return mapping
    members = (np.arange(2 ** len(seen))[:, None] >> np.arange(len(seen))) & 1
    hits = members @ counts[np.ix_(seen, present)]
    scores = 2 * hits / (hits.sum(axis=1, keepdims=True) + hits[-1])  # (sets of states, classes)
    earlier, added = np.zeros((2, 1), dtype=np.int64)
    for bit in 1 << np.arange(len(seen)):  # every two sets that share no state
        earlier, added = np.r_[earlier, earlier | bit, earlier], np.r_[added, added, added | bit]
    best = [scores[:, 0]]
    for column in range(1, len(present)):
        best.append(np.zeros(len(members)))
        np.maximum.at(best[-1], earlier | added, best[-2][earlier] + scores[added, column])
    left = len(members) - 1
    for column in range(len(present) - 1, 0, -1):
        options = added[(earlier | added) == left]
        chosen = options[(best[column - 1][left ^ options] + scores[options, column]).argmax()]
        mapping[seen[members[chosen] == 1]] = present[column]
        left ^= chosen
    mapping[seen[members[left] == 1]] = present[0]
    return mapping
