"""``prior=pretrained`` and ``prior=ensemble``: blending a model with published ones, and choosing their weight."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import PRETRAINED, Inputs
from sleepnet.core.errors import InputError
from sleepnet.core.progress import say
from sleepnet.core.stages import Scheme
from sleepnet.core.wording import counted
from sleepnet.data.night import Night, stages_held
from sleepnet.hmm.chain import Floats
from sleepnet.inference.published import published_model
from sleepnet.inference.staging import NightEvidence
from sleepnet.stagers.ensemble import EnsembleStager, Member, blended, mixed
from sleepnet.stagers.pretrained.stager import Classifiers, PretrainedStager
from sleepnet.stagers.protocol import Fitted, Stager, Variant
from sleepnet.training.method import Fold

Candidates = NDArray[np.bool_]

_UNTESTED_WEIGHT = 0.6  # thousands of nights against a model that nobody has tested on every stage
_POOR_KAPPA, _GOOD_KAPPA = 0.5, 0.65  # of the prior on the cohort
_WEIGHTS = np.linspace(0, 1, 21)
_FEW_SUBJECTS = 10


def with_prior_features(inputs: Inputs, name: str = PRETRAINED) -> Inputs:
    """Add what the prior needs to read the model's own signals. Raise `InputError` if it cannot be used."""
    published_model(name)  # a missing download is found before any training
    if inputs.eeg is None:
        raise InputError(f"prior={name} needs an EEG, and this model reads none. Leave it out.")
    if PRETRAINED in inputs.features:
        raise InputError(f"model=pretrained is a prior itself. Leave out prior={name}.")
    return inputs.with_features((*inputs.features, PRETRAINED))


def _stages_held(nights: Sequence[Night], scheme: Scheme) -> dict[str, NDArray[np.bool_]]:
    """Mark the classes that each subject holds. A partial label counts for each of its classes."""
    labels: dict[str, list[NDArray[np.int64]]] = {}
    for night in nights:
        labels.setdefault(night.entry.subject, []).append(np.nonzero(night.candidates(scheme))[1])
    return {subject: stages_held(np.concatenate(own), len(scheme.classes)) for subject, own in labels.items()}


def prior_suggestion(nights: Sequence[Night], scheme: Scheme, inputs: Inputs) -> str | None:
    """Suggest a prior for a run without one, where few subjects hold every stage and they are not all infants."""
    held = _stages_held(nights, scheme)
    whole = sum(bool(stages.all()) for stages in held.values())
    infants = all(night.entry.age_days is not None and night.entry.age_days < 365 for night in nights)
    if inputs.eeg is None or PRETRAINED in inputs.features or infants or whole >= _FEW_SUBJECTS:
        return None
    if whole == len(held):
        fact = f"The cohort has only {counted(whole, 'subject')} to learn from"
    elif whole:
        fact = f"Only {whole} of the {len(held)} subjects {'holds' if whole == 1 else 'hold'} every stage"
    else:
        fact = "No subject holds every stage"
    return f"{fact}. Try prior=pretrained, which blends the model with a classifier that learnt from 3,000 nights."


def _staged(stager: Stager, variant: Variant, nights: Sequence[Night]) -> Floats:
    found = [NightEvidence.of(stager, [night.epochs]) for night in nights]
    return np.concatenate([variant.decode(one.evidence[variant.source], one.usable)[1] for one in found])


def _candidates(nights: Sequence[Night], scheme: Scheme) -> Candidates:
    return np.concatenate([night.candidates(scheme) for night in nights])


def _kappa(probabilities: Floats, candidates: Candidates) -> float:
    """Compute Cohen's κ, with a partial label met by any of its classes."""
    rows = candidates.any(axis=1) & np.isfinite(probabilities).all(axis=1)
    if not rows.any():
        return 0.0
    given, candidates = np.eye(candidates.shape[1])[probabilities[rows].argmax(axis=1)], candidates[rows]
    chance = float(candidates.mean(axis=0) @ given.mean(axis=0))
    return float(((given * candidates).sum(axis=1).mean() - chance) / max(1 - chance, 1e-9))


