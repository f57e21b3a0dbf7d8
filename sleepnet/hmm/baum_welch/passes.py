"""Forward, backward and Viterbi passes over every sequence and every model at once.

Arrays are (epochs, states, models), with the epochs in the order of `Steps`. Python then loops
only over the longest sequence, and each step works on one contiguous block.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepnet.hmm.chain import Floats


@dataclass(frozen=True, eq=False)
class Steps:
    """Epochs ordered by their place in their sequence, and within a place by longest sequence first."""

    order: NDArray[np.intp]  # where each epoch stands in the joined sequences
    sequences: int
    links: list[tuple[slice, slice]]  # for each step: the epochs that go on, and those that follow them

    @classmethod
    def of(cls, lengths: Sequence[int]) -> Steps:
        sizes = np.asarray(lengths)
        place = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        widths = np.bincount(place)
        edges = [0, *np.cumsum(widths).tolist()]
        links = [
            (slice(before, before + stop - first), slice(first, stop))
            for before, first, stop in zip(edges, edges[1:], edges[2:], strict=False)
        ]
        return cls(np.lexsort((-np.repeat(sizes, sizes), place)), edges[1], links)


def forward(steps: Steps, start: Floats, transitions: Floats, likelihoods: Floats) -> tuple[Floats, Floats]:
    """State probabilities given the past, and each epoch's likelihood given the past as (epochs, 1, models).

    ``start`` is (states, models) and ``transitions`` is (from, to, models).
    """
    beliefs = np.empty_like(likelihoods)
    scales = np.empty((len(likelihoods), 1, likelihoods.shape[2]))

    def weigh(now: slice) -> None:
        belief = beliefs[now]
        belief *= likelihoods[now]
        belief /= np.add.reduce(belief, axis=1, keepdims=True, out=scales[now])

    beliefs[: steps.sequences] = start
    weigh(slice(steps.sequences))
    for before, now in steps.links:
        np.einsum("nir,ijr->njr", beliefs[before], transitions, out=beliefs[now])
        weigh(now)
    return beliefs, scales


def backward(steps: Steps, transitions: Floats, likelihoods: Floats, beliefs: Floats, scales: Floats) -> Floats:
    """Turn `forward`'s beliefs into posteriors, in place, and return the expected transition counts.

    ``likelihoods`` is used up as scratch space.
    """
    likelihoods /= scales
    counts = np.zeros_like(transitions)
    for before, now in reversed(steps.links):
        ahead, belief = likelihoods[now], beliefs[before]
        counts += np.einsum("nir,njr->ijr", belief, ahead)
        future = np.einsum("ijr,njr->nir", transitions, ahead)
        belief *= future
        likelihoods[before] *= future
    return counts * transitions


def viterbi(steps: Steps, start: Floats, transitions: Floats, likelihoods: Floats) -> NDArray[np.intp]:
    """Each model's most likely path, as (epochs, models)."""
    best, moves = np.log(likelihoods), np.log(transitions)
    best[: steps.sequences] += np.log(start)
    for before, now in steps.links:
        best[now] += (best[before, :, None] + moves).max(axis=1)
    paths = best.argmax(axis=1)  # right for each sequence's last epoch; the others are traced back
    models = np.arange(best.shape[2])
    for before, now in reversed(steps.links):
        paths[before] = (best[before] + moves[:, paths[now], models].swapaxes(0, 1)).argmax(axis=1)
    return paths
