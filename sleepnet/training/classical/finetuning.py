"""Fine-tuning a classical stager on one patient without the training data, and without forgetting it.

First the features are moved by the patient's offset from the cohort, which helps every stage, seen or not. It is
taken from the whole recording, with pseudo-labels for the unscored epochs. Then a linear correction learns what is
left from the scored ones. Epochs drawn from the cohort's Gaussians are replayed beside them, to keep the stages
that they lack.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.night import Night
from sleepnet.epochs import Epochs
from sleepnet.hmm.chain import Floats
from sleepnet.stagers.classical import CORRECTABLE, ClassicalStager
from sleepnet.stagers.classifiers import Linear, softmax
from sleepnet.stagers.scaling import compressed
from sleepnet.stagers.variants import Variant
from sleepnet.training.classical.offset import patient_offset, unscored_epochs

NOVELTY_PERCENTILE = 99
_DRAWS = 200  # per stage
_RIDGE = 10.0


def replay_counts(counts: Floats, shares: Floats) -> Floats:
    """How many of the cohort's epochs of each stage join a patient's: most of those that the patient's lack."""
    wanted = shares * max(counts.sum(), 120)
    return np.asarray(np.maximum(1.5 * wanted - counts, 0.25 * wanted))


def with_new_classes(variants: Mapping[str, Variant], new: NDArray[np.bool_]) -> dict[str, Variant]:
    """Let the decoders name classes that the cohort lacked and this patient has."""
    return {
        name: replace(
            variant,
            weights=None if variant.weights is None else np.where(new, 1.0, variant.weights),
            offsets=None if variant.offsets is None else np.where(new, 1 / len(new), variant.offsets),
        )
        for name, variant in variants.items()
    }


def finetuned(stager: ClassicalStager, night: Night, candidates: NDArray[np.bool_], seed: int) -> ClassicalStager:
    """``candidates`` is (epochs, classes): the classes that the scorer allows, and none for an unscored epoch."""
    scored = candidates.any(axis=1)
    stager = _recentred(stager, night.epochs, candidates)
    if not scored.any():
        return stager
    reference, own, candidates = stager.reference, stager.design.columns(night.epochs, {})[scored], candidates[scored]

    known = reference.shares > 0
    # A class new to the model needs a label that no known class would satisfy.
    allowed = known | candidates[~(candidates & known).any(axis=1)].any(axis=0)
    candidates = candidates & allowed
    counts = (candidates / candidates.sum(axis=1, keepdims=True)).sum(axis=0)
    drawn, stages = _drawn(stager, night.epochs.age_days, seed)
    columns = np.vstack([own, drawn])
    scores = np.where(allowed, np.log(stager.classifier.probabilities(columns) + CORRECTABLE), -np.inf)
    weights = np.append(np.ones(len(own)), replay_counts(counts, reference.shares)[stages] / _DRAWS)
    correction = _correction(stager.components(columns), scores, candidates, stager.probabilities(drawn), weights)

    limit = np.maximum(reference.limit, np.percentile(stager.distances(own), 90))
    shares = np.where(known, reference.shares, counts / counts.sum())
    means = reference.means.copy()
    for label in np.flatnonzero(allowed & ~known):
        means[label] = own[candidates[:, label], : means.shape[1]].mean(axis=0)
    reference = replace(reference, shares=shares / shares.sum(), means=means, limit=limit)
    return replace(stager, reference=reference, correction=correction)


def _moved(stager: ClassicalStager, offset: Floats) -> ClassicalStager:
    scaling = stager.design.scaling
    moved = replace(scaling, centre=scaling.centre + offset * scaling.spread)
    return replace(stager, design=replace(stager.design, scaling=moved))


def _recentred(stager: ClassicalStager, epochs: Epochs, candidates: NDArray[np.bool_]) -> ClassicalStager:
    def probabilities(offset: Floats) -> Floats:
        trial = _moved(stager, offset)
        return trial.probabilities(trial.design.columns(epochs, {}))

    values, reference = stager.design.standard(epochs), stager.reference
    unscored = unscored_epochs(epochs, candidates)
    return _moved(
        stager, patient_offset(values, candidates, unscored, reference.means, reference.shares, probabilities)
    )


def _drawn(stager: ClassicalStager, age_days: float | None, seed: int) -> tuple[Floats, NDArray[np.intp]]:
    """Epochs like the cohort's, and the stage that each was drawn from."""
    gaussians, random = stager.gaussians, np.random.default_rng(seed)
    stages = np.flatnonzero(stager.classifier.frame.seen)
    back = np.linalg.pinv(gaussians.projection)
    parts = []
    for stage in stages:
        noise = random.standard_normal((_DRAWS, len(back))) @ np.linalg.inv(gaussians.whiteners[stage])
        parts.append(compressed(stager.reference.means[stage]) + noise @ back)
    now = np.vstack(parts)
    return stager.design.joined(now, now, age_days), np.repeat(stages, _DRAWS)


def _correction(
    components: Floats, scores: Floats, candidates: NDArray[np.bool_], old_answers: Floats, weights: Floats
) -> Linear:
    """Ridge logistic regression on top of fixed ``scores``. The scored epochs come first, then the drawn ones."""
    from scipy.optimize import minimize

    spread = np.maximum(components.std(axis=0), 1.0)  # faint components stay faint
    inputs = np.column_stack([components / spread, np.ones(len(components))])
    shape, own = (inputs.shape[1], scores.shape[1]), len(candidates)

    def loss(flat: Floats) -> tuple[float, Floats]:
        found = softmax(scores + inputs @ flat.reshape(shape))
        right = np.maximum((found[:own] * candidates).sum(axis=1), 1e-300)
        targets = np.vstack([found[:own] * candidates / right[:, None], old_answers])
        logs = np.append(np.log(right), (old_answers * np.log(found[own:] + 1e-300)).sum(axis=1))
        slope = inputs.T @ (weights[:, None] * (found - targets))
        return float(_RIDGE / 2 * flat @ flat - weights @ logs), slope.ravel() + _RIDGE * flat

    best = minimize(loss, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B").x.reshape(shape)
    return Linear(best[:-1] / spread[:, None], best[-1])
