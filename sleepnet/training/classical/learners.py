"""Fitting each classifier with scikit-learn or XGBoost, and keeping only its arrays."""

import json
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.pca import PrincipalComponents
from sleepnet.hmm.chain import Floats
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.stagers.classifiers import (
    Boosted,
    Classifier,
    Core,
    Forest,
    Frame,
    Gaussians,
    Indices,
    Linear,
    Neighbours,
    SupportVectors,
)
from sleepnet.training.decoders import inverse_shares

_CALIBRATION_FOLDS = 3
_XGBOOST_APART = sys.platform == "darwin"


@dataclass(frozen=True, eq=False)
class Task:
    """Training epochs, in the order of their nights. Every label from 0 to the highest occurs."""

    points: Floats
    labels: Indices
    weights: Floats
    seed: int = 0
    threads: int = 1

    @property
    def classes(self) -> int:
        return int(self.labels.max()) + 1


def fit_logistic(task: Task, C: float) -> Linear:
    from sklearn.linear_model import LogisticRegression

    return _linear(LogisticRegression(C=C, max_iter=300).fit(task.points, task.labels, task.weights))


def fit_lda(task: Task, shrinkage: float) -> Linear:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    return _linear(LinearDiscriminantAnalysis(solver="lsqr", shrinkage=shrinkage).fit(task.points, task.labels))


def _linear(model: Any) -> Linear:
    weights, bias = model.coef_.T.astype(np.float64), model.intercept_.astype(np.float64)
    if len(bias) == 1:  # two classes share one score
        return Linear(np.hstack([np.zeros_like(weights), weights]), np.append(0.0, bias))
    return Linear(weights, bias)


def fit_decision_tree(task: Task, **parameters: Any) -> Forest:
    from sklearn.tree import DecisionTreeClassifier

    model = DecisionTreeClassifier(random_state=task.seed, **parameters).fit(task.points, task.labels, task.weights)
    return _forest([model.tree_], doubt=1.0)


def fit_random_forest(task: Task, **parameters: Any) -> Forest:
    from sklearn.ensemble import RandomForestClassifier

    model = RandomForestClassifier(random_state=task.seed, n_jobs=task.threads, **parameters)
    return _forest([tree.tree_ for tree in model.fit(task.points, task.labels, task.weights).estimators_], doubt=0.0)


def _forest(trees: list[Any], doubt: float) -> Forest:
    """``doubt`` epochs with the root's shares join each leaf, so that a lone tree is never certain."""
    roots, children = _linked([(tree.children_left, tree.children_right) for tree in trees])
    values = []
    for tree in trees:
        shares, sizes = tree.value[:, 0], tree.n_node_samples[:, None]
        values.append((shares * sizes + doubt * shares[0]) / (sizes + doubt))
    feature = np.concatenate([np.maximum(tree.feature, 0) for tree in trees]).astype(np.int32)
    threshold = np.concatenate([tree.threshold for tree in trees])
    return Forest(roots, feature, threshold, children, np.concatenate(values).astype(np.float32))


def _linked(trees: list[tuple[Any, Any]]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Roots and children of trees laid end to end, from each one's left and right children (-1 at a leaf)."""
    roots = np.cumsum([0, *(len(left) for left, _ in trees[:-1])])
    children = []
    for root, (left, right) in zip(roots, trees, strict=True):
        pairs = np.column_stack([left, right])
        children.append(root + np.where(pairs < 0, np.arange(len(pairs))[:, None], pairs))
    return roots.astype(np.int32), np.concatenate(children).astype(np.int32)


def fit_xgboost(task: Task, **parameters: Any) -> Boosted:
    """Fit boosted trees. On macOS a worker does it, since XGBoost's OpenMP and torch's crash in one process."""
    if not _XGBOOST_APART:
        return _fit_boosted(task, **parameters)
    from joblib.externals.loky import get_reusable_executor

    return cast(Boosted, get_reusable_executor(1).submit(_fit_boosted, task, **parameters).result())


def _fit_boosted(task: Task, n_estimators: int, **parameters: Any) -> Boosted:
    import xgboost

    two = task.classes == 2
    objective = {"objective": "binary:logistic"} if two else {"objective": "multi:softprob", "num_class": task.classes}
    # A base score of 0.5 starts every class at the same score, so the trees are the whole model.
    fixed = {"base_score": 0.5, "max_bin": 64, "seed": task.seed, "nthread": task.threads, "verbosity": 0}
    data = xgboost.DMatrix(task.points, task.labels, weight=task.weights, nthread=task.threads)
    booster = xgboost.train(objective | fixed | parameters, data, n_estimators)
    model = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]
    trees = model["trees"]
    roots, children = _linked([(tree["left_children"], tree["right_children"]) for tree in trees])
    feature = np.concatenate([tree["split_indices"] for tree in trees]).astype(np.int32)
    conditions = np.concatenate([tree["split_conditions"] for tree in trees]).astype(np.float32)  # or leaf values
    threshold = np.nextafter(conditions, np.float32(-np.inf)).astype(np.float64)  # XGBoost sends a tie right
    votes = np.eye(task.classes)[np.array(model["tree_info"]) + two]
    return Boosted(roots, feature, threshold, children, conditions, votes)


