"""Cross-validation among a fold's training subjects: choosing features and parameters, and learning curves."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.progress import progress_bar
from sleepnet.core.stages import Scheme, class_indices
from sleepnet.data.night import Night
from sleepnet.evaluation.metrics import kappa
from sleepnet.hmm.chain import Floats
from sleepnet.stagers.classical import Design
from sleepnet.stagers.classifiers import Classifier, Indices
from sleepnet.training.classical.learners import Estimator
from sleepnet.training.decoders import inverse_shares

_INNER_FOLDS = 3
_SHARES = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0)  # of the epochs, for the points of a learning curve
_FEWEST_EPOCHS = 20  # for such a point
_BINS = 8
_MOST_FORWARD = 20
_LEAST_GAIN = 1e-3


@dataclass(frozen=True, eq=False)
class Examples:
    """Labelled epochs as a table, with the subject of each."""

    columns: NDArray[np.float32]
    candidates: NDArray[np.bool_]
    labels: Indices  # -1 for a partial label, until `completed`
    subjects: Indices

    @classmethod
    def of(cls, nights: Sequence[Night], design: Design, scheme: Scheme) -> Examples:
        """Take the scored, usable epochs of some nights, thinned or repeated as the nights' weights say."""
        columns, candidates, subjects = [], [], []
        numbers: dict[str, int] = {}
        usual = float(np.mean([night.entry.weight for night in nights]))
        for night in nights:
            allowed, times = night.candidates(scheme), round(night.entry.weight / usual, 9)
            scored = np.flatnonzero(allowed.any(axis=1))
            scored = scored[(np.arange(int(len(scored) * times)) / times).astype(int)]
            columns.append(design.columns(night.epochs, {})[scored].astype(np.float32))
            candidates.append(allowed[scored])
            subjects.append(np.full(len(scored), numbers.setdefault(night.entry.subject, len(numbers))))
        joined = np.concatenate(candidates)
        return cls(np.concatenate(columns), joined, class_indices(joined), np.concatenate(subjects))

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: NDArray[np.bool_] | Indices) -> Examples:
        return Examples(self.columns[rows], self.candidates[rows], self.labels[rows], self.subjects[rows])

    def sample(self, most: int | None, seed: int) -> Examples:
        if most is None or len(self) <= most:
            return self
        return self[np.sort(np.random.default_rng(seed).choice(len(self), most, replace=False))]

    def probabilities(self, classifier: Classifier) -> Floats:
        return classifier.probabilities(self.columns.astype(np.float64))

    def completed(self, estimator: Estimator) -> Examples:
        """Give each partly labelled epoch one of its classes, drawn as a model of the other epochs suggests.

        Drawing, rather than taking the likeliest, keeps the doubt in the next model's probabilities.
        """
        partial = self.labels < 0
        if not partial.any():
            return self
        odds = np.full(self.candidates[partial].shape, 1e-12)  # even, among classes that nobody scored in full
        if not partial.all():
            odds += self[partial].probabilities(estimator.fit(self.columns[~partial], self.labels[~partial]))
        running = np.cumsum(odds * self.candidates[partial], axis=1)
        draws = (1 - np.random.default_rng(estimator.seed).random((len(odds), 1))) * running[:, -1:]
        labels = self.labels.copy()
        labels[partial] = (running >= draws).argmax(axis=1)
        return replace(self, labels=labels)

    @cached_property
    def folds(self) -> list[tuple[Examples, Examples]]:
        """Stratified pairs of training and held-out epochs, by subject. A lone subject's epochs are cut in thirds."""
        from sklearn.model_selection import StratifiedGroupKFold

        groups = self.subjects if np.ptp(self.subjects) else np.arange(len(self)) * _INNER_FOLDS // len(self)
        count = min(_INNER_FOLDS, len(np.unique(groups)), int(np.bincount(self.labels).max()))
        if count < 2:
            return []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about rare classes
            splits = list(StratifiedGroupKFold(count).split(self.columns, self.labels, groups))
        return [(self[train], self[held]) for train, held in splits if len(train) and len(held)]

    def score(self, classifier: Classifier, objective: str, weights: Floats) -> float:
        """Score a classifier on the fully labelled epochs; NaN if the score is undefined."""
        from sklearn.metrics import roc_auc_score

        known = self[class_indices(self.candidates) >= 0]
        if not len(known):
            return np.nan
        probabilities, present = known.probabilities(classifier), np.unique(known.labels)
        if objective == "auroc":
            if len(present) < 2:
                return np.nan
            return float(np.mean([roc_auc_score(known.labels == label, probabilities[:, label]) for label in present]))
        chosen = (probabilities * weights).argmax(axis=1)
        if objective == "kappa":
            return kappa(known.labels, chosen, len(weights))
        return float(np.mean(chosen == known.labels))

    def shares(self) -> Floats:
        return np.bincount(self.labels, minlength=self.candidates.shape[1]) / len(self)

    def cross_validated(self, estimator: Estimator, objective: str) -> float:
        weights = inverse_shares(self.shares(), estimator.balance)
        return defined_mean(
            [held.score(estimator.fit(train.columns, train.labels), objective, weights) for train, held in self.folds]
        )


def defined_mean(scores: Sequence[float]) -> float:
    defined = [score for score in scores if np.isfinite(score)]
    return float(np.mean(defined)) if defined else np.nan


