"""Fitted classifiers as plain arrays. Staging needs neither scikit-learn nor XGBoost, and loading runs no code."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sleepnet.hmm.chain import Floats
from sleepnet.hmm.gaussians import StageGaussians

Indices = NDArray[np.int64]
Arrays = dict[str, NDArray[Any]]
Part = TypeVar("Part")
_BLOCK = 256  # epochs at a time, which keeps the tables of distances and nodes small
_LEAST = 1e-6  # no class that was seen is ever impossible


def softmax(scores: Floats) -> Floats:
    """Turn scores of shape (epochs, classes) into probabilities."""
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def arrays_of(part: Any, prefix: str) -> Arrays:
    """Name the fields of a dataclass of arrays, for a model file."""
    return {f"{prefix}.{field.name}": np.ascontiguousarray(getattr(part, field.name)) for field in fields(part)}


def from_arrays(kind: type[Part], arrays: Arrays, prefix: str) -> Part:
    """Rebuild the dataclass that `arrays_of` took apart."""
    part: Any = kind
    return kind(**{field.name: arrays[f"{prefix}.{field.name}"] for field in fields(part)})


def squared_distances(points: Floats, others: NDArray[Any]) -> Floats:
    others = others.astype(np.float64)
    return np.asarray((points**2).sum(axis=1)[:, None] - 2 * points @ others.T + (others**2).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Linear:
    """Logistic regression and LDA."""

    weights: Floats  # (inputs, classes)
    bias: Floats

    def probabilities(self, points: Floats) -> Floats:
        return softmax(points @ self.weights + self.bias)


@dataclass(frozen=True, eq=False)
class Forest:
    """One tree or many, whose leaves' probabilities are averaged."""

    roots: NDArray[np.int32]
    feature: NDArray[np.int32]
    threshold: Floats  # a value above it goes to the second child
    children: NDArray[np.int32]  # (nodes, 2); later nodes, but a leaf is its own child
    values: NDArray[np.float32]  # (nodes, classes)

    def __post_init__(self) -> None:
        if (self.children < np.arange(len(self.children))[:, None]).any():
            raise ValueError("a tree holds a loop")

    def leaves(self, points: Floats) -> NDArray[np.int32]:
        """(epochs, trees). Both libraries compare in single precision."""
        flat, children = points.astype(np.float32).ravel(), self.children.ravel()
        rows = np.arange(len(points))[:, None] * points.shape[1]
        nodes = np.tile(self.roots, (len(points), 1))
        while True:
            above = flat.take(rows + self.feature.take(nodes)) > self.threshold.take(nodes)
            below = children.take(2 * nodes + above)
            if np.array_equal(below, nodes):
                return nodes
            nodes = below

    def probabilities(self, points: Floats) -> Floats:
        return np.asarray(self.values[self.leaves(points)].mean(axis=1, dtype=np.float64))


@dataclass(frozen=True, eq=False)
class Boosted(Forest):
    """XGBoost: each tree adds its leaf's value, (nodes,), to the score of one class."""

    votes: Floats  # (trees, classes), one-hot

    def probabilities(self, points: Floats) -> Floats:
        return softmax(self.values.take(self.leaves(points)) @ self.votes)


@dataclass(frozen=True, eq=False)
class SupportVectors:
    """An RBF SVM, with a logistic regression from its pairwise margins to probabilities folded in."""

    vectors: NDArray[np.float32]
    gamma: Floats  # (1,)
    weights: Floats  # (vectors, classes)
    bias: Floats

    def probabilities(self, points: Floats) -> Floats:
        return softmax(np.exp(-self.gamma * squared_distances(points, self.vectors)) @ self.weights + self.bias)


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The k nearest training epochs vote."""

    points: NDArray[np.float32]
    labels: NDArray[np.float32]  # (points, classes), one-hot
    count: Indices  # (1,)

    def probabilities(self, points: Floats) -> Floats:
        count = int(self.count[0])
        nearest = np.argpartition(squared_distances(points, self.points), count - 1, axis=1)[:, :count]
        # One more vote, split by the classes' shares: forty neighbours in agreement are no certainty.
        votes = self.labels[nearest].sum(axis=1, dtype=np.float64) + self.labels.mean(axis=0, dtype=np.float64)
        return np.asarray(votes / (count + 1))


@dataclass(frozen=True, eq=False)
class Gaussians(StageGaussians):
    """A Gaussian for each stage, weighted by the stage's share."""

    shares: Floats

    def probabilities(self, points: Floats) -> Floats:
        return softmax(self.log_norms + np.log(self.shares) - 0.5 * self.distances(self.components(points)) ** 2)


Core = Linear | Forest | SupportVectors | Neighbours | Gaussians
CORES: dict[str, Any] = {
    "linear": Linear,
    "forest": Forest,
    "boosted": Boosted,
    "support_vectors": SupportVectors,
    "neighbours": Neighbours,
    "gaussians": Gaussians,
}


@dataclass(frozen=True, eq=False)
class Frame:
    """The columns that a fitted learner reads, and how its answer maps to a scheme's classes."""

    columns: Indices  # those selected
    rotation: Floats  # (columns, principal components); empty without PCA
    seen: NDArray[np.bool_]  # (classes,): the core knows only these
    log_weights: Floats  # (seen,): class weights used in training, which are divided out again
    temperature: Floats  # (1,)

    def inputs(self, design: Floats) -> Floats:
        chosen = design[:, self.columns]
        return chosen @ self.rotation if self.rotation.size else chosen


@dataclass(frozen=True, eq=False)
class Classifier:
    """A fitted learner of any kind, as plain arrays, from a table of epochs to probabilities."""

    frame: Frame
    core: Core

    def probabilities(self, design: Floats) -> Floats:
        """(epochs, classes), under the training data's own class shares; 0 for a class never seen."""
        frame = self.frame
        result = np.zeros((len(design), len(frame.seen)))
        for first in range(0, len(design), _BLOCK):
            block = slice(first, first + _BLOCK)
            logs = np.log(np.maximum(self.core.probabilities(frame.inputs(design[block])), 1e-300))
            found = np.maximum(softmax(logs / frame.temperature - frame.log_weights), _LEAST)
            result[block, frame.seen] = found / found.sum(axis=1, keepdims=True)
        return result

    @property
    def core_name(self) -> str:
        return next(name for name, kind in CORES.items() if type(self.core) is kind)