def fit_svm(task: Task, C: float, gamma: float | None) -> SupportVectors:
    from sklearn.svm import SVC

    width = gamma or 1 / (float(task.points.var(axis=0).sum()) or 1.0)

    def machine(rows: NDArray[np.bool_]) -> Any:
        model = SVC(C=C, gamma=width, decision_function_shape="ovo")
        return model.fit(task.points[rows], task.labels[rows], task.weights[rows])

    # Probabilities come from held-out margins. Each class is cut in thirds along its nights, so that
    # neighbouring epochs stay together and a stage that only one subject has is still in every fit.
    part, counts = np.zeros(len(task.labels), dtype=int), np.bincount(task.labels)
    for label, count in enumerate(counts):
        part[task.labels == label] = np.arange(count) * _CALIBRATION_FOLDS // count
    pairs = list(combinations(range(task.classes), 2))
    margins = np.zeros((len(part), len(pairs)))
    for held in np.unique(part):
        model = machine((part != held) | (counts[task.labels] == 1))
        margins[part == held] = model.decision_function(task.points[part == held]).reshape(-1, len(pairs))
    link = fit_logistic(Task(margins, task.labels, task.weights), C=1.0)

    model = machine(part >= 0)
    owner = task.labels[model.support_]
    coefficients = np.zeros((len(owner), len(pairs)))
    for column, (first, second) in enumerate(pairs):
        coefficients[owner == first, column] = model.dual_coef_[second - 1, owner == first]
        coefficients[owner == second, column] = model.dual_coef_[first, owner == second]
    order = np.argsort(model.support_vectors_[:, 0])  # a model file should not tell the order of anyone's night
    weights, bias = coefficients[order] @ link.weights, model.intercept_ @ link.weights + link.bias
    return SupportVectors(model.support_vectors_[order].astype(np.float32), np.array([width]), weights, bias)


def fit_knn(task: Task, n_neighbors: int) -> Neighbours:
    order = np.argsort(task.points[:, 0])  # as for support vectors
    labels = np.eye(task.classes, dtype=np.float32)[task.labels[order]]
    return Neighbours(task.points[order].astype(np.float32), labels, np.array([min(n_neighbors, len(order))]))


def fit_gaussians(task: Task, components: int) -> Gaussians:
    gaussians = StageGaussians.fitted(task.points, task.labels, task.classes, components)
    return Gaussians(**vars(gaussians), shares=np.bincount(task.labels) / len(task.labels))


@dataclass(frozen=True)
class Learner:
    fit: Callable[..., Core]
    defaults: Mapping[str, Any]
    grid: Mapping[str, tuple[Any, ...]]  # Hiemstra's Table S3, where it has the classifier
    heart_grid: Mapping[str, tuple[Any, ...]] | None = None  # Meester's Table S3
    weighted: bool = True  # it heeds the epochs' weights


LEARNERS = {
    "decision_tree": Learner(
        fit_decision_tree, {"max_depth": 10, "min_samples_leaf": 10}, {"max_depth": tuple(range(2, 20, 2))}
    ),
    "svm": Learner(
        fit_svm, {"C": 1.0, "gamma": None}, {"C": (0.01, 0.1, 1, 10, 100), "gamma": (0.001, 0.01, 0.1, 1, 10)}
    ),
    "xgboost": Learner(
        fit_xgboost,
        {
            "n_estimators": 100,
            "learning_rate": 0.1,
            "max_depth": 6,
            "min_child_weight": 1.0,
            "subsample": 0.8,
            "colsample_bytree": 0.5,
        },
        {"learning_rate": (0.05, 0.1, 0.15, 0.2), "min_child_weight": (1, 3, 5, 7), "colsample_bytree": (0.5, 0.75, 1)},
        {"learning_rate": (0.05, 0.1, 0.2), "max_depth": (5, 8), "min_child_weight": (1, 3)},
    ),
    "logistic": Learner(fit_logistic, {"C": 1.0}, {"C": (0.001, 0.01, 0.1, 1, 10, 100)}),
    "lda": Learner(fit_lda, {"shrinkage": 0.01}, {"shrinkage": (0.001, 0.01, 0.1, 0.3)}, weighted=False),
    "knn": Learner(fit_knn, {"n_neighbors": 40}, {"n_neighbors": (5, 10, 20, 40, 80)}, weighted=False),
    "random_forest": Learner(
        fit_random_forest,
        {"n_estimators": 100, "max_depth": 12, "min_samples_split": 5},
        {"max_depth": (6, 9, 12, 16), "min_samples_split": (2, 5, 20)},
        {"max_depth": (5, 8), "min_samples_split": (2, 5)},
    ),
    "gaussians": Learner(fit_gaussians, {"components": 20}, {"components": (5, 10, 20, 40)}, weighted=False),
}


@dataclass(frozen=True)
class Estimator:
    """A learner with its columns and parameters: all that shapes one classifier, given its epochs."""

    learner: str
    columns: tuple[int, ...]
    classes: int
    parameters: Mapping[str, Any] = field(default_factory=dict)
    pca: float | None = None
    balance: float = 0.0
    seed: int = 0
    threads: int = 1

    def fit(self, design: NDArray[Any], labels: Indices) -> Classifier:
        learner = LEARNERS[self.learner]
        counts = np.bincount(labels, minlength=self.classes)
        seen = counts > 0
        labels = (np.cumsum(seen) - 1)[labels]
        weights = inverse_shares(counts[seen] / counts.sum(), self.balance * learner.weighted)
        points, rotation = design[:, self.columns].astype(np.float64), np.empty((0, 0))
        core: Core
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a search meets slow convergence and classes of one epoch by design
            if not seen.sum() > 1 or len(labels) == seen.sum() or not np.ptp(points, axis=0).any():
                core = Linear(np.zeros((points.shape[1], seen.sum())), np.log(counts[seen] * weights))
            else:
                if self.pca is not None:
                    rotation = PrincipalComponents.fitted(points, self.pca, standardise=False).projection
                    points = points @ rotation
                task = Task(points, labels, weights[labels] / weights[labels].mean(), self.seed, self.threads)
                core = learner.fit(task, **{**learner.defaults, **self.parameters})
        return Classifier(Frame(np.array(self.columns), rotation, seen, np.log(weights), np.ones(1)), core)
