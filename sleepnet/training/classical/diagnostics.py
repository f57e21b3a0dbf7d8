"""Learning curves and feature importances, for a run's report."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sleepnet.stagers.classifiers import Classifier
from sleepnet.training.classical.examples import Examples, defined_mean
from sleepnet.training.classical.learners import Recipe
from sleepnet.training.decoders import inverse_shares

_SHARES = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0)
_FEWEST_EPOCHS = 20


def learning_curve(examples: Examples, recipe: Recipe, objective: str) -> list[dict[str, float]]:
    """Scores on the epochs learnt from and on other training subjects, as the epochs grow in number."""
    weights = inverse_shares(examples.shares(), recipe.balance)
    most = min((len(train) for train, _ in examples.folds), default=0)
    points = []
    for size in (round(most * share) for share in _SHARES if most * share >= _FEWEST_EPOCHS):
        learnt, unseen = [], []
        for train, held in examples.folds:
            part = train.sample(size, recipe.seed)
            classifier = recipe.fit(part.columns, part.labels)
            learnt.append(part.score(classifier, objective, weights))
            unseen.append(held.score(classifier, objective, weights))
        point = {"epochs": size, "training": defined_mean(learnt), "held_out": defined_mean(unseen)}
        if np.isfinite(list(point.values())).all():
            points.append(point)
    return points


def log_loss(examples: Examples, classifier: Classifier) -> float:
    """A partial label is right if any of its classes is."""
    return float(-np.log((examples.probabilities(classifier) * examples.candidates).sum(axis=1) + 1e-6).mean())


def importances(
    examples: Examples, classifier: Classifier, groups: Mapping[str, list[int]], seed: int
) -> dict[str, float]:
    """The rise in log loss when a feature is shuffled across epochs: one measure for every classifier.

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
