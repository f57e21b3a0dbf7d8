"""Choosing features and parameters among a fold's training subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.progress import progress_bar
from sleepnet.stagers.classifiers import Indices
from sleepnet.training.classical.examples import Examples
from sleepnet.training.classical.learners import Recipe

_BINS = 8
_MOST_FORWARD = 20
_LEAST_GAIN = 1e-3


def mutual_information(first: Indices, second: Indices) -> float:
    """In nats, between two arrays of small whole numbers."""
    width = int(second.max()) + 1
    joint = np.bincount(first * width + second, minlength=(int(first.max()) + 1) * width).reshape(-1, width) / len(
        first
    )
    independent = joint.sum(axis=1, keepdims=True) * joint.sum(axis=0)
    return float(np.sum(joint[joint > 0] * np.log(joint[joint > 0] / independent[joint > 0])))


def mrmr(features: NDArray[Any], labels: Indices, count: int) -> list[int]:
    """Columns by minimum redundancy and maximum relevance: the difference of mutual informations, on octiles."""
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


def with_features(recipe: Recipe, groups: Mapping[str, list[int]], names: Sequence[str]) -> Recipe:
    return replace(recipe, columns=tuple(column for name in names for column in groups[name]))


def forward_selection(
    examples: Examples, recipe: Recipe, groups: Mapping[str, list[int]], objective: str, title: str = ""
) -> dict[str, float]:
    """Add the feature that helps most until none helps. Each one chosen, with the score once it is in."""
    chosen: dict[str, float] = {}
    best, steps = -np.inf, min(_MOST_FORWARD, len(groups))
    with progress_bar(f"{title} forward selection".strip(), steps) as advance:
        for _ in range(steps):
            left = [name for name in groups if name not in chosen]
            trials = (with_features(recipe, groups, [*chosen, name]) for name in left)
            scores = np.nan_to_num([examples.cross_validated(trial, objective) for trial in trials], nan=-np.inf)
            if scores.max() <= best + _LEAST_GAIN:
                break
            best = chosen[left[int(scores.argmax())]] = float(scores.max())
            advance()
    return chosen


def search(
    examples: Examples, recipe: Recipe, grid: Mapping[str, Sequence[Any]], share: float, objective: str, title: str = ""
) -> list[tuple[dict[str, Any], float]]:
    """Score the recipe's own parameters and a random share of the grid. Best first; its own win a tie."""
    points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    drawn = np.random.default_rng(recipe.seed).permutation(len(points))[: ceil(share * len(points))]
    own = {name: recipe.parameters[name] for name in grid}
    trials = [own, *(points[number] for number in sorted(drawn) if points[number] != own)]
    scored = []
    with progress_bar(f"{title} search".strip(), len(trials)) as advance:
        for trial in trials:
            score = examples.cross_validated(replace(recipe, parameters={**recipe.parameters, **trial}), objective)
            if np.isfinite(score):
                scored.append((trial, score))
            advance()
    return sorted(scored, key=lambda pair: -pair[1])
