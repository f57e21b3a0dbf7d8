"""``prior=pretrained``: choosing the pretrained classifier's weight in a model, and fine-tuning such a model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.night import Night
from sleepnet.epochs import PRETRAINED, Inputs
from sleepnet.errors import InputError
from sleepnet.hmm.chain import Floats
from sleepnet.inference.staging import NightEvidence
from sleepnet.progress import say
from sleepnet.stagers.blend import BlendStager, blended, unblended
from sleepnet.stagers.pretrained.classifiers import Classifiers
from sleepnet.stagers.pretrained.stager import PretrainedStager
from sleepnet.stagers.protocol import Fitted, Stager
from sleepnet.stagers.variants import Variant
from sleepnet.stages import Scheme
from sleepnet.training.method import Adaptation, Fold, Method
from sleepnet.training.pretrained import finetuned_pretrained

Candidates = NDArray[np.bool_]

_FEWEST_EPOCHS = 5  # of a stage, for a subject to hold it
_UNTESTED_WEIGHT = 0.75  # thousands of nights against a model that nobody has tested on every stage
_POOR_KAPPA, _GOOD_KAPPA = 0.5, 0.65  # of the prior on the cohort
_WEIGHTS = np.linspace(0, 1, 21)
_FEW_SUBJECTS = 10


def with_prior_features(inputs: Inputs) -> Inputs:
    """What to prepare, so that the prior can read the model's own signals."""
    if inputs.eeg is None:
        raise InputError("prior=pretrained needs an EEG, and this model reads none. Leave it out.")
    if PRETRAINED in inputs.features:
        raise InputError("model=pretrained is the prior itself. Leave out prior=pretrained.")
    return replace(inputs, features=(*inputs.features, PRETRAINED))


def _stages_held(nights: Sequence[Night], scheme: Scheme) -> dict[str, NDArray[np.bool_]]:
    """By subject. A partial label holds each of its classes."""
    counts: dict[str, NDArray[np.int64]] = {}
    for night in nights:
        counts[night.entry.subject] = counts.get(night.entry.subject, 0) + night.candidates(scheme).sum(axis=0)
    return {subject: count >= _FEWEST_EPOCHS for subject, count in counts.items()}


def prior_suggestion(nights: Sequence[Night], scheme: Scheme, inputs: Inputs) -> str | None:
    """Advice for a run without a prior, where few subjects hold every stage and they are not all infants."""
    held = _stages_held(nights, scheme)
    whole = sum(bool(stages.all()) for stages in held.values())
    infants = all(night.entry.age_days is not None and night.entry.age_days < 365 for night in nights)
    if inputs.eeg is None or PRETRAINED in inputs.features or infants or whole >= _FEW_SUBJECTS:
        return None
    return (
        f"Only {whole} of the {len(held)} subjects {'holds' if whole == 1 else 'hold'} every stage, which is few to "
        "learn them from. Try prior=pretrained, which blends the model with a classifier that learnt from 3,000 nights."
    )


def _staged(stager: Stager, variant: Variant, nights: Sequence[Night]) -> Floats:
    found = [NightEvidence.of(stager, [night.epochs]) for night in nights]
    return np.concatenate([variant.decode(one.evidence[variant.source], one.usable)[1] for one in found])


def _kappa(probabilities: Floats, candidates: Candidates) -> float:
    """Cohen's κ, with a partial label met by any of its classes."""
    rows = candidates.any(axis=1) & np.isfinite(probabilities).all(axis=1)
    if not rows.any():
        return 0.0
    given, candidates = np.eye(candidates.shape[1])[probabilities[rows].argmax(axis=1)], candidates[rows]
    chance = float(candidates.mean(axis=0) @ given.mean(axis=0))
    return float(((given * candidates).sum(axis=1).mean() - chance) / max(1 - chance, 1e-9))


def likeliest_weight(own: Floats, prior: Floats, candidates: Candidates) -> float:
    """The weight under which the labels are likeliest; none unless it also gives better stages."""
    rows = candidates.any(axis=1) & np.isfinite(own + prior).all(axis=1)
    own, prior, candidates = own[rows], prior[rows], candidates[rows]
    mixes = np.multiply.outer(1 - _WEIGHTS, (own * candidates).sum(axis=1))
    mixes += np.multiply.outer(_WEIGHTS, (prior * candidates).sum(axis=1))
    weight = float(_WEIGHTS[np.log(mixes + 1e-6).sum(axis=1).argmax()])
    better = _kappa((1 - weight) * own + weight * prior, candidates) > _kappa(own, candidates) + 0.01
    return weight if better else 0.0


def prior_weight(validated: float, holders: int, prior_kappa: float) -> float:
    """The weight that validation chose, drawn toward the prior while few of its subjects (``holders``) hold each stage.

    A prior that is poor on this cohort gets no such benefit of the doubt.
    """
    doubt = float(np.interp(prior_kappa, (_POOR_KAPPA, _GOOD_KAPPA), (0, 1))) / (1 + holders)
    return round(doubt * _UNTESTED_WEIGHT + (1 - doubt) * validated, 2)


def with_prior(fitted: Fitted, fold: Fold, inputs: Inputs) -> Fitted:
    """Add the variant ``blend`` as the default. The fold's nights were prepared by `with_prior_features`."""
    scheme, everybody = fold.scheme, [*fold.train, *fold.validation]
    prior, plain = PretrainedStager(scheme, Classifiers.reading(inputs.kinds)), Variant(PRETRAINED)

    def candidates(nights: Sequence[Night]) -> Candidates:
        return np.concatenate([night.candidates(scheme) for night in nights])

    # The prior has seen nobody here, so everybody can test it. Those with the most stages tell the most.
    held = _stages_held(everybody, scheme)
    most = max(stages.sum() for stages in held.values())
    fullest = [night for night in everybody if held[night.entry.subject].sum() >= most - 1]
    prior_kappa = _kappa(_staged(prior, plain, fullest), candidates(fullest))
    scored = np.any(list(held.values()), axis=0)
    holders = sum(_stages_held(fold.validation, scheme).values(), np.zeros(len(scored), dtype=int))
    validated, reason = 0.0, "No subject was left for validation"
    if fold.validation:
        own = _staged(fitted.stager, fitted.variant(None), fold.validation)
        validated = likeliest_weight(own, _staged(prior, plain, fold.validation), candidates(fold.validation))
        lacking = ", ".join(np.array(scheme.classes)[scored & (holders == 0)])
        reason = f"The validation subjects favour {validated:.0%}" + (f", but lack {lacking}" if lacking else "")
    weight = prior_weight(validated, int(min(holders[scored], default=0)), prior_kappa)
    reason += f". By itself the prior has κ {prior_kappa:.2f} on the subjects with the most stages."
    say(f"{fold.title or 'The model'}: the pretrained prior gets {weight:.0%} of the weight. {reason}")
    notes = fitted.notes | {"pretrained": True, "prior": {"weight": weight, "reason": reason}}
    return replace(blended(fitted, prior, weight), notes=notes)


def finetune_fitted(method: Method, fitted: Fitted, night: Night, scheme: Scheme, adaptation: Adaptation) -> Fitted:
    """Fine-tune any model. In a blend both parts learn from the patient, and their weights stay."""
    own = method.adapt(unblended(fitted), replace(night, epochs=night.epochs.leads[0]), scheme, adaptation)
    if not isinstance(stager := fitted.stager, BlendStager):
        return own
    for_prior = Adaptation("no_labels" if adaptation.method == "no_labels" else "default", adaptation.seed)
    return blended(own, finetuned_pretrained(stager.prior, night, for_prior), stager.weight)
