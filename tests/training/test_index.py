import json
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn.metrics import accuracy_score, cohen_kappa_score

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.stagers.index import GRID, index_curve
from sleepnet.training.classical.index import Index, best_thresholds
from sleepnet.training.method import FinetuneSettings
from tests.support import finetune_fitted
from tests.training.feature_nights import FIVE, in_pieces, make_fold, make_night, recalls, reloaded, scattered, staged

SLOWED = np.array([2.0, 0, 0, 0, 0, 0, 0, 0])  # more delta, as under sedation
QUIET = {"noise": 0.1}


@pytest.fixture(scope="module")
def fitted():
    return Index(smoothing=1).fit(make_fold())


def test_ratios_and_smoothing_by_hand():
    epochs = make_night(0).epochs
    delta, theta, gamma = epochs.features[:, :3].T.astype(float)
    plain = np.log10(gamma / delta)
    np.testing.assert_allclose(index_curve(epochs, "gamma_theta_delta", 1, {}), np.log10(gamma / (theta + delta)))
    np.testing.assert_allclose(index_curve(epochs, "gamma_theta", 1, {}), np.log10(gamma / theta))
    smooth = index_curve(epochs, "gamma_delta", 3, {})
    expected = [plain[0], sorted(plain[8:11])[1], plain[17], plain[17:19].mean()]
    np.testing.assert_allclose(smooth[[0, 10, 17, 18]], expected)


def test_one_movement_does_not_read_as_deep_sleep():
    night = make_night(20, ("W",), **QUIET)
    night.epochs.features[30, 0] *= 1e6
    assert set(staged(Index().fit(make_fold()), night)[20:]) == {0}


def test_a_filter_that_removes_gamma_is_refused():
    with pytest.raises(InputError, match=r"dataset\.band ends at 30 Hz"):
        Index().inputs(Inputs.of(band=(0.5, 30)))


def test_age_is_not_asked_for_where_no_group_has_thresholds():
    with pytest.warns(SleepnetWarning, match="No age group has 2"):
        fitted = Index(thresholds="age_group").fit(make_fold([make_night(0, age_days=9), make_night(1, age_days=900)]))
    assert recalls(fitted, make_night(20))["N3"] > 0.8


@given(st.integers(0, 1000), st.sampled_from(["accuracy", "kappa"]))
def test_thresholds_are_as_good_as_trying_all(seed, objective):
    random = np.random.default_rng(seed)
    labels = random.choice(3, 40, p=[0.6, 0.3, 0.1])
    labels[:3] = 0, 1, 2
    points = 900 + np.clip(labels + random.integers(-2, 3, 40), 0, 3)
    counts = np.zeros((len(GRID), 3))
    np.add.at(counts, (points, labels), 1)

    def score(cuts):
        chosen = np.searchsorted(cuts, GRID[points])
        agreed, chance = np.mean(chosen == labels), np.mean(chosen[:, None] == labels)
        return agreed if objective == "accuracy" else (agreed - chance) / (1 - chance)

    best = max(map(score, combinations_with_replacement(GRID[900:905] - 0.005, 2)))
    assert score(best_thresholds(counts, objective)) == pytest.approx(best)


def test_each_objective_wins_by_its_own_measure():
    night = make_night(0, ("W", "REM", "REM", "REM", "REM", "REM"), rounds=10, noise=2.0)
    labels, usable = night.labels(FIVE), night.epochs.usable
    by_accuracy, by_kappa = (
        staged(Index(smoothing=1, objective=objective).fit(make_fold([night], [])), night)[usable]
        for objective in ("accuracy", "kappa")
    )
    assert accuracy_score(labels[usable], by_accuracy) > accuracy_score(labels[usable], by_kappa)
    assert cohen_kappa_score(labels[usable], by_kappa) > cohen_kappa_score(labels[usable], by_accuracy)


def test_probabilities_are_kernel_density_times_prior(fitted):
    train = make_fold().train
    index = np.concatenate([index_curve(night.epochs, "gamma_delta", 1, {})[night.epochs.usable] for night in train])
    labels = np.concatenate([night.labels(FIVE)[night.epochs.usable] for night in train])
    evidence = fitted.stager.evidence(make_night(20, **QUIET).epochs[20:], {})
    width = 0.1 * np.ptp(np.percentile(index, [5, 95]))
    expected = norm.pdf(evidence["index"][:, None], index, width) @ np.eye(5)[labels]
    np.testing.assert_allclose(evidence["density"], expected / expected.sum(axis=1, keepdims=True), atol=0.01)


