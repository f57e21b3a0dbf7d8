"""Fine-tuning the pretrained classifier for one patient. Its trees stay as they are.

The patient's signal replaces the typical sleeper's in the scaling, which matters for short and live recordings.
Scored epochs then teach a logistic regression on top of the probabilities, as far as held-out epochs bear it out.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.core.stages import Scheme
from sleepnet.data.night import Night
from sleepnet.inference.staging import NightEvidence
from sleepnet.stagers.pretrained.context import Scaling, epoch_values, percentiles, running_means
from sleepnet.stagers.pretrained.stager import (
    EEG_ONLY,
    SOURCE,
    Correction,
    Floats,
    PretrainedStager,
    log_features,
    log_odds,
)
from sleepnet.stagers.protocol import Fitted
from sleepnet.training.method import FinetuneSettings

_PENALTIES = (300.0, 100.0, 30.0, 10.0, 3.0, 1.0)
_FOLDS = 5
_MOST_SCORED = 3000  # epochs; a linear model learns no more from more
_UNSEEN_EPOCHS, _UNSEEN_WEIGHT = 100, 10.0  # for each class that no scored epoch has: examples, and their joint weight


@dataclass(frozen=True)
class _Examples:
    odds: Floats  # (epochs, classes): the pretrained log odds
    inputs: Floats
    candidates: NDArray[np.bool_]
    weights: Floats

    def __getitem__(self, rows: NDArray[np.bool_]) -> "_Examples":
        return _Examples(self.odds[rows], self.inputs[rows], self.candidates[rows], self.weights[rows])

    def probabilities(self, correction: Correction) -> Floats:
        return correction.probabilities(self.odds, self.inputs)

    def losses(self, correction: Correction) -> Floats:
        """Give each example's log loss. A partial label is met by any of its classes."""
        return np.asarray(-np.log((self.probabilities(correction) * self.candidates).sum(axis=1) + 1e-12))

    def fitted(self, start: Correction, penalty: float) -> Correction:
        """Ridge regression that shrinks toward ``start``."""
        from scipy.optimize import minimize

        def moved(step: Floats) -> Correction:
            return replace(start, power=start.power + step[0], weights=start.weights + step[1:].reshape(shape))

        def loss(step: Floats) -> tuple[float, Floats]:
            found = self.probabilities(moved(step))
            right = (found * self.candidates).sum(axis=1, keepdims=True) + 1e-300
            errors = self.weights[:, None] * (found - found * self.candidates / right)
            slope = np.append((errors * self.odds).sum(), self.inputs.T @ errors)
            return float(penalty / 2 * step @ step - self.weights @ np.log(right[:, 0])), slope + penalty * step

        shape = start.weights.shape
        return moved(minimize(loss, np.zeros(1 + start.weights.size), jac=True, method="L-BFGS-B", tol=1e-6).x)


def _no_correction(features: Floats, classes: int) -> Correction:
    low, middle, high = percentiles(features.astype(np.float32), (0.16, 0.5, 0.84))
    spread = np.where(high > low, (high - low) / 2, np.inf)
    return Correction(np.nan_to_num(middle), spread, np.zeros((len(middle) + 1, classes)), np.ones(1))


def _evenly(rows: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def _best_correction(examples: _Examples, scored: int, start: Correction) -> Correction:
    """Choose the penalty by cross-validation on the first ``scored`` examples, in blocks, as neighbours are alike."""
    folds = np.append(np.arange(scored) * _FOLDS // scored, np.full(len(examples.odds) - scored, -1))
    losses = [examples[folds >= 0].losses(start)]
    for penalty in _PENALTIES:
        held_out = [examples[folds == k].losses(examples[folds != k].fitted(start, penalty)) for k in range(_FOLDS)]
        losses.append(np.concatenate(held_out))
    excess = np.array(losses) - min(losses, key=np.mean)
    # The smallest change that is within a standard error of the best.
    chosen = int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(scored)))
    return examples.fitted(start, _PENALTIES[chosen - 1]) if chosen else start


def _personalised(stager: PretrainedStager, night: Night, finetuning: FinetuneSettings) -> PretrainedStager:
    if finetuning.method not in ("default", "no_labels"):
        raise InputError(
            f"The fine-tuning method '{finetuning.method}' retrains a network's layers, and the pretrained model "
            "has none. Use the default method."
        )
    epochs = night.epochs
    values, clean = epoch_values(epochs)
    means = running_means(values, clean, causal=False)
    stager = replace(stager, patient=Scaling.of(means[clean], stager.typical))
    probabilities = NightEvidence.of(replace(stager, correction=None), [epochs]).evidence[SOURCE]
    candidates = night.candidates(stager.scheme) & np.isfinite(probabilities)
    scored = _evenly(np.flatnonzero(candidates.any(axis=1)), _MOST_SCORED)
    if finetuning.method == "no_labels" or len(scored) < _FOLDS:
        return stager
    features = log_features(values, means)
    start = stager.correction or _no_correction(features[clean if clean.any() else scored], candidates.shape[1])
    odds, inputs = log_odds(probabilities), start.inputs(features)
    # A stage that the scored epochs lack would be unlearnt, so the model's own examples of it join them.
    given, unscored = start.probabilities(odds, inputs).argmax(axis=1), clean & ~candidates.any(axis=1)
    rows, weights = [scored], [np.ones(len(scored))]
    for label in np.flatnonzero(~candidates.any(axis=0)):
        rows.append(_evenly(np.flatnonzero(unscored & (given == label)), _UNSEEN_EPOCHS))
        weights.append(np.full(len(rows[-1]), min(_UNSEEN_WEIGHT / max(len(rows[-1]), 1), 1)))
        candidates[rows[-1], label] = True
    used = np.concatenate(rows)
    examples = _Examples(odds[used], inputs[used], candidates[used], np.concatenate(weights))
    best = _best_correction(examples, len(scored), start)
    return stager if best is start else replace(stager, correction=best)


def finetune_pretrained(fitted: Fitted, night: Night, scheme: Scheme, finetuning: FinetuneSettings) -> Fitted:
    """Make a new stager for one patient, from the pretrained classifier or an earlier fine-tuning of it."""
    stager = _personalised(cast(PretrainedStager, fitted.stager), night, finetuning)
    # The correction reads every lead, so it has no counterpart for the EEG alone.
    variants = {name: one for name, one in fitted.variants.items() if name != EEG_ONLY or not stager.correction}
    return replace(fitted, stager=stager, variants=variants)
