"""Fine-tuning the thresholds on Hiemstra's index for one patient."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.stages import Scheme
from sleepnet.data.night import Night
from sleepnet.finetuning.classical import (
    finetuning_labels,
    patient_offset,
    replay_counts,
    unscored_epochs,
    with_new_classes,
)
from sleepnet.hmm.chain import Floats
from sleepnet.stagers.index import EVERYONE, GRID, STEP, IndexStager, Scale, grid_points, index_curve
from sleepnet.stagers.protocol import Fitted
from sleepnet.training.classical.index import Index, histogram, index_notes, usual_range
from sleepnet.training.method import FinetuneSettings

_LEAST_GAIN = 0.03  # new thresholds are judged on the epochs that they were fitted to, so they must do clearly better


def finetune_index(method: Index, fitted: Fitted, night: Night, scheme: Scheme, finetuning: FinetuneSettings) -> Fitted:
    """Thresholds from the patient's epochs, and from the cohort's, moved to the patient's level, where few."""
    curve = index_curve(night.epochs, method.ratio, method.smoothing, {})
    defined = np.isfinite(curve)
    labels = finetuning_labels(finetuning, night, night.candidates(scheme) & defined[:, None])
    index, candidates = curve[labels.any(axis=1)], labels[labels.any(axis=1)]
    if not isinstance(fitted.stager, IndexStager):
        raise TypeError(f"the index cannot fine-tune a stager of kind '{fitted.stager.kind}'")
    before = fitted.stager.scale(night.epochs.age_days)
    sizes = before.counts.sum(axis=0)
    shapes, shares = before.counts / np.maximum(sizes, 1e-12), sizes / sizes.sum()
    offset = _offset(before, curve, labels, unscored_epochs(night.epochs, labels) & defined)
    moved = np.zeros_like(shapes)
    np.add.at(moved, grid_points(GRID + offset), shapes)
    scale = replace(before, counts=moved * sizes, thresholds=before.thresholds + offset, usual=before.usual + offset)
    own = histogram(index, candidates, moved * shares)
    if len(index):
        low, middle, high = scale.usual
        own_low, _, own_high = usual_range(index, index)
        usual = np.array([min(low, own_low), middle, max(high, own_high)])
        scale = method.scale(own + moved * replay_counts(own.sum(axis=0), shares), usual)
        if _merit(scale, index, candidates) < _merit(before, index, candidates) + _LEAST_GAIN:
            scale, own = replace(before, usual=usual), 0 * own
    stager = replace(fitted.stager, scales={EVERYONE: scale}, by_age=False)
    variants = with_new_classes(fitted.variants, (sizes == 0) & (own.sum(axis=0) > 0))
    return Fitted(stager, variants, fitted.default, index_notes(stager, scheme))


def _merit(scale: Scale, index: Floats, candidates: NDArray[np.bool_]) -> float:
    """κ, where a stage is right if the label allows it; the accuracy if all labels are alike."""
    given = scale.classes(index)
    right = float(candidates[np.arange(len(index)), given].mean())
    chance = float(candidates.mean(axis=0)[given].mean()) if (candidates != candidates[0]).any() else 0.0
    return (right - chance) / max(1 - chance, 1e-9)


def _offset(scale: Scale, curve: Floats, labels: NDArray[np.bool_], unscored: NDArray[np.bool_]) -> float:
    """How far a patient's index lies above the cohort's."""
    sizes = scale.counts.sum(axis=0)
    means, shares = GRID @ scale.counts / np.maximum(sizes, 1e-12), sizes / sizes.sum()
    spread = max(float(np.sqrt((GRID - means @ shares) ** 2 @ scale.counts.sum(axis=1) / sizes.sum())), STEP)

    def probabilities(offset: Floats) -> Floats:
        return scale.probabilities(np.nan_to_num(curve) - spread * offset[0])

    values, standard_means = curve[:, None] / spread, means[:, None] / spread
    return spread * float(patient_offset(values, labels, unscored, standard_means, shares, probabilities)[0])
