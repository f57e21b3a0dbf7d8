import antropy
import numpy as np
import pytest

from sleepnet.analysis.aeeg.cycling import abrupt_changes, approximate_entropy, cycling_features, rule_verdict


def margin(*levels):
    """20 min at each level."""
    return np.repeat(levels, 120) + np.random.default_rng(0).normal(0, 0.3, 120 * len(levels))


@pytest.mark.parametrize(
    ("levels", "changes", "cycles", "verdict"),
    [
        ((12, 12, 12), 0, 0, "none"),
        ((12, 10.5, 12), 0, 0, "none"),
        ((7, 12, 7), 2, 0, "none"),
        ((20, 12, 7, 12), 3, 1, "immature"),
        ((12, 7, 12, 7, 12, 7, 12, 7), 7, 3, "present"),
        ((12, np.nan, 7, 12), 1, 0, "none"),
    ],
)
def test_changes_and_cycles_are_counted(levels, changes, cycles, verdict):
    lower = margin(*levels)
    features = cycling_features(lower, abrupt_changes(lower))
    assert (features.changes, features.cycles, rule_verdict(features)) == (changes, cycles, verdict)
    assert np.isfinite(features).all()


def test_a_change_is_placed_where_it_happens():
    assert abrupt_changes(margin(12, 7, 12)) == [(1200, False), (2400, True)]


def test_approximate_entropy_agrees_with_antropy():
    lower = margin(12, 11, 12, 10)
    assert approximate_entropy(lower) == pytest.approx(antropy.app_entropy(lower, order=2))
    assert approximate_entropy(np.full(100, 8.0)) == 0
