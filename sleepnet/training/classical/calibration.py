"""Temperature scaling, so that a classifier is as sure as it is right on people whom it has not seen."""

from dataclasses import replace

import numpy as np

from sleepnet.stagers.classifiers import Classifier
from sleepnet.training.classical.diagnostics import log_loss
from sleepnet.training.classical.examples import Examples
from sleepnet.training.classical.learners import Recipe
from sleepnet.training.decoders import covers

_TEMPERATURES = (1.0, 1.25, 1.5, 2.0, 3.0, 5.0)  # none sharpens
_ENOUGH_SUBJECTS = 3
_MOST_EPOCHS = 5000


def _softened(classifier: Classifier, temperature: float) -> Classifier:
    return replace(classifier, frame=replace(classifier.frame, temperature=np.array([temperature])))


def calibrated(recipe: Recipe, train: Examples, validation: Examples) -> Classifier:
    """Fit a classifier, and soften its probabilities as far as unseen subjects call for.

    Where the validation subjects are too few or lack stages, the training subjects are held out in turn as well.
    Those classifiers have learnt from fewer people, which errs towards doubt.
    """
    classifier = recipe.fit(train.columns, train.labels)
    tests = [(classifier, validation.sample(_MOST_EPOCHS, 0))] if len(validation) else []
    if len(np.unique(validation.subjects)) < _ENOUGH_SUBJECTS or not covers(validation.labels, train.shares()):
        inner = train.sample(_MOST_EPOCHS, recipe.seed).folds
        tests += [(recipe.fit(rest.columns, rest.labels), held_out) for rest, held_out in inner]

    def loss(temperature: float) -> float:
        return sum(len(unseen) * log_loss(unseen, _softened(fitted, temperature)) for fitted, unseen in tests)

    return _softened(classifier, min(_TEMPERATURES, key=loss))
