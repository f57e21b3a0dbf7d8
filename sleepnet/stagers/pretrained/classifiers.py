"""Choosing among YASA's classifiers by the leads that each epoch has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sleepnet.features.pretrained import NAMES
from sleepnet.stagers.pretrained.context import INPUT_NAMES, Scaling, Table
from sleepnet.stagers.pretrained.time_of_night import Times
from sleepnet.stagers.pretrained.trees import Trees
from sleepnet.stagers.pretrained.weights import CLASSIFIERS, STAGES, licence, published_trees

_WITHIN_A_NIGHT = 0.6  # one sleeper's running means span about this share of the range of everybody's epochs
_INPUT_COLUMNS = {name: column for column, name in enumerate(INPUT_NAMES)}


@dataclass(frozen=True, eq=False)
class Classifiers:
    """Those of a model file, or else those of the installed package, each read when it is first needed."""

    names: tuple[str, ...] = CLASSIFIERS  # the last reads the most signals
    stored: Mapping[str, Trees] = field(default_factory=dict)
    stored_licence: bytes = b""

    @classmethod
    def reading(cls, kinds: Sequence[str]) -> Classifiers:
        return cls(tuple(name for name in CLASSIFIERS if set(name.split("+")) <= set(kinds)))

    def trees(self, name: str) -> Trees:
        return self.stored[name] if self.stored else published_trees(name)

    def licence(self) -> bytes:
        return self.stored_licence or licence()

    @cached_property
    def typical(self) -> Scaling:
        """LightGBM cuts each feature into equally filled bins, so its thresholds trace the training nights' values."""
        trees, found = self.trees(self.names[-1]), np.zeros((3, len(NAMES)))
        for name, thresholds in zip(trees.names, trees.thresholds_by_feature, strict=True):
            if name in NAMES:
                found[:, NAMES.index(name)] = np.interp(
                    (0.05, 0.5, 0.95), np.linspace(0, 1, len(thresholds)), thresholds
                )
        return Scaling(np.tile(found[1], 2), np.tile(_WITHIN_A_NIGHT * (found[2] - found[0]), 2))

    def chosen(self, values: Table) -> NDArray[np.str_]:
        """For each epoch, the classifier that reads the most of its leads; "" if it has no EEG."""
        chosen = np.full(len(values), "", dtype=np.array(self.names).dtype)
        for name in self.names:
            chosen[np.isfinite(values[:, [NAMES.index(f"{kind}_std") for kind in name.split("+")]]).all(axis=1)] = name
        return chosen

    def probabilities(
        self, chosen: NDArray[np.str_], values: Table, scaled: Table, times: Sequence[Times]
    ) -> NDArray[np.float64]:
        """Of `STAGES`, averaged over the ``times``; NaN where no classifier is chosen."""
        probabilities = np.full((len(values), len(STAGES)), np.nan)
        for name in set(chosen.tolist()) - {""}:
            trees, rows = self.trees(name), chosen == name
            columns = [_INPUT_COLUMNS[one] for one in trees.names]
            odds = np.exp([trees.scores(np.hstack([values, scaled, time])[rows][:, columns]) for time in times])
            probabilities[rows] = (odds / odds.sum(axis=2, keepdims=True)).mean(axis=0)
        return probabilities
