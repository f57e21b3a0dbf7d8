"""What validation subjects teach a finished network: its confidence, its confusions, what is familiar."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.night import Night
from sleepnet.hmm.chain import Floats
from sleepnet.stagers.classifiers import softmax
from sleepnet.stagers.variants import Variant
from sleepnet.stages import Scheme

_FAMILIAR_PERCENTILE = 99
_PSEUDO_EPOCHS = 20.0
_FEWEST_EPOCHS = 5
_CHAIN_TEMPERATURE, _UNTESTED_CHAIN_TEMPERATURE = 1.5, 2.4


def holds_every_stage(validation: NDArray[np.int64], train: NDArray[np.int64]) -> bool:
    """Whether the validation labels have a few epochs of each class that the training labels have."""
    return all((validation == label).sum() >= _FEWEST_EPOCHS for label in np.unique(train[train >= 0]))


def temperature(logits: Floats, candidates: NDArray[np.bool_], near: float = 1.0, bounded: bool = False) -> float:
    """The divisor of the logits that makes the labels likeliest; few labels keep it ``near``.

    If ``bounded``, the labels may make the model less sure than that, but not surer.
    """
    scored = candidates.any(axis=1)
    logits, candidates = logits[scored], candidates[scored]
    ratios = np.geomspace(1 / 4, 4, 57)
    ratios = ratios[ratios > 0.999] if bounded else ratios
    losses = [-np.log((softmax(logits / (near * ratio)) * candidates).sum(axis=1) + 1e-12).sum() for ratio in ratios]
    return float(near * ratios[np.argmin(losses + _PSEUDO_EPOCHS * np.log(ratios) ** 2)])


def with_chain_temperature(
    variant: Variant, evidence: Sequence[Floats], nights: Sequence[Night], scheme: Scheme, tested: bool = True
) -> Variant:
    """Calibrate what comes out of a chain. Its stages stay as they are."""
    if variant.chain is None:
        return variant
    decoded = [variant.decode(one, night.epochs.usable)[1] for one, night in zip(evidence, nights, strict=True)]
    candidates = np.concatenate([night.candidates(scheme) for night in nights])
    near = _CHAIN_TEMPERATURE if tested else _UNTESTED_CHAIN_TEMPERATURE
    found = temperature(np.log(np.concatenate(decoded) + 1e-30), candidates, near, bounded=not tested)
    return replace(variant, temperature=found)


def emissions(labels: NDArray[np.int64], logits: Floats, fallback: Floats) -> Floats:
    """How often each stage is taken for each other, smoothed towards ``fallback``."""
    counts = _PSEUDO_EPOCHS * fallback
    np.add.at(counts, (labels[labels >= 0], logits.argmax(axis=1)[labels >= 0]), 1)
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))


def familiar_distance(distances: Floats) -> float:
    """The distance to the nearest stage that only one held-out epoch in a hundred exceeds."""
    return max(float(np.percentile(distances.min(axis=1), _FAMILIAR_PERCENTILE)), 1e-6)
