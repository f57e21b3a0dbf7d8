"""What fine-tuning learns: a logistic regression on top of the pretrained probabilities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepnet.features.pretrained import NAMES
from sleepnet.stagers.pretrained.context import Table

Floats = NDArray[np.float64]

_SIGNED = np.tile([name.endswith(("_skew", "_kurt")) for name in NAMES], 2)
_FLOOR = 1e-3  # added to each probability, so that scored epochs can overrule a confident mistake
_KNEE = 3.0  # standard deviations, beyond which a value grows only logarithmically


def log_features(values: Table, means: Table) -> Floats:
    """Each epoch's features and their means over the last 2 min, which are the same live and offline."""
    table = np.hstack([values, means[:, len(NAMES) :]], dtype=np.float64)
    return np.where(_SIGNED, np.arcsinh(table), np.log(np.maximum(table, 1e-12)))


def log_odds(probabilities: Floats) -> Floats:
    return np.log(probabilities + _FLOOR)


@dataclass(frozen=True, eq=False)
class Correction:
    centre: Floats  # of the patient's `log_features`
    spread: Floats  # infinite for a lead that the patient's recording lacked
    weights: Floats  # (features + 1, classes); the last row is the bias
    power: Floats  # (1,): on the pretrained probabilities

    def inputs(self, features: Floats) -> Floats:
        standard = np.nan_to_num((features - self.centre) / self.spread)
        return np.column_stack([_KNEE * np.arcsinh(standard / _KNEE), np.ones(len(features))])

    def probabilities(self, odds: Floats, inputs: Floats) -> Floats:
        scores = self.power * odds + inputs @ self.weights
        shares = np.exp(scores - scores.max(axis=1, keepdims=True))
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    def __call__(self, pretrained: Floats, features: Floats) -> Floats:
        return self.probabilities(log_odds(pretrained), self.inputs(features))
