import json

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from sklearn.metrics import adjusted_rand_score

from sleepnet.analysis.clusters import clustering as clusters
from sleepnet.analysis.clusters.clustering import ClusterSettings, KeptEpochs, find_clusters, with_validation
from sleepnet.analysis.clusters.summary import summarise_clusters
from sleepnet.core.errors import InputError
from sleepnet.core.stages import SCHEMES
from sleepnet.data.splits import Split

THREE = SCHEMES["three"]
STAGES = np.array(["W", "N2", "N3", "REM"])
SPLIT = Split(("s0", "s1", "s2", "s3"), ("s4",), ("s5",))
EVERYONE = Split(tuple(f"s{number}" for number in range(6)), (), ())


@pytest.fixture(scope="module")
def known():
    """Six nights of features and states from an HMM of hmmlearn's."""
    truth = GaussianHMM(4, "full")
    truth.startprob_, truth.transmat_ = np.full(4, 0.25), 0.88 * np.eye(4) + 0.03
    truth.means_, truth.covars_ = 3 * np.eye(4, 5), np.tile(np.eye(5) + 0.2, (4, 1, 1))
    return [truth.sample(200, random_state=seed) for seed in range(6)]


def cohort(night_of, known, apart=0, scored=True):
    shifts = apart * np.random.default_rng(0).normal(size=(6, 5))
    return [
        night_of(f"s{n}", np.column_stack([values + shifts[n]] * 2), STAGES[path] if scored else None)
        for n, (values, path) in enumerate(known)
    ]


def clustered(nights, split=SPLIT, **settings):
    return find_clusters(nights, [split], THREE, ClusterSettings(**{"states": (4,), "restarts": 6, **settings}))


def test_the_protocol_recovers_a_known_hmm_in_a_test_subject(night_of, known):
    found = clustered(cohort(night_of, known))
    assert adjusted_rand_score(known[5][1], found.tested(4)[0][-200:]) >= 0.95
    summary = summarise_clusters(found)
    (result,) = summary["results"]
    assert summary["folds"][0]["components"] == 5  # the duplicates add none
    assert [state["stage"] for state in result["per_fold"][0]["per_state"]] == ["W", "NREM", "NREM", "REM"]
    assert result["macro_f1"] > 0.97
    assert result["stability"]["median"] > 0.95
    assert len(result["per_fold"][0]["rand_indices"]) == 10
    assert summary["warnings"] == []
    likelihood = {name: parts["train"] for name, parts in result["log_likelihoods"].items()}
    assert likelihood["shuffled"] < likelihood["supervised"] < likelihood["actual"]
    assert likelihood["gaussian"] == pytest.approx(likelihood["actual"], abs=0.2)


def test_the_test_subject_shapes_neither_the_model_nor_the_mapping(night_of, known):
    nights = cohort(night_of, known)
    other = [*nights[:5], night_of("s5", 50 * nights[5].values, ["REM"] * 200)]
    first, second = (clustered(members).trials[4][0] for members in (nights, other))
    np.testing.assert_array_equal(first.best.means, second.best.means)
    np.testing.assert_array_equal(first.mapping, second.mapping)
    assert first.likelihoods["shuffled"][0] == second.likelihoods["shuffled"][0]


def test_states_that_are_patients_are_reported_and_standardising_cures_them(night_of, known):
    nights = cohort(night_of, known, apart=10)
    plain = summarise_clusters(clustered(nights, EVERYONE))
    assert plain["results"][0]["explained_by_patient"] > 0.9
    assert any("per_patient=true" in warning for warning in plain["warnings"])
    cured = summarise_clusters(clustered(nights, EVERYONE, per_patient=True))["results"][0]
    assert cured["explained_by_patient"] < 0.2
    assert cured["explained_by_stage"] > 0.65  # three classes can explain 0.75 of four equal states


def test_unscored_nights_give_states_but_no_stages(night_of, known):
    summary = summarise_clusters(clustered(cohort(night_of, known, scored=False), restarts=1))
    (result,) = json.loads(json.dumps(summary, allow_nan=False))["results"]
    assert (result["macro_f1"], result["explained_by_stage"], result["stability"]["median"]) == (None, None, None)
    assert set(result["log_likelihoods"]) == {"actual", "shuffled", "gaussian"}


def test_states_are_described_by_the_features_as_recorded(night_of, known):
    names = ("eeg_mean_absolute_uv", "a", "b", "c", "d")
    nights = [night_of(f"s{n}", values + 40, STAGES[path], names=names) for n, (values, path) in enumerate(known)]
    states = summarise_clusters(clustered(nights, per_patient=True))["results"][0]["per_fold"][0]["per_state"]
    assert [state["eeg_mean_absolute_uv"] for state in states] == pytest.approx([43, 40, 40, 40], abs=0.2)


def test_states_that_fail_a_test_subject_are_called_out(night_of, known):
    nights = cohort(night_of, known)
    nights[5] = night_of("s5", np.tile(nights[5].values.mean(axis=0) + 4, (200, 1)) * np.tile([1, 1, 1, 1, 0], 2))
    assert any("do not carry over" in warning for warning in summarise_clusters(clustered(nights))["warnings"])


def test_scores_pooled_over_recordings_with_few_stages_are_said_to_flatter(night_of, known):
    nights = cohort(night_of, known)
    for n, (_, path) in enumerate(known[:4]):
        nights[n] = night_of(f"s{n}", nights[n].values, STAGES[path], usable=path != 3)
    warnings = summarise_clusters(clustered(nights, EVERYONE))["warnings"]
    assert any("Only 2 of the 6 scored recordings" in warning for warning in warnings)


def test_sequences_break_at_gaps_and_between_recordings(night_of):
    values = np.arange(7.0)[:, None]
    nights = [night_of("a", np.where(values == 5, np.nan, values), usable=np.arange(7) != 2), night_of("b", values)]
    epochs = KeptEpochs.of(nights, THREE)
    assert epochs.sequences(np.zeros((12, 1)), epochs.of_subjects(["a", "b"])).lengths == [2, 2, 1, 7]
    assert epochs.sequences(np.zeros((12, 1)), epochs.of_subjects(["b"])).lengths == [7]


@pytest.mark.parametrize(("epochs", "message"), [(10, "need at least 20"), (100, "do not vary")])
def test_cohorts_without_enough_in_them_are_refused(night_of, epochs, message):
    with pytest.raises(InputError, match=message):
        clustered([night_of("s0", np.ones((epochs, 3)))], Split(("s0",), (), ()))


def test_processes_give_the_same_states_as_one(night_of, known, monkeypatch):
    nights = cohort(night_of, known)
    alone = clustered(nights, states=(2, 4), restarts=2)
    monkeypatch.setattr(clusters, "_WORTH_PROCESSES", 0)
    monkeypatch.setattr(clusters, "available_cores", lambda: 2)
    shared = clustered(nights, states=(2, 4), restarts=2)
    for states in (2, 4):
        np.testing.assert_array_equal(shared.trials[states][0].path, alone.trials[states][0].path)


def test_unscored_subjects_can_validate(night_of, known):
    (split,) = with_validation([EVERYONE], cohort(night_of, known, scored=False), 0.3, seed=0)
    assert len(split.validation) == 2
    assert sorted(split.train + split.validation) == list(EVERYONE.train)
    assert with_validation([EVERYONE], cohort(night_of, known), 0.3, seed=0) == [EVERYONE]
