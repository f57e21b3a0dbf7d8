import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.covariance import EmpiricalCovariance
from sklearn.mixture import GaussianMixture

from sleepnet.analysis.anomalies.detection import (
    RIDGE,
    AnomalySettings,
    StageModel,
    extreme_epochs,
    find_anomalies,
    running_median,
)
from sleepnet.analysis.anomalies.summary import summarise_anomalies
from sleepnet.core.errors import InputError

STAGES = np.repeat(["W", "N2", "NREM"], 400)


def correlated(rng, count, size):
    return rng.normal(size=(count, size)) @ (np.eye(size) + 0.3) * np.geomspace(0.01, 1000, size)


def gaussian_cohort(night_of, size=6, subjects=10):
    rng = np.random.default_rng(0)
    nights = []
    for subject in range(subjects):
        values = correlated(rng, len(STAGES), size)
        values[:, 0] += 0.3 * np.repeat([0, 1, 2], 400)
        nights.append(night_of(f"s{subject}", np.column_stack([values, values[:, 1], 3 * values[:, 2]]), STAGES))
    return nights


def summary_of(nights, target=(), **settings):
    subjects = sorted({night.subject for night in nights})
    folds = [subjects[fold::5] for fold in range(5)]
    return summarise_anomalies(find_anomalies(nights, folds, target, AnomalySettings(**settings)))


@given(st.integers(1, 8), st.integers(0, 99))
def test_distances_agree_with_scikit_learn(size, seed):
    rng = np.random.default_rng(seed)
    train, new = correlated(rng, 200, size), 2 * correlated(rng, 20, size)
    expected = np.sqrt(EmpiricalCovariance().fit(train).mahalanobis(new))
    np.testing.assert_allclose(StageModel.fitted(train, ridge=0).distances(new), expected, rtol=1e-5)
    np.testing.assert_allclose(StageModel.fitted(train).distances(new), expected, rtol=2e-3)


def test_duplicate_and_constant_features_change_no_distance():
    values = correlated(np.random.default_rng(1), 300, 4).astype(np.float32)
    padded = np.column_stack([values, values[:, 0], 3000 * values[:, 1], np.full(300, 7, np.float32)])
    expected = np.sqrt(EmpiricalCovariance().fit(values.astype(float)).mahalanobis(values))
    np.testing.assert_allclose(StageModel.fitted(padded).distances(padded), expected, rtol=2e-3)


def test_a_mixture_follows_scikit_learns_density_and_rejects_the_gap_between_its_parts():
    rng = np.random.default_rng(2)
    values = np.vstack([rng.normal(-6, 1, (300, 2)), rng.normal(6, 0.5, (150, 2))])
    model = StageModel.fitted(values, gaussians=2)
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    log_density = GaussianMixture(2, reg_covar=RIDGE, random_state=5).fit(standard).score_samples(standard)
    assert np.ptp(model.distances(values) ** 2 + 2 * log_density) < 1e-4
    assert model.distances(np.zeros((1, 2))) > model.distances(values).max()
    assert StageModel.fitted(values).distances(np.zeros((1, 2))) < 1


def test_trimming_drops_each_features_most_extreme_epochs():
    values = np.column_stack([np.linspace(-1, 1, 1000), np.ones(1000)])
    values[[10, 20], 0] = 50, -60
    assert np.flatnonzero(extreme_epochs(values, 0.002)).tolist() == [10, 20]
    assert StageModel.fitted(values).spread[0] == pytest.approx(3**-0.5, rel=0.01)


def test_the_running_median_stops_at_gaps():
    distances = np.array([1, 9, 2, 3, np.nan, 100, np.nan, 4, 6])
    np.testing.assert_array_equal(running_median(distances, 3), [5, 2, 3, 2.5, np.nan, 100, np.nan, 5, 5])


@pytest.mark.parametrize(("size", "settings"), [(48, {}), (6, {}), (6, {"gaussians": 2}), (6, {"smooth": 5})])
def test_a_stages_own_held_out_rate_is_a_tenth_on_gaussian_data(night_of, size, settings):
    summary = summary_of(gaussian_cohort(night_of, size, subjects=20 if size > 6 else 10), **settings)
    assert summary["stages"] == ["W", "N2", "NREM"]
    for own in summary["own_rates"].values():
        assert own["held_out"] == pytest.approx(0.10, abs=0.02)
    assert summary["stage_tables"]["reference"]["W"]["rates"]["NREM"] > 0.99
    assert summary["warnings"] == []


def test_a_subject_never_shapes_the_models_that_judge_it(night_of):
    nights = gaussian_cohort(night_of, subjects=5)
    nights[0] = night_of("s0", nights[0].values + 1e4, STAGES)
    rows = summary_of(nights)["recordings"]
    assert rows[0]["no_stage"] == 1
    assert max(row["no_stage"] for row in rows[1:]) < 0.5


def test_an_unscored_target_is_judged_without_its_unusable_epochs(night_of):
    nights = gaussian_cohort(night_of, subjects=5)
    values = np.tile(nights[0].values[:400].mean(axis=0), (10, 1))
    values[6:8] += 1e5
    values[8, 0] = np.nan
    target = summary_of(nights, [night_of("t", values, usable=np.arange(10) < 9)])["cohorts"]["target"]
    assert (target["epochs"], target["left_out"]) == (8, 2)
    assert target["rates"] == {"W": 0.25, "N2": 1, "NREM": 1}
    assert target["accepted_by"] == [0.25, 0.75, 0, 0]


def test_models_by_age_catch_sleep_of_the_wrong_age_and_fall_back_openly(night_of):
    rng = np.random.default_rng(3)

    def child(name, level, age_days):
        return night_of(name, rng.normal(level, 1, (300, 3)), ["N2"] * 300, age_days=age_days)

    nights = [child(f"s{number}", *((0, 30), (5, 4000))[number % 2]) for number in range(10)]
    target = [child("as_a_baby", 0, 4000), child("ageless", 0, None)]
    assert summary_of(nights, target)["recordings"][-2]["no_stage"] < 0.2
    summary = summary_of(nights, target, by_age=True)
    assert summary["recordings"][-2]["no_stage"] == 1
    assert [row["model_ages"]["N2"] for row in summary["recordings"][-2:]] == ["9-13 years", "all ages"]
    assert any("1 of 12 recordings" in warning for warning in summary["warnings"])


def test_a_rare_stage_is_named_and_gets_no_model(night_of):
    values = np.random.default_rng(4).normal(size=(5, 100, 2))
    summary = summary_of([night_of(f"s{n}", values[n], ["W"] * 98 + ["REM"] * 2) for n in range(5)])
    assert summary["stages"] == ["W"]
    assert "REM (10)" in summary["warnings"][0]


def test_log_powers_touch_only_powers_amplitudes_and_ratios(night_of):
    names = ("eeg_delta_power_uv2", "eeg_gamma_delta_ratio", "eeg_skewness")
    night = night_of("a", np.array([[100, 0.1, -2], [0, 1, 1]]), names=names, log_powers=True)
    np.testing.assert_allclose(night.values[0], [2, -1, -2], rtol=1e-6)
    assert night.kept.tolist() == [True, False]


def test_references_that_cannot_serve_are_refused(night_of):
    values = np.random.default_rng(5).normal(size=(50, 2))
    with pytest.raises(InputError, match="only the target may be unscored"):
        summary_of([night_of("a", values)])
    with pytest.raises(InputError, match="needs ages"):
        summary_of([night_of("a", values, ["W"] * 50)], by_age=True)
