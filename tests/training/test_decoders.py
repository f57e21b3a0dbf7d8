from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn.metrics import balanced_accuracy_score, roc_curve

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.training.decoders import RULES, fit_decoder, search_weights, youden_threshold
from tests.training.feature_nights import FIVE, make_night

MOSTLY_N2 = ("W", "N1", "N2", "N2", "N2", "N2", "N2", "N2", "N3", "REM")


def calibrated(labels, shares, seed):
    """The exact posterior of a noisy look at the label."""
    looks = 1.5 * np.eye(len(shares))[labels] + np.random.default_rng(seed).normal(size=(len(labels), len(shares)))
    return softmax(1.5 * looks + np.log(shares), axis=1)


def probabilities(night, seed):
    return calibrated(night.labels(FIVE), [0.1, 0.1, 0.6, 0.1, 0.1], seed)


def balanced_accuracy(variant):
    night = make_night(9, MOSTLY_N2, rounds=20)
    usable = night.epochs.usable
    return balanced_accuracy_score(
        night.labels(FIVE)[usable], variant.decode(probabilities(night, 9), usable)[0][usable]
    )


@given(st.integers(0, 1000))
def test_youden_threshold_reaches_the_roc_curves_best(seed):
    positive = np.arange(60) < 20
    scores = np.random.default_rng(seed).normal(positive * 1.5).round(1)
    false, true, _ = roc_curve(positive, scores)
    above = scores > youden_threshold(scores, positive)
    assert above[positive].mean() - above[~positive].mean() == pytest.approx((true - false).max())


def test_weights_match_a_full_grid():
    labels = np.random.default_rng(0).choice(3, 3000, p=[0.8, 0.15, 0.05])
    found = calibrated(labels, [0.8, 0.15, 0.05], 0)

    def score(weights):
        right = (found * weights).argmax(axis=1) == labels
        return np.mean(np.bincount(labels, right) / np.bincount(labels))

    best = max(score([0.1, *pair]) for pair in product(np.geomspace(0.01, 10, 25), repeat=2))
    assert score(search_weights(found, labels, np.ones(3), np.arange(3))) > best - 0.003


@pytest.mark.parametrize("rule", RULES[1:])
def test_every_rule_beats_the_likeliest_class(rule):
    train, validation = [make_night(0, MOSTLY_N2)], [make_night(seed, MOSTLY_N2) for seed in (1, 2)]
    given = [probabilities(night, seed) for seed, night in enumerate(validation)]
    plain, tuned = (fit_decoder(name, "p", given, validation, train, FIVE) for name in ("argmax", rule))
    assert balanced_accuracy(tuned) > balanced_accuracy(plain) + 0.05


@pytest.mark.parametrize("validation", [[], [make_night(1, ("W", "N3"))]])
@pytest.mark.parametrize("rule", ["youden", "weights"])
def test_poor_validation_falls_back_on_the_training_shares(rule, validation):
    train, given = [make_night(0, MOSTLY_N2)], [probabilities(night, 1) for night in validation]
    with pytest.warns(SleepnetWarning, match="lack N1, N2, REM" if validation else "No subject"):
        variant = fit_decoder(rule, "p", given, validation, train, FIVE)
    assert balanced_accuracy(variant) > balanced_accuracy(fit_decoder("argmax", "p", [], [], train, FIVE)) + 0.05
    assert balanced_accuracy(fit_decoder("hmm", "p", given, validation, train, FIVE)) > 0.8


@pytest.mark.parametrize("rule", RULES[1:])
def test_a_class_absent_from_training_is_never_chosen(rule):
    night = make_night(0, ("W", "N3"))
    given = probabilities(night, 0)
    variant = fit_decoder(rule, "p", [given], [night], [night], FIVE)
    assert set(variant.decode(given, night.epochs.usable)[0]) == {-1, 0, 3}


def test_an_unknown_rule_lists_the_known():
    with pytest.raises(InputError, match="youden"):
        fit_decoder("vote", "p", [], [], [], FIVE)
