"""How far one patient's features lie from a cohort's, from the scored epochs and the unscored ones alike."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import Epochs, stretches
from sleepnet.flags import NOT_SLEEP
from sleepnet.hmm.chain import Chain, Floats

Mask = NDArray[np.bool_]

_HALF_TRUST = 10  # epochs of a stage at which its offset counts half
_NIGHT_TO_NIGHT = 0.15  # standard deviations; an offset this small is no reason to change a model
_ROUNDS = 3
_STAY = 0.93  # a stage lasts about seven minutes
_SHARPNESS = 0.5  # neighbouring epochs are far from independent witnesses


def unscored_epochs(epochs: Epochs, candidates: Mask) -> Mask:
    """Those that can teach something without a label."""
    return np.asarray(epochs.usable & (epochs.flags & NOT_SLEEP == 0) & ~candidates.any(axis=1))


def patient_offset(
    values: Floats,
    candidates: Mask,
    unscored: Mask,
    means: Floats,
    shares: Floats,
    probabilities: Callable[[Floats], Floats],
) -> Floats:
    """The offset of the scored epochs; then, a few times over, that of all epochs with the stages that it gives them.

    Parameters
    ----------
    values : array (epochs, features)
        In the cohort's standard deviations.
    candidates : array (epochs, classes)
        The classes that the scorer allows; none for an unscored epoch.
    unscored : array (epochs,)
        The epochs that get a pseudo-label.
    means, shares : arrays (classes, features) and (classes,)
        The cohort's.
    probabilities : callable
        The model's (epochs, classes) once an offset has been taken off the features.
    """
    offset = _stage_by_stage(values, candidates, means, shares)
    for _ in range(_ROUNDS if unscored.any() else 0):
        offset = _stage_by_stage(
            values, _with_pseudo_labels(probabilities(offset), candidates, unscored), means, shares
        )
    return offset


def _stage_by_stage(values: Floats, candidates: Mask, means: Floats, shares: Floats) -> Floats:
    """Each stage is compared with the cohort's same stage, so that the mix of stages does not matter."""
    total, trust = np.zeros(values.shape[1]), np.zeros(values.shape[1])
    for label in np.unique(candidates, axis=0):
        if shares[label].sum() > 0:
            own = values[(candidates == label).all(axis=1)]
            counts = np.isfinite(own).sum(axis=0)
            expected = np.average(means[label], axis=0, weights=shares[label])
            total += np.nansum(own - expected, axis=0) / (counts + _HALF_TRUST)
            trust += counts / (counts + _HALF_TRUST)
    offset = total / np.maximum(trust, 1e-9)
    # James and Stein's shrinkage: a small offset becomes none, and a large one stays.
    return offset * max(0.0, 1 - _NIGHT_TO_NIGHT**2 / max(float(np.mean(offset**2)), 1e-12))


def _with_pseudo_labels(probabilities: Floats, candidates: Mask, unscored: Mask) -> Mask:
    """Stages last for minutes, so a scored epoch says much about its neighbours, and a lone odd stage is a mistake."""
    size, scored = probabilities.shape[1], np.asarray(candidates.any(axis=1))
    chain = Chain(np.full(size, 1 / size), _STAY * np.eye(size) + (1 - _STAY) / size)
    likelihoods = np.where(scored[:, None] & ~candidates, 1e-12, (probabilities + 1e-6) ** _SHARPNESS)
    likeliest, labels = np.zeros(len(candidates), dtype=np.int64), candidates.copy()
    for span in stretches(unscored | scored):
        likeliest[span] = chain.viterbi(likelihoods[span])
    labels[unscored, likeliest[unscored]] = True
    return labels
