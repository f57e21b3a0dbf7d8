"""Fine-tuning a classical stager on one patient without the training data, and without forgetting it.

First the features are moved by the patient's offset from the cohort, which helps every stage, seen or not. It is
taken from the whole recording, with pseudo-labels for the unscored epochs. Then a linear correction learns what is
left from the scored ones. Epochs drawn from the cohort's Gaussians are replayed beside them, to keep the stages
that they lack.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, stretches
from sleepnet.core.errors import InputError
from sleepnet.core.flags import NOT_SLEEP
from sleepnet.core.stages import Scheme
from sleepnet.data.night import Night
from sleepnet.hmm.chain import Chain, Floats
from sleepnet.stagers.classical import CORRECTABLE, ClassicalStager
from sleepnet.stagers.classifiers import Linear, softmax
from sleepnet.stagers.protocol import Fitted, Variant
from sleepnet.stagers.scaling import compressed
from sleepnet.training.classical.checks import FEWEST_EPOCHS
from sleepnet.training.method import FinetuneSettings

Mask = NDArray[np.bool_]

_HALF_TRUST = 10  # epochs of a stage at which its offset counts half
_NIGHT_TO_NIGHT = 0.15  # standard deviations; an offset this small is no reason to change a model
_ROUNDS = 3
_STAY = 0.93  # a stage lasts about seven minutes
_SHARPNESS = 0.5  # neighbouring epochs are far from independent


def unscored_epochs(epochs: Epochs, candidates: Mask) -> Mask:
    """Find the usable, unscored epochs whose signal looks like sleep or wake."""
    return np.asarray(epochs.usable & (epochs.flags & NOT_SLEEP == 0) & ~candidates.any(axis=1))


def patient_offset(
    values: Floats,
    candidates: Mask,
    unscored: Mask,
    means: Floats,
    shares: Floats,
    probabilities: Callable[[Floats], Floats],
) -> Floats:
    """Estimate how far a patient's features lie from the cohort's: from the scored epochs, then with pseudo-labels.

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
    """Average each stage's offset from the cohort's same stage, so that the mix of stages does not matter."""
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
    """Label the unscored epochs by Viterbi decoding, since a scored epoch says much about its neighbours."""
    size, scored = probabilities.shape[1], np.asarray(candidates.any(axis=1))
    chain = Chain(np.full(size, 1 / size), _STAY * np.eye(size) + (1 - _STAY) / size)
    likelihoods = np.where(scored[:, None] & ~candidates, 1e-12, (probabilities + 1e-6) ** _SHARPNESS)
    likeliest, labels = np.zeros(len(candidates), dtype=np.int64), candidates.copy()
    for span in stretches(unscored | scored):
        likeliest[span] = chain.viterbi(likelihoods[span])
    labels[unscored, likeliest[unscored]] = True
    return labels


_DRAWS = 200  # per stage
_RIDGE = 10.0


def replay_counts(counts: Floats, shares: Floats) -> Floats:
    """Count the cohort's epochs to replay for each stage, which is most for the stages that the patient lacks."""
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


def _corrected(stager: ClassicalStager, night: Night, candidates: NDArray[np.bool_], seed: int) -> ClassicalStager:
    """Recentre and correct a stager. ``candidates`` (epochs, classes) are the classes that the scorer allows."""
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
    """Draw epochs from the cohort's Gaussians, and give the stage of each."""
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


def finetuning_labels(finetuning: FinetuneSettings, night: Night, candidates: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the ``candidates`` that the method may learn from. Raise if they are too few."""
    if finetuning.method == "no_labels":
        candidates = np.zeros_like(candidates)
        if (count := unscored_epochs(night.epochs, candidates).sum()) < FEWEST_EPOCHS:
            raise InputError(
                f"{night.entry.name} has {count} epochs with a usable signal that may be sleep, and fine-tuning "
                f"needs at least {FEWEST_EPOCHS}. Look at its flags with `sleepnet stage`, or give another recording."
            )
    elif finetuning.method != "default":
        raise InputError(
            f"A model on features has no fine-tuning method '{finetuning.method}'. "
            "Use the method 'default', which learns from the patient's scored epochs."
        )
    elif (scored := candidates.any(axis=1).sum()) < FEWEST_EPOCHS:
        raise InputError(
            f"{night.entry.name} has {scored} scored epochs with a usable signal, and fine-tuning needs at least "
            f"{FEWEST_EPOCHS}. Score more of them, or give more hours."
        )
    return candidates


def finetune_classical(fitted: Fitted, night: Night, scheme: Scheme, finetuning: FinetuneSettings) -> Fitted:
    """Recentre a classical model's features on one patient, and learn a linear correction from the scored epochs."""
    before = cast(ClassicalStager, fitted.stager)
    stager = _corrected(before, night, finetuning_labels(finetuning, night, night.candidates(scheme)), finetuning.seed)
    new = (stager.reference.shares > 0) & (before.reference.shares == 0)
    return replace(fitted, stager=stager, variants=with_new_classes(fitted.variants, new))