def validated_weight(own: Floats, prior: Floats, candidates: Candidates) -> float:
    """Find the prior's weight under which the labels are likeliest. Each argument is (validation epochs, classes)."""
    rows = candidates.any(axis=1) & np.isfinite(own + prior).all(axis=1)
    own, prior, candidates = own[rows], prior[rows], candidates[rows]
    likelihoods = [np.log((mixed(own, prior, weight) * candidates).sum(axis=1) + 1e-6).sum() for weight in _WEIGHTS]
    return float(_WEIGHTS[np.argmax(likelihoods)])


def prior_weight(validated: float, subjects: int, prior_kappa: float) -> float:
    """Average the weight that validation chose with a default, and fade it out for a prior that is poor.

    Parameters
    ----------
    validated : float
        From `validated_weight`.
    subjects : int
        The validation subjects who hold the rarest stage. ``validated`` counts this many times, and the default once.
    prior_kappa : float
        The prior's own agreement with the cohort's scoring.
    """
    good = float(np.interp(prior_kappa, (_POOR_KAPPA, _GOOD_KAPPA), (0, 1)))
    return round(good * (_UNTESTED_WEIGHT + subjects * validated) / (1 + subjects), 2)


def _prior(name: str, scheme: Scheme, inputs: Inputs, cohort: str | None) -> Member:
    """Make a published model read the model's own signals, in place of those that it would choose."""
    model, trees = published_model(name, scheme).for_cohort(cohort), Classifiers.reading(inputs.kinds)
    fitted = PretrainedStager(scheme, trees).fitted()
    if isinstance(stager := model.fitted.stager, EnsembleStager):
        classifier, network = (replace(member, inputs=None) for member in stager.members)
        fitted = replace(stager, members=(replace(classifier, fitted=fitted), network)).fitted()
    return Member(name, fitted, scheme, about={"method": model.method, "training": model.training})


def with_prior(fitted: Fitted, fold: Fold, inputs: Inputs, name: str = PRETRAINED, cohort: str | None = None) -> Fitted:
    """Blend a model with a prior, as the new default variant ``blend``.

    Parameters
    ----------
    fitted : Fitted
    fold : Fold
        Its nights were prepared with ``inputs``.
    inputs : Inputs
        From `with_prior_features`.
    name : {"pretrained", "ensemble"}
    cohort : str, optional
        The ``dataset=`` name, so that networks which have seen it are left out.
    """
    scheme, validation, everybody = fold.scheme, fold.validation, [*fold.train, *fold.validation]
    member = _prior(name, scheme, inputs, cohort)
    prior, plain = member.fitted.stager, member.fitted.variant(None)
    # The prior has seen nobody here, so any subject can test it, and best those who hold the most stages.
    held = _stages_held(everybody, scheme)
    most = max(stages.sum() for stages in held.values())
    fullest = [night for night in everybody if held[night.entry.subject].sum() >= most - 1]
    prior_kappa = _kappa(_staged(prior, plain, fullest), _candidates(fullest, scheme))
    scored = np.any(list(held.values()), axis=0)
    subjects = sum(_stages_held(validation, scheme).values(), np.zeros(len(scored), dtype=int))  # for each class
    validated, found = 0.0, "No subject was left for validation"
    if validation:
        own = _staged(fitted.stager, fitted.variant(None), validation)
        validated = validated_weight(own, _staged(prior, plain, validation), _candidates(validation, scheme))
        lacking = ", ".join(np.array(scheme.classes)[scored & (subjects == 0)])
        found = f"The validation subjects favour {validated:.0%}" + (f", but lack {lacking}" if lacking else "")
    weight = prior_weight(validated, int(min(subjects[scored], default=0)), prior_kappa)
    poor = ", which is poor" if prior_kappa <= _POOR_KAPPA else ""
    reason = f"By itself it has κ {prior_kappa:.2f} on the subjects with the most stages{poor}. {found}."
    say(f"{fold.title or 'The model'}: the {name} prior gets {weight:.0%} of the weight. {reason}")
    blend = blended(fitted, replace(member, weight=weight))
    credit = [published.credit for published in blend.stager.traits.published]
    return replace(
        blend, notes=fitted.notes | {"credit": credit, "prior": {"name": name, "weight": weight, "reason": reason}}
    )
