"""The last layer of a network that has covariates: it shifts each class's log odds by what they say."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sleepnet.core.epochs import Epochs
from sleepnet.data.covariates import CovariateCoding
from sleepnet.hmm.chain import Floats
from sleepnet.stagers.classifiers import softmax
from sleepnet.stagers.protocol import Evidence, Parts

_CODED = "covariates"  # in the evidence, so that a head that waits for later epochs can be shifted too
_FLOOR = 1e-4  # so that a covariate can overrule a confident head


def crossed(probabilities: Floats, coded: Floats) -> Floats:
    """Multiply each class's probability by each covariate, as (epochs, classes * covariates).

    So the layer can learn that, under some drug, what looks like N3 is often N2.
    """
    return (probabilities[:, :, None] * coded[:, None, :]).reshape(len(coded), -1)


def log_odds(probabilities: Floats) -> Floats:
    """The logits to which the layer adds."""
    return np.log(probabilities + _FLOOR)


@dataclass(frozen=True, eq=False)
class CovariateLayer:
    """Weights of shape (classes * coding.width, classes) for each head, by the name of its evidence."""

    coding: CovariateCoding
    weights: Mapping[str, Floats]

    def __call__(self, evidence: Evidence, epochs: Epochs) -> Evidence:
        """Shift the heads' probabilities for these epochs."""
        coded = self.coding(epochs).astype(np.float64)
        return self.shifted(evidence, {_CODED: coded}) | {_CODED: coded}

    def shifted(self, heads: Evidence, earlier: Evidence) -> Evidence:
        """Shift further heads' probabilities, for the epochs for which this layer gave the ``earlier`` evidence."""
        return heads | {
            name: softmax(log_odds(heads[name]) + crossed(heads[name], earlier[_CODED]) @ weights)
            for name, weights in self.weights.items()
            if name in heads
        }

    def added_to(self, parts: Parts) -> Parts:
        """Put the layer among a network's parts, for a model file."""
        arrays = {f"{_CODED}.{name}": weights for name, weights in self.weights.items()}
        return Parts(parts.settings | {_CODED: self.coding.to_json()}, parts.arrays | arrays, parts.files, version=3)

    @classmethod
    def among(cls, parts: Parts, classes: int) -> CovariateLayer | None:
        """Read what `added_to` wrote; None for a network without covariates."""
        if _CODED not in parts.settings:
            return None
        layer = cls(CovariateCoding.from_json(parts.settings[_CODED]), parts.under(f"{_CODED}.").arrays)
        if any(weights.shape != (classes * layer.coding.width, classes) for weights in layer.weights.values()):
            raise ValueError("its covariates do not fit their weights")
        return layer
