"""A Markov chain over stages: counting it, and decoding one unbroken stretch with it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Chain:
    """Start and transition probabilities. Likelihoods are (epochs, states), positive, at any scale."""

    start: Floats
    transitions: Floats

    @classmethod
    def counted(cls, nights: Iterable[NDArray[np.int64]], states: int, smoothing: float = 0.5) -> Chain:
        """Count from labels, where -1 breaks the sequence.

        Decoding also restarts after each gap, at any point in a night, so the start
        probabilities are the stages' shares and not those of the nights' first epochs.
        """
        start = np.full(states, smoothing)
        transitions = np.full((states, states), smoothing)
        for labels in nights:
            start += np.bincount(labels[labels >= 0], minlength=states)
            linked = (labels[:-1] >= 0) & (labels[1:] >= 0)
            np.add.at(transitions, (labels[:-1][linked], labels[1:][linked]), 1)
        return cls(start / start.sum(), transitions / transitions.sum(axis=1, keepdims=True))

    def filtered(self, likelihoods: Floats, previous: Floats | None = None) -> Floats:
        """Compute the state probabilities given the past alone; ``previous`` carries on from an earlier call."""
        beliefs = np.empty_like(likelihoods)
        for epoch, likelihood in enumerate(likelihoods):
            belief = likelihood * (self.start if previous is None else previous @ self.transitions)
            previous = beliefs[epoch] = belief / belief.sum()
        return beliefs

    def smoothed(self, likelihoods: Floats) -> Floats:
        """Compute the state probabilities given the whole stretch."""
        beliefs = self.filtered(likelihoods)
        future = np.ones(len(self.start))
        for epoch in range(len(likelihoods) - 2, -1, -1):
            future = self.transitions @ (likelihoods[epoch + 1] * future)
            future /= future.sum()
            beliefs[epoch] *= future
        return beliefs / beliefs.sum(axis=1, keepdims=True)

    def viterbi(self, likelihoods: Floats) -> NDArray[np.int64]:
        """Find the most likely path."""
        emissions, transitions = np.log(likelihoods), np.log(self.transitions)
        came_from = np.zeros(likelihoods.shape, dtype=np.int64)
        best = np.log(self.start) + emissions[0]
        for epoch in range(1, len(emissions)):
            routes = best[:, None] + transitions
            came_from[epoch] = routes.argmax(axis=0)
            best = routes.max(axis=0) + emissions[epoch]
        path = np.empty(len(emissions), dtype=np.int64)
        path[-1] = best.argmax()
        for epoch in range(len(path) - 1, 0, -1):
            path[epoch - 1] = came_from[epoch, path[epoch]]
        return path
