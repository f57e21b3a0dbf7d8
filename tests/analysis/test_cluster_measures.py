from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import f1_score, homogeneity_score

from sleepnet.analysis.clusters.clustering import aligned, best_mapping, crossed, explained_share, states_used


@given(st.integers(1, 4), st.integers(1, 3), st.integers(0, 999))
def test_the_mapping_is_as_good_as_the_best_of_all_mappings(states, classes, seed):
    rng = np.random.default_rng(seed)
    path, scored = rng.integers(states, size=12), rng.integers(classes, size=12)

    def score(mapping):
        mapped = np.array(mapping)[path]
        hits = [(scored == c, mapped == c) for c in np.unique(scored)]
        return np.mean([2 * (true & given).sum() / (true.sum() + given.sum()) for true, given in hits])

    mapping = best_mapping(crossed(path, scored, (states, classes)))
    ours = f1_score(scored, mapping[path], labels=np.unique(scored), average="macro", zero_division=0)
    assert ours == pytest.approx(max(map(score, product(range(classes), repeat=states))))


def test_the_mapping_is_no_majority_vote_and_leaves_unscored_states_open():
    assert best_mapping(np.array([[90, 0], [6, 4], [0, 0]])).tolist() == [0, 1, -1]
    assert best_mapping(np.zeros((2, 3), dtype=int)).tolist() == [-1, -1]


def test_the_explained_share_is_scikit_learns_homogeneity():
    rng = np.random.default_rng(0)
    subjects = rng.integers(6, size=500)
    path = (subjects // 2 + (rng.random(500) < 0.2)) % 3
    assert explained_share(path, subjects) == pytest.approx(homogeneity_score(path, subjects))
    assert explained_share(subjects // 2, subjects) == pytest.approx(1)
    assert explained_share(path, np.full(500, -1)) is None


def test_a_state_with_a_stray_epoch_is_not_used():
    assert states_used(np.repeat([0, 2, 3], [150, 49, 1])) == 2


def test_renamed_states_align_on_the_diagonal():
    path = np.array([0, 0, 0, 1, 1, 2])
    np.testing.assert_array_equal(aligned(path, (path + 1) % 3, 3), np.diag([3, 2, 1]))
