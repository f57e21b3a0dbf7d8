"""Each classifier's arrays give what the library that fitted it gives."""

from dataclasses import replace

import numpy as np
import pytest
import xgboost
from scipy.stats import multivariate_normal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from sleepnet.training.classical import learners
from sleepnet.training.classical.learners import LEARNERS, Estimator, Task


@pytest.fixture(params=[2, 4])
def task(request):
    random = np.random.default_rng(0)
    labels = np.arange(400) % request.param
    points = random.normal(size=(400, 5)) + 1.5 * np.eye(5)[labels]
    return Task(points.round(1), labels, np.ones(400))  # rounding puts values exactly on the trees' thresholds


@pytest.fixture
def fresh():
    return np.random.default_rng(1).normal(0.4, 1.2, size=(300, 5)).round(1)


@pytest.mark.parametrize(
    ("name", "parameters", "reference"),
    [
        ("logistic", {"C": 0.1}, LogisticRegression(C=0.1)),
        ("lda", {"shrinkage": 0.1}, LinearDiscriminantAnalysis(solver="lsqr", shrinkage=0.1)),
        ("random_forest", {"n_estimators": 9}, RandomForestClassifier(9, random_state=0, bootstrap=True)),
        (
            "xgboost",
            {"n_estimators": 12, "max_depth": 4},
            xgboost.XGBClassifier(n_estimators=12, max_depth=4, max_bin=64, base_score=0.5, n_jobs=1),
        ),
    ],
)
def test_probabilities_equal_the_librarys(task, fresh, name, parameters, reference):
    expected = reference.fit(task.points, task.labels, **_weights(name, task)).predict_proba(fresh)
    np.testing.assert_allclose(LEARNERS[name].fit(task, **parameters).probabilities(fresh), expected, atol=2e-6)


def _weights(name, task):
    return {} if name == "lda" else {"sample_weight": task.weights}


def test_a_tree_reaches_scikit_learns_leaves_and_is_never_certain(task, fresh):
    tree = learners.fit_decision_tree(task, max_depth=6)
    reference = DecisionTreeClassifier(max_depth=6, random_state=0).fit(task.points, task.labels)
    assert np.array_equal(tree.leaves(fresh)[:, 0], reference.apply(fresh))
    assert tree.probabilities(fresh).min() > 0


def test_a_tree_with_a_loop_is_refused(task):
    tree = learners.fit_decision_tree(task, max_depth=3)
    with pytest.raises(ValueError, match="loop"):
        replace(tree, children=np.zeros_like(tree.children))


def test_neighbours_vote_as_in_scikit_learn(task, fresh):
    task = replace(task, points=task.points + np.random.default_rng(2).normal(0, 0.01, task.points.shape))
    votes = 15 * KNeighborsClassifier(15).fit(task.points, task.labels).predict_proba(fresh)
    np.testing.assert_allclose(learners.fit_knn(task, 15).probabilities(fresh), (votes + 1 / task.classes) / 16)


def test_svm_log_odds_are_linear_in_scikit_learns_margins(task, fresh):
    probabilities = learners.fit_svm(task, C=1.0, gamma=0.1).probabilities(fresh)
    reference = SVC(C=1.0, gamma=0.1, decision_function_shape="ovo").fit(task.points, task.labels)
    margins = np.column_stack([reference.decision_function(fresh), np.ones(len(fresh))])
    odds = np.log(probabilities[:, 1:] / probabilities[:, :1])
    np.testing.assert_allclose(margins @ np.linalg.lstsq(margins, odds)[0], odds, atol=1e-4)
    assert np.mean(probabilities.argmax(axis=1) == reference.predict(fresh)) > 0.88


def test_gaussians_follow_bayes_rule(task, fresh):
    own = [task.points[task.labels == label] for label in range(task.classes)]
    densities = np.column_stack([multivariate_normal(p.mean(axis=0), np.cov(p.T)).pdf(fresh) for p in own])
    expected = densities / densities.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(learners.fit_gaussians(task, 5).probabilities(fresh), expected, atol=0.03)


def test_balancing_is_divided_out_of_the_probabilities():
    random = np.random.default_rng(0)
    labels = (random.random(4000) < 0.1) * 2
    points = random.normal(labels[:, None] / 2, 1, (4000, 1))
    found = Estimator("logistic", (0,), 3, balance=1.0).fit(points, labels).probabilities(points)
    np.testing.assert_allclose(found.mean(axis=0), [0.9, 0, 0.1], atol=0.01)


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("labels", [[1] * 12, [0] * 11 + [3], [0, 3]])
def test_hardly_any_classes_or_epochs(name, labels):
    points = np.random.default_rng(0).normal(size=(len(labels), 3))
    found = Estimator(name, (0, 1, 2), 5, pca=0.99, balance=1.0).fit(points, np.array(labels)).probabilities(points)
    np.testing.assert_allclose(found.sum(axis=1), 1)
    assert set(np.flatnonzero(found.any(axis=0))) == set(labels)
