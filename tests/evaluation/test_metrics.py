import json
import math
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.evaluation.metrics import BOOTSTRAP_DRAWS, Tally, agreement, common_scheme, kappa, macro_f1
from tests.evaluation.made_runs import FIVE, START, labels, prediction_of, scoring


def by_scikit_learn(pairs):
    true, called = (np.concatenate([labels(pair[side]) for pair in pairs]) for side in (0, 1))
    probabilities = np.concatenate([predicted.probabilities for _, predicted in pairs])
    return {
        "accuracy": reference.accuracy_score(true, called),
        "balanced_accuracy": reference.balanced_accuracy_score(true, called),
        "macro_f1": reference.f1_score(true, called, average="macro"),
        "kappa": reference.cohen_kappa_score(true, called),
        "auroc": reference.roc_auc_score(true, probabilities, multi_class="ovr"),
    }


@pytest.fixture(scope="module")
def pairs():
    nights = [scoring(seed, 200 + 30 * seed) for seed in range(5)]
    return [(night, prediction_of(night, seed, skill=1 + seed / 2)) for seed, night in enumerate(nights)]


@pytest.mark.parametrize("members", [[0, 1, 2, 3, 4], [3], [4, 1]])
def test_any_selection_of_recordings_scores_as_in_scikit_learn(pairs, members):
    scores = Tally.of(pairs, FIVE).scores(members)
    chosen = [pairs[member] for member in members]
    for name, value in by_scikit_learn(chosen).items():
        assert scores[name] == pytest.approx(value, abs=1e-12), name
    true, called = (np.concatenate([labels(pair[side]) for pair in chosen]) for side in (0, 1))
    assert scores["confusion"] == reference.confusion_matrix(true, called).tolist()
    assert list(scores["f1"].values()) == pytest.approx(reference.f1_score(true, called, average=None))


def test_intervals_equal_redrawing_whole_patients_the_slow_way(pairs, monkeypatch):
    monkeypatch.setattr("sleepnet.evaluation.metrics.BOOTSTRAP_DRAWS", 20)
    nights_of = [[0, 1], [2], [3, 4]]
    draws = np.random.default_rng(0).multinomial(3, [1 / 3] * 3, size=20)
    slow = [
        by_scikit_learn([pairs[night] for who, times in enumerate(draw) for night in nights_of[who] * times])
        for draw in draws
    ]
    intervals = Tally.of(pairs, FIVE).intervals(range(5), ["a", "a", "b", "c", "c"])
    for name, interval in intervals.items():
        assert interval == pytest.approx(np.percentile([scores[name] for scores in slow], [2.5, 97.5])), name


def test_one_patient_has_no_interval(pairs):
    assert BOOTSTRAP_DRAWS == 500
    assert set(Tally.of(pairs, FIVE).intervals([0, 1], ["a", "a"]).values()) == {None}


@given(st.lists(st.tuples(st.integers(-1, 3), st.integers(-1, 3)), max_size=40))
def test_kappa_and_macro_f1_on_any_labels(rows):
    true, called = np.array(rows, dtype=int).reshape(-1, 2).T
    kept = (true >= 0) & (called >= 0)
    present = np.unique(true[kept])
    expected_kappa = reference.cohen_kappa_score(true[kept], called[kept]) if len(present) > 1 else math.nan
    expected_f1 = math.nan
    if len(present):
        expected_f1 = reference.f1_score(true[kept], called[kept], labels=present, average="macro", zero_division=0)
    assert kappa(true, called, 4) == pytest.approx(expected_kappa, nan_ok=True)
    assert macro_f1(true, called, 4) == pytest.approx(expected_f1, nan_ok=True)


def test_a_stage_the_patient_lacks_adds_no_term():
    scores = agreement(Hypnogram.of(["W"] * 50 + ["N3"] * 50), Hypnogram.of(["W"] * 50 + ["N3"] * 49 + ["REM"]))
    assert scores["macro_f1"] == pytest.approx((1 + 98 / 99) / 2)
    assert scores["balanced_accuracy"] == pytest.approx(0.99)
    assert scores["f1"]["REM"] is None


def test_a_night_of_one_stage_has_no_kappa_or_auroc():
    awake = Hypnogram.of(["W"] * 60)
    scores = agreement(awake, prediction_of(awake, 0))
    assert (scores["kappa"], scores["auroc"]) == (None, None)
    assert 0.5 < scores["accuracy"] < 1
    json.dumps(scores, allow_nan=False)


def test_epochs_left_out_are_counted():
    scores = agreement(Hypnogram.of(["W", "N2", "N2", "NREM", "?"]), Hypnogram.of(["W", "N2", "?", "N2", "W"]))
    assert (scores["epochs"], scores["unpredicted"], scores["partly_labelled"], scores["accuracy"]) == (2, 1, 1, 1)


def test_hypnograms_are_aligned_by_clock_time():
    night = scoring(1)
    later = Hypnogram.of(night.stages[20:], start=START + timedelta(minutes=9, seconds=2), first_onset=60)
    scores = agreement(night, later)
    assert (scores["accuracy"], scores["epochs"], scores["unpredicted"]) == (1, 100, 20)
    assert agreement(night, replace(later, start=None))["accuracy"] < 0.6


def test_probabilities_are_summed_into_a_coarser_scheme():
    night = scoring(2)
    predicted = prediction_of(night, 2)
    expected = reference.roc_auc_score(night.stages == "W", predicted.probabilities[:, 0])
    assert agreement(night, predicted, SCHEMES["two"])["auroc"] == pytest.approx(expected, abs=2e-3)  # sums break ties


@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        ("W N1 N2 N3 REM", "W N2", "five"),
        ("W N2 NREM", "five", "five"),
        ("W NREM REM", "five", "three"),
        ("W NREM REM", "depth_three", "depth_three"),
        ("three", "depth_three", "two"),
        ("four", "three", "three"),
        ("five", "depth_four", "depth_four"),
        ("depth_four", "depth_three", "depth_three"),
        ("W LIGHT N3", "W N1 N2", "four"),
        ("W NSWS SWS", "W N1 REM", "depth_three"),
        ("W SLEEP", "five", "two"),
    ],
)
def test_the_common_scheme_is_the_finest_that_both_fill(one, other, expected):
    one, other = (
        Hypnogram.of(["W"], scheme=SCHEMES[text]) if text in SCHEMES else Hypnogram.of(text.split())
        for text in (one, other)
    )
    assert common_scheme(one, other).name == common_scheme(other, one).name == expected


def test_draws_without_a_rare_class_do_not_stretch_the_interval():
    easy = Hypnogram.of(["W", "N3"] * 20)
    missed = (Hypnogram.of(["W", "N3"] * 20 + ["REM"]), Hypnogram.of(["W", "N3"] * 20 + ["W"]))
    intervals = Tally.of([(easy, easy), (easy, easy), missed], FIVE).intervals(range(3), ["a", "b", "c"])
    assert intervals["balanced_accuracy"] == pytest.approx([2 / 3, 2 / 3])
    assert intervals["accuracy"][1] == 1
