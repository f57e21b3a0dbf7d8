import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import mutual_info_score

from sleepnet.training.classical.learners import Estimator
from sleepnet.training.classical.selection import Examples, mrmr, mutual_information, search


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 4)), min_size=2, max_size=60))
def test_mutual_information_equals_scikit_learns(pairs):
    first, second = np.array(pairs).T
    assert mutual_information(first, second) == pytest.approx(mutual_info_score(first, second), abs=1e-9)


def test_mrmr_passes_over_a_copy():
    random = np.random.default_rng(0)
    strong, weak, noise = random.normal(size=(3, 2000))
    labels = (2 * strong + weak > 0).astype(int)
    assert mrmr(np.column_stack([noise, strong, strong**3, weak]), labels, 2) == [1, 3]


def test_the_search_keeps_subjects_apart():
    """Labels belong to subjects here, so one neighbour would be perfect if a subject lay on both sides."""
    random = np.random.default_rng(0)
    subjects = np.repeat(np.arange(12), 20)
    labels = subjects % 2
    columns = (subjects + random.normal(0, 0.01, 240)).astype(np.float32)[:, None]
    examples = Examples(columns, np.eye(2, dtype=bool)[labels], labels, subjects)
    trials = search(examples, Estimator("knn", (0,), 2, {"n_neighbors": 3}), {"n_neighbors": (1,)}, 1.0, "accuracy")
    assert len(trials) == 2
    assert trials[0][1] < 0.6