def learning_curve(examples: Examples, estimator: Estimator, objective: str) -> list[dict[str, float]]:
    """Score ever larger samples of the epochs, on themselves and on other training subjects."""
    weights = inverse_shares(examples.shares(), estimator.balance)
    most = min((len(train) for train, _ in examples.folds), default=0)
    points = []
    for size in (round(most * share) for share in _SHARES if most * share >= _FEWEST_EPOCHS):
        learnt, unseen = [], []
        for train, held in examples.folds:
            part = train.sample(size, estimator.seed)
            classifier = estimator.fit(part.columns, part.labels)
            learnt.append(part.score(classifier, objective, weights))
            unseen.append(held.score(classifier, objective, weights))
        point = {"epochs": size, "training": defined_mean(learnt), "held_out": defined_mean(unseen)}
        if np.isfinite(list(point.values())).all():
            points.append(point)
    return points


def log_loss(examples: Examples, classifier: Classifier) -> float:
    """Compute the mean log loss. A partial label is right if any of its classes is."""
    return float(-np.log((examples.probabilities(classifier) * examples.candidates).sum(axis=1) + 1e-6).mean())


def importances(
    examples: Examples, classifier: Classifier, groups: Mapping[str, list[int]], seed: int
) -> dict[str, float]:
    """Measure the rise in log loss when each feature is shuffled across epochs: one measure for every classifier.

    A feature that these epochs all share, such as a lone subject's age, cannot be judged and is left out.
    """
    order = np.random.default_rng(seed).permutation(len(examples))
    whole = log_loss(examples, classifier)
    rises = {}
    for name, columns in groups.items():
        if not np.ptp(examples.columns[:, columns], axis=0).any():
            continue
        shuffled = examples.columns.copy()
        shuffled[:, columns] = examples.columns[:, columns][order]
        rises[name] = log_loss(replace(examples, columns=shuffled), classifier) - whole
    return rises


def mutual_information(first: Indices, second: Indices) -> float:
    """Compute the mutual information, in nats, of two arrays of small whole numbers."""
    width = int(second.max()) + 1
    joint = np.bincount(first * width + second, minlength=(int(first.max()) + 1) * width).reshape(-1, width) / len(
        first
    )
    independent = joint.sum(axis=1, keepdims=True) * joint.sum(axis=0)
    return float(np.sum(joint[joint > 0] * np.log(joint[joint > 0] / independent[joint > 0])))


def mrmr(features: NDArray[Any], labels: Indices, count: int) -> list[int]:
    """Choose columns by minimum redundancy and maximum relevance, from mutual informations on octiles."""
    edges = np.linspace(0, 1, _BINS + 1)[1:-1]
    binned = [np.asarray(np.searchsorted(np.quantile(column, edges), column)) for column in features.T]
    relevance = np.array([mutual_information(column, labels) for column in binned])
    redundancy = np.zeros(len(binned))
    chosen: list[int] = []
    while len(chosen) < min(count, len(binned)):
        merit = relevance - redundancy / max(len(chosen), 1)
        merit[chosen] = -np.inf
        chosen.append(int(merit.argmax()))
        redundancy += [mutual_information(column, binned[chosen[-1]]) for column in binned]
    return chosen


def with_features(estimator: Estimator, groups: Mapping[str, list[int]], names: Sequence[str]) -> Estimator:
    return replace(estimator, columns=tuple(column for name in names for column in groups[name]))


def forward_selection(
    examples: Examples, estimator: Estimator, groups: Mapping[str, list[int]], objective: str, title: str = ""
) -> dict[str, float]:
    """Add the feature that helps most until none helps. Return each one chosen, with the score once it is in."""
    chosen: dict[str, float] = {}
    best, steps = -np.inf, min(_MOST_FORWARD, len(groups))
    with progress_bar(f"{title} forward selection".strip(), steps) as advance:
        for _ in range(steps):
            left = [name for name in groups if name not in chosen]
            trials = (with_features(estimator, groups, [*chosen, name]) for name in left)
            scores = np.nan_to_num([examples.cross_validated(trial, objective) for trial in trials], nan=-np.inf)
            if scores.max() <= best + _LEAST_GAIN:
                break
            best = chosen[left[int(scores.argmax())]] = float(scores.max())
            advance()
    return chosen


def search(
    examples: Examples,
    estimator: Estimator,
    grid: Mapping[str, Sequence[Any]],
    share: float,
    objective: str,
    title: str = "",
) -> list[tuple[dict[str, Any], float]]:
    """Score the estimator's own parameters and a random share of the grid. Best first; its own win a tie."""
    points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    drawn = np.random.default_rng(estimator.seed).permutation(len(points))[: ceil(share * len(points))]
    own = {name: estimator.parameters[name] for name in grid}
    trials = [own, *(points[number] for number in sorted(drawn) if points[number] != own)]
    scored = []
    with progress_bar(f"{title} search".strip(), len(trials)) as advance:
        for trial in trials:
            score = examples.cross_validated(
                replace(estimator, parameters={**estimator.parameters, **trial}), objective
            )
            if np.isfinite(score):
                scored.append((trial, score))
            advance()
    return sorted(scored, key=lambda pair: -pair[1])
