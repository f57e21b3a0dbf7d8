import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from sleepnet.hmm import baum_welch as baum_welch_models
from sleepnet.hmm.baum_welch import PSEUDO_COUNT, GaussianHmms, Observations, baum_welch, random_starts, supervised


def random_models(rng, models=1, states=3, dimensions=4, apart=1.5):
    mixing = rng.normal(size=(models, states, dimensions, 3 * dimensions))
    return GaussianHmms(
        rng.dirichlet(np.full(states, 5), models),
        0.85 * np.eye(states) + 0.15 * rng.dirichlet(np.full(states, 5), (models, states)),
        apart * rng.normal(size=(models, states, dimensions)),
        mixing @ mixing.swapaxes(2, 3) / (3 * dimensions),
    )


def peer_of(models, index=0, iterations=1):
    prior = 1 + PSEUDO_COUNT
    peer = GaussianHMM(models.states, "full", startprob_prior=prior, transmat_prior=prior, covars_prior=0)
    peer.set_params(n_iter=iterations, tol=-np.inf, init_params="")
    peer.n_features = models.means.shape[2]
    peer.startprob_, peer.transmat_ = models.start[index], models.transitions[index]
    peer.means_, peer.covars_ = models.means[index], models.covariances[index]
    return peer


def drawn(truth, lengths):
    parts = [peer_of(truth).sample(length, random_state=seed) for seed, length in enumerate(lengths)]
    return Observations([points for points, _ in parts]), np.concatenate([path for _, path in parts])


@given(st.lists(st.integers(1, 25), min_size=1, max_size=6), st.integers(1, 4), st.integers(1, 3), st.integers(0, 99))
def test_decoding_agrees_with_hmmlearn_for_any_gaps(lengths, states, dimensions, seed):
    rng = np.random.default_rng(seed)
    models = random_models(rng, 2, states, dimensions)
    observations = Observations([3 * rng.normal(size=(length, dimensions)) for length in lengths])
    peer, data = peer_of(models, 1), (observations.points, lengths)
    assert models.log_likelihoods(observations)[1] == pytest.approx(peer.score(*data), rel=1e-9)
    np.testing.assert_array_equal(models.paths(observations)[1], peer.predict(*data))
    np.testing.assert_allclose(models.posteriors(observations)[1], peer.predict_proba(*data), atol=1e-9)


def test_every_restart_matches_hmmlearn_from_the_same_start():
    rng = np.random.default_rng(0)
    observations, _ = drawn(random_models(rng), [300, 1, 170, 300, 2])
    scaled = observations.points * [1, 50, 0.01, 1] + 1000
    observations = Observations(np.split(scaled, np.cumsum(observations.lengths)[:-1]))
    starts = random_starts(observations, 3, 3, rng)
    models = baum_welch(observations, starts, iterations=8, tolerance=0).models
    for restart, ours in enumerate(models.log_likelihoods(observations)):
        peer = peer_of(starts, restart, 8).fit(observations.points, observations.lengths)
        assert ours == pytest.approx(peer.score(observations.points, observations.lengths), rel=1e-6)
        np.testing.assert_allclose(models.transitions[restart], peer.transmat_, atol=1e-4)
        np.testing.assert_allclose(models.means[restart], peer.means_, rtol=1e-5)


def test_a_known_hmm_is_recovered():
    rng = np.random.default_rng(1)
    observations, path = drawn(random_models(rng, states=5, dimensions=8, apart=0.9), [400] * 5)
    fitted = baum_welch(observations, random_starts(observations, 5, 10, rng))
    best = fitted.models.log_likelihoods(observations).argmax()
    assert adjusted_rand_score(path, fitted.models[[best]].paths(observations)[0]) >= 0.95
    assert fitted.converged[best]
    assert not fitted.collapsed[best].any()
    assert not fitted.singular[best].any()


def test_the_memory_budget_does_not_change_the_result(monkeypatch):
    rng = np.random.default_rng(2)
    observations, _ = drawn(random_models(rng), [100, 60])
    starts = random_starts(observations, 3, 5, rng)
    together = baum_welch(observations, starts)
    monkeypatch.setattr(baum_welch_models, "_BATCH_BYTES", 16 * 160 * 3 * 2)
    assert [len(batch) for batch in starts.batches(observations)] == [2, 2, 1]
    apart = baum_welch(observations, starts)
    np.testing.assert_array_equal(apart.iterations, together.iterations)
    np.testing.assert_allclose(apart.models.means, together.models.means, atol=1e-8)
    np.testing.assert_array_equal(apart.models.paths(observations), together.models.paths(observations))


def test_collapsed_states_and_singular_covariances_are_survived_and_counted():
    rng = np.random.default_rng(3)
    observations = Observations([rng.normal(size=(200, 2)), np.full((50, 2), 9.0), np.array([[-40.0, 40.0]])])
    means = np.array([[[0.0, 0], [9, 9], [-40, 40], [1e4, 1e4]]])
    starts = GaussianHmms(np.full((1, 4), 0.25), np.full((1, 4, 4), 0.25), means, np.tile(np.eye(2), (1, 4, 1, 1)))
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        fitted = baum_welch(observations, starts)
    assert fitted.singular.tolist() == [[False, True, False, False]]
    assert fitted.collapsed.tolist() == [[False, False, True, True]]
    assert np.isfinite(fitted.models.log_likelihoods(observations)).all()


def test_the_supervised_model_counts_no_transition_across_a_gap():
    observations = Observations([np.array([[0.0], [2], [1]]), np.array([[10.0], [14], [99]])])
    model = supervised(observations, np.array([0, 0, 0, 2, 2, -1]))
    np.testing.assert_allclose(model.transitions[0], [[2.5 / 3, 0.5 / 3], [0.25, 0.75]])
    np.testing.assert_allclose(model.means.ravel(), [1, 12])
    np.testing.assert_allclose(model.covariances.ravel(), [2 / 3, 4])


def test_samples_follow_their_model():
    rng = np.random.default_rng(4)
    truth, lengths = random_models(rng), [500, 2000, 1500] * 6
    points, path = truth.sample(lengths, rng)
    counted = supervised(Observations(np.split(points, np.cumsum(lengths)[:-1])), path)
    np.testing.assert_allclose(counted.transitions, truth.transitions, atol=0.02)
    np.testing.assert_allclose(counted.covariances, truth.covariances, atol=0.1)
