"""Labelled epochs as a table, and cross-validation among the training subjects."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.night import Night
from sleepnet.evaluation.metrics import kappa
from sleepnet.hmm.chain import Floats
from sleepnet.stagers.classical import Design
from sleepnet.stagers.classifiers import Classifier, Indices
from sleepnet.stages import Scheme, class_indices
from sleepnet.training.classical.learners import Recipe
from sleepnet.training.decoders import inverse_shares

_INNER_FOLDS = 3


@dataclass(frozen=True, eq=False)
class Examples:
    columns: NDArray[np.float32]
    candidates: NDArray[np.bool_]
    labels: Indices  # -1 for a partial label, until `completed`
    subjects: Indices

    @classmethod
    def of(cls, nights: Sequence[Night], design: Design, scheme: Scheme) -> Examples:
        """The scored, usable epochs of one night or more."""
        columns, candidates, subjects = [], [], []
        numbers: dict[str, int] = {}
        for night in nights:
            allowed = night.candidates(scheme)
            scored = allowed.any(axis=1)
            columns.append(design.columns(night.epochs, {})[scored].astype(np.float32))
            candidates.append(allowed[scored])
            subjects.append(np.full(scored.sum(), numbers.setdefault(night.entry.subject, len(numbers))))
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

    def completed(self, recipe: Recipe) -> Examples:
        """Give each partly labelled epoch one of its classes, drawn as a model of the other epochs suggests.

        Drawing, rather than taking the likeliest, keeps the doubt in the next model's probabilities.
        """
        partial = self.labels < 0
        if not partial.any():
            return self
        odds = np.full(self.candidates[partial].shape, 1e-12)  # even, among classes that nobody scored in full
        if not partial.all():
            odds += self[partial].probabilities(recipe.fit(self.columns[~partial], self.labels[~partial]))
        running = np.cumsum(odds * self.candidates[partial], axis=1)
        draws = (1 - np.random.default_rng(recipe.seed).random((len(odds), 1))) * running[:, -1:]
        labels = self.labels.copy()
        labels[partial] = (running >= draws).argmax(axis=1)
        return replace(self, labels=labels)

    @cached_property
    def folds(self) -> list[tuple[Examples, Examples]]:
        """(training, held out), by subject and stratified. A lone subject's epochs are cut in thirds."""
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
        """On the fully labelled epochs; NaN if it is undefined."""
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

    def cross_validated(self, recipe: Recipe, objective: str) -> float:
        weights = inverse_shares(self.shares(), recipe.balance)
        return defined_mean(
            [held.score(recipe.fit(train.columns, train.labels), objective, weights) for train, held in self.folds]
        )


def defined_mean(scores: Sequence[float]) -> float:
    defined = [score for score in scores if np.isfinite(score)]
    return float(np.mean(defined)) if defined else np.nan
