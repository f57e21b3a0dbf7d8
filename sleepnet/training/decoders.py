"""Decoders for any stager: Meester's two decision rules, and smoothing by a hidden Markov model."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import stretches
from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import Scheme
from sleepnet.data.night import Night, stages_held
from sleepnet.evaluation.metrics import kappa
from sleepnet.hmm.chain import Chain, Floats
from sleepnet.stagers.protocol import Variant

RULES = ("argmax", "youden", "weights", "hmm")
_COVERAGE = 0.95  # of the training epochs must belong to classes that validation holds
_RAREST_SHARE = 0.01
_WEIGHTS = np.geomspace(0.01, 10, 121)
# (power on the likelihoods, share of each transition that forgets the last stage); the first is the default.
_SMOOTHINGS = ((0.7, 0.0), (1.0, 0.0), (0.5, 0.0), (0.3, 0.0), (1.0, 0.2), (1.0, 0.7))
_PRIOR_POWERS = (0.5, 1.0, 0.0)  # how much of the stager's own prior to divide out


def fit_decoder(
    rule: str,
    source: str,
    probabilities: Sequence[Floats],
    validation: Sequence[Night],
    train: Sequence[Night],
    scheme: Scheme,
) -> Variant:
    """Fit a rule to the ``probabilities`` of each validation night.

    A rule tuned without a common stage would learn never to name it. So where validation lacks one,
    the rule takes the values that are best for calibrated probabilities, from the training shares.
    """
    if rule not in RULES:
        raise InputError(f"There is no decoder '{rule}'. Choose from: {', '.join(RULES)}.")
    if rule == "argmax":
        return Variant(source)
    shares = class_shares(train, scheme)
    size = len(shares)
    labels = np.concatenate([np.empty(0, dtype=np.int64), *(night.labels(scheme) for night in validation)])
    present, tunable = stages_held(labels, size), covers(labels, shares)
    if rule == "hmm":
        candidates = _smoothers(source, train, scheme, shares)
        if not tunable:
            return candidates[0]
        scores = [kappa(labels, _paths(variant, probabilities, validation), size) for variant in candidates]
        return candidates[int(np.nan_to_num(scores, nan=-1).argmax())]

    offsets = np.where(shares > 0, np.maximum(shares, _RAREST_SHARE), 2.0)  # 2: never chosen
    weights = inverse_shares(shares)
    if tunable:
        known = (labels >= 0) & present[labels]
        pooled, labels = np.concatenate(probabilities)[known], labels[known]
        free = np.flatnonzero(present & (shares > 0))
        if rule == "youden":
            offsets[free] = [youden_threshold(pooled[:, label], labels == label) for label in free]
        else:
            weights = search_weights(pooled, labels, weights, free)
    else:
        lacking = [name for name, lacks in zip(scheme.classes, ~present & (shares > 0), strict=True) if lacks]
        cause = f"The validation subjects lack {', '.join(lacking)}" if validation else "No subject is left to validate"
        warn(
            f"{cause}, so the decoder '{rule}' follows the training stages' shares. A larger folds.validation may help."
        )
    return Variant(source, offsets=offsets) if rule == "youden" else Variant(source, weights=weights)


def covers(labels: NDArray[np.int64], shares: Floats) -> bool:
    """Whether validation labels hold nearly all that training does, so that tuning on them is safe."""
    present = stages_held(labels, len(shares))
    return bool((shares[present] > 0).sum() >= 2 and shares[present].sum() >= _COVERAGE)


def class_shares(nights: Sequence[Night], scheme: Scheme) -> Floats:
    """Each class's share of the scored epochs; a partial label is split between its classes."""
    counts = np.zeros(len(scheme.classes))
    for night in nights:
        candidates = night.candidates(scheme)
        counts += (candidates / np.maximum(candidates.sum(axis=1, keepdims=True), 1)).sum(axis=0)
    return counts / max(counts.sum(), 1)


def inverse_shares(shares: Floats, power: float = 1.0) -> Floats:
    """Weights that undo the classes' shares: about 1 for an even share, 0 for a class never seen."""
    return np.where(shares > 0, (len(shares) * np.maximum(shares, _RAREST_SHARE)) ** -power, 0.0)


def youden_threshold(scores: Floats, positive: NDArray[np.bool_]) -> float:
    """The cut that maximises sensitivity + specificity, midway between two scores."""
    order = np.argsort(-scores, kind="stable")
    scores, positive = scores[order], positive[order]
    cuts = np.flatnonzero(np.diff(scores) < 0)
    if not len(cuts):
        return float(scores[0])
    youden = np.cumsum(positive) / positive.sum() - np.cumsum(~positive) / (~positive).sum()
    best = cuts[youden[cuts].argmax()]
    return float(scores[best] + scores[best + 1]) / 2


def search_weights(probabilities: Floats, labels: NDArray[np.int64], start: Floats, free: NDArray[np.intp]) -> Floats:
    """Class weights from 0.01 to 10 for the best balanced accuracy.

    One class at a time, each over its whole range in one pass: a full grid would hold 121^5 points.
    """
    worth = 1 / np.bincount(labels)[labels]

    def score(weights: Floats) -> float:
        return float(worth[(probabilities * weights).argmax(axis=1) == labels].sum())

    def best_weight(weights: Floats, label: int) -> float:
        rivals = probabilities * weights
        rivals[:, label] = -1
        needed = rivals.max(axis=1) / np.maximum(probabilities[:, label], 1e-300)
        gain = worth * ((labels == label).astype(float) - (rivals.argmax(axis=1) == labels))
        gains = np.bincount(np.searchsorted(_WEIGHTS, needed, side="right"), gain, len(_WEIGHTS) + 1).cumsum()[:-1]
        ties = np.flatnonzero(gains >= gains.max() - 1e-12)
        return float(_WEIGHTS[ties[len(ties) // 2]])

    def climb(weights: Floats) -> Floats:
        best, improved = score(weights), True
        while improved:
            improved = False
            for label in free:
                trial = weights.copy()
                trial[label] = best_weight(weights, label)
                if (reached := score(trial)) > best + 1e-12:
                    weights, best, improved = trial, reached, True
        return weights

    starts = (np.where(start > 0, np.clip(start**power, 0.01, 10), 0.0) for power in (1.0, 0.5, 0.0))
    return max(map(climb, starts), key=score)


def _smoothers(source: str, train: Sequence[Night], scheme: Scheme, shares: Floats) -> list[Variant]:
    counted = Chain.counted((night.labels(scheme) for night in train), len(shares))
    start = (shares + 1e-6) / (shares + 1e-6).sum()
    return [
        Variant(
            source,
            weights=inverse_shares(shares, power),
            chain=Chain(start, (1 - forgetting) * counted.transitions + forgetting * start),
            sharpness=sharpness,
        )
        for power in _PRIOR_POWERS
        for sharpness, forgetting in _SMOOTHINGS
    ]


def _paths(variant: Variant, probabilities: Sequence[Floats], nights: Sequence[Night]) -> NDArray[np.int64]:
    """`Variant.decode` without its probabilities, which would triple the time."""
    paths = []
    for evidence, night in zip(probabilities, nights, strict=True):
        path = np.full(len(evidence), -1, dtype=np.int64)
        for span in stretches(night.epochs.usable):
            if variant.chain is not None:
                path[span] = variant.chain.viterbi(variant.likelihoods(np.asarray(evidence[span], dtype=np.float64)))
        paths.append(path)
    return np.concatenate(paths)