def test_the_thresholds_choose_the_stage(fitted):
    night = make_night(20, noise=1.0)
    scale, index = fitted.stager.scale(None), fitted.stager.evidence(night.epochs, {})["index"]
    assert [FIVE.classes[label] for label in scale.order] == ["N3", "N2", "N1", "REM", "W"]
    assert np.array_equal(staged(fitted, night)[20:], scale.classes(index[20:]))
    json.dumps(fitted.notes, allow_nan=False)


def test_evidence_survives_saving_and_any_cutting():
    stager, epochs = Index(smoothing=5).fit(make_fold()).stager, make_night(20).epochs
    whole = stager.evidence(epochs, {})
    for other in (reloaded(stager).evidence(epochs, {}), in_pieces(stager, epochs)):
        for name, values in whole.items():
            np.testing.assert_array_equal(other[name], values)


def test_an_index_out_of_range_or_undefined_is_novel(fitted):
    epochs = make_night(20, **QUIET).epochs[20:]
    epochs.features[:3, 2] = 0, 1e9, 1e-9
    evidence = fitted.stager.evidence(epochs, {})
    assert np.flatnonzero(evidence["novelty"] > 1).tolist() == [0, 1, 2]
    assert evidence["thresholds"][1:3].argmax(axis=1).tolist() == [0, 3]
    np.testing.assert_allclose(evidence["thresholds"].sum(axis=1), 1)


def test_a_patients_thresholds_keep_unseen_stages(fitted):
    method, later = Index(smoothing=1), make_night(22, shift=SLOWED, **QUIET)
    saved = replace(fitted, stager=reloaded(fitted.stager))
    adapted = finetune_fitted(
        method, saved, make_night(21, ("W", "N2"), shift=SLOWED, **QUIET), FIVE, FinetuneSettings()
    )
    assert min(recalls(fitted, later).values()) < 0.2
    assert min(recalls(replace(adapted, stager=reloaded(adapted.stager)), later).values()) > 0.9
    with pytest.raises(InputError, match="no fine-tuning method"):
        finetune_fitted(method, fitted, later, FIVE, FinetuneSettings("thesis"))


def test_scattered_epochs_move_the_thresholds_only_where_that_helps(fitted):
    method, later = Index(smoothing=1), make_night(22, shift=SLOWED, **QUIET)
    slowed = finetune_fitted(
        method, fitted, scattered(make_night(21, shift=SLOWED, **QUIET), 9), FIVE, FinetuneSettings()
    )
    assert min(recalls(slowed, later).values()) > 0.9
    usual = finetune_fitted(method, fitted, scattered(make_night(21, **QUIET), 9), FIVE, FinetuneSettings())
    np.testing.assert_array_equal(usual.stager.scale(None).thresholds, fitted.stager.scale(None).thresholds)


def test_age_groups_have_their_own_thresholds():
    def child(seed, age_days):
        return make_night(seed, age_days=age_days, shift=SLOWED * (age_days < 60), **QUIET)

    method = Index(smoothing=1, thresholds="age_group")
    fitted = method.fit(make_fold([child(seed, age) for seed, age in enumerate([10, 20, 2000, 2100, 6000])], []))
    fitted = replace(fitted, stager=reloaded(fitted.stager))
    assert min(*recalls(fitted, child(8, 30)).values(), *recalls(fitted, child(9, 2200)).values()) > 0.9
    with pytest.warns(SleepnetWarning, match="13-18 years"):
        staged(fitted, child(7, 6000))
    with pytest.raises(InputError, match="--age-years"):
        staged(fitted, make_night(7))
    with pytest.raises(InputError, match="night7"):
        method.check([make_night(7)])


def test_partial_labels_and_absent_classes():
    train = [make_night(0, ("W", "N2", "N3"), rename={"N2": "NREM", "N3": "NREM"}), make_night(1, ("W", "N3"))]
    found = recalls(Index(smoothing=1).fit(make_fold(train, [])), make_night(20, **QUIET))
    assert (found["W"], found["N3"], found["REM"]) == (1, 1, 0)
    alone = Index(objective="kappa").fit(make_fold([make_night(0, ("W",))], []))
    assert set(staged(alone, make_night(20))) == {-1, 0}
