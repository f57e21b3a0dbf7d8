import numpy as np
from hmmlearn.hmm import CategoricalHMM
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from sleepnet.hmm.chain import Chain
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.stagers.protocol import Variant


@given(st.integers(0, 10_000), st.integers(2, 5), st.integers(1, 200))
def test_decoding_agrees_with_hmmlearn(seed, states, length):
    random = np.random.default_rng(seed)
    reference = CategoricalHMM(states, n_features=7)
    reference.startprob_ = random.dirichlet(np.ones(states))
    reference.transmat_ = random.dirichlet(np.ones(states), states)
    reference.emissionprob_ = random.dirichlet(np.ones(7), states)
    symbols = random.integers(7, size=(length, 1))
    chain, likelihoods = Chain(reference.startprob_, reference.transmat_), reference.emissionprob_.T[symbols[:, 0]]
    path = chain.viterbi(likelihoods)
    steps = [chain.start[path[0]], *chain.transitions[path[:-1], path[1:]], *likelihoods[np.arange(length), path]]
    # Repeated symbols make some paths tie, so the paths' probabilities are compared.
    np.testing.assert_allclose(np.log(steps).sum(), reference.decode(symbols)[0], rtol=1e-10)
    np.testing.assert_allclose(chain.smoothed(likelihoods), reference.predict_proba(symbols), atol=1e-9)
    half = (length + 1) // 2
    np.testing.assert_allclose(chain.filtered(likelihoods)[half - 1], reference.predict_proba(symbols[:half])[-1], 1e-7)


def test_no_transition_is_counted_across_a_gap_or_between_nights():
    chain = Chain.counted([np.array([0, 0, -1, 1, 1, 0]), np.array([1, 1])], 2, smoothing=0)
    np.testing.assert_allclose(chain.transitions, [[1, 0], [1 / 3, 2 / 3]])


def test_decoding_starts_anew_after_a_gap():
    sticky = Variant("p", chain=Chain(np.array([0.5, 0.5]), np.array([[0.99, 0.01], [0.01, 0.99]])))
    evidence = np.array([[0.99, 0.01]] * 3 + [[0.4, 0.6]])
    for memory in (None, {}):
        assert sticky.decode(evidence, np.ones(4, dtype=bool), memory)[0].tolist() == [0, 0, 0, 0]
    for memory in (None, {}):
        assert sticky.decode(evidence, np.array([True, True, False, True]), memory)[0].tolist() == [0, 0, -1, 1]


def test_stage_gaussians_agree_with_scipy():
    random = np.random.default_rng(0)
    labels = random.integers(2, size=20_000)
    features = random.normal(size=(20_000, 3)) @ random.normal(size=(3, 3)) * (1 + labels[:, None]) + labels[:, None]
    gaussians = StageGaussians.fitted(features, labels, classes=3, components=3)
    ours = gaussians.likelihoods(gaussians.distances(gaussians.components(features[:50])))
    stages = [features[labels == label] for label in (0, 1)]
    theirs = np.array([multivariate_normal(one.mean(axis=0), np.cov(one.T)).pdf(features[:50]) for one in stages]).T
    np.testing.assert_allclose(ours[:, :2], theirs / theirs.sum(axis=1, keepdims=True), atol=0.01)
    assert not ours[:, 2].any()
