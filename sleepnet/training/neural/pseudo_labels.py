"""Labels for a patient's unscored epochs, from the network's own answers and the scored epochs around them."""

import numpy as np
from numpy.typing import NDArray

from sleepnet.hmm.chain import Chain, Floats
from sleepnet.stagers.classifiers import softmax
from sleepnet.stagers.variants import Variant
from sleepnet.training.neural.batches import Labels
from sleepnet.training.neural.distillation import seen_stages

_SHARPNESS = 0.7  # neighbouring epochs are not independent witnesses
_COVERAGE = 0.8  # a pseudo-label allows the likeliest classes that hold this much of the probability
_BALANCE, _MAX_WEIGHT = 0.5, 5.0
_SCORED_SHARE = 0.4  # of the weight, at least


def with_unseen_stages(
    posterior: Floats, before: NDArray[np.int64], labelled: NDArray[np.bool_], usable: NDArray[np.bool_]
) -> Floats:
    """A stage that the scored epochs lack stays where the model gave it ``before``, as REM after four hours without.

    Its nearest scored stage would otherwise take it over. The model's false alarms in the scored epochs tell
    what share of it is false in the others, and that share is not kept.
    """
    scored, unseen = labelled.any(axis=1), ~seen_stages(labelled)
    if not unseen.any() or not (unscored := usable & ~scored).any():
        return posterior
    given = before[:, None] == np.arange(len(unseen))
    false_share = (given & ~labelled)[scored].mean(axis=0) / np.maximum(given[unscored].mean(axis=0), 1e-9)
    kept = (given & unseen & unscored[:, None]) * np.clip(1 - false_share, 0, 1)
    missing = np.maximum(kept - posterior, 0)
    others = np.where(missing > 0, 0, posterior)
    scale = 1 - missing.sum(axis=1, keepdims=True) / np.maximum(others.sum(axis=1, keepdims=True), 1e-9)
    return np.where(missing > 0, kept, others * scale)


def pseudo_labels(
    logits: Floats,
    labelled: NDArray[np.bool_],
    usable: NDArray[np.bool_],
    chain: Chain | None,
    before: NDArray[np.int64],
) -> Labels:
    """One expectation step of an HMM whose scored epochs are known. A stage lasts, so each tells of its neighbours.

    An epoch that stays in doubt gets a partial label, which teaches only what it is not. ``before`` holds the whole
    model's classes from before the fine-tuning.
    """
    scored = labelled.sum(axis=1) > 0
    evidence = softmax(np.where(scored[:, None] & ~labelled, logits.min() - 50, logits))
    posterior = np.nan_to_num(Variant("", chain=chain, sharpness=_SHARPNESS).decode(evidence, usable)[1])
    posterior = with_unseen_stages(posterior, before, labelled, usable)
    likelier = (posterior[:, None, :] * (posterior[:, None, :] > posterior[:, :, None])).sum(axis=2)
    candidates = (likelier < _COVERAGE) & usable[:, None]
    candidates = np.where((labelled.sum(axis=1) == 1)[:, None], labelled, candidates)
    weights = Labels.of([candidates], _BALANCE, _MAX_WEIGHT).weights
    weights[candidates.sum(axis=1) > 1] = 1
    weights[scored] *= max(1.0, _SCORED_SHARE / (1 - _SCORED_SHARE) * weights[~scored].sum() / weights[scored].sum())
    return Labels(candidates, weights, np.ones_like(candidates))
