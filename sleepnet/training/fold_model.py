"""From a fold's fitted stager to a model, with a summary of what it learnt from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.epochs import Inputs
from sleepnet.core.stages import Scheme, class_indices
from sleepnet.data.dataset import Dataset
from sleepnet.data.night import Night
from sleepnet.evaluation.metrics import kappa
from sleepnet.inference.cohorts import predict
from sleepnet.inference.model import Model
from sleepnet.inference.shift import training_profile
from sleepnet.inference.staging import NightEvidence
from sleepnet.io.channels.names import eeg_lead
from sleepnet.stagers.protocol import Fitted
from sleepnet.training.decoders import fit_decoder
from sleepnet.training.initial_model import with_origin
from sleepnet.training.method import Fold, method_from


def with_decoders(fitted: Fitted, fold: Fold, rules: Sequence[str]) -> Fitted:
    """Add a variant for each rule, on the default variant's evidence. The first becomes the default."""
    if not rules:
        return fitted
    default = fitted.variants[fitted.default]
    evidence = [NightEvidence.of(fitted.stager, [night.epochs]).evidence[default.source] for night in fold.validation]
    added = {
        f"{default.source}_{rule}": replace(
            fit_decoder(rule, default.source, evidence, fold.validation, fold.train, fold.scheme),
            causal_variant=default.causal_variant,
        )
        for rule in rules
    }
    return replace(fitted, variants=fitted.variants | added, default=next(iter(added)))


def stage_counts(nights: Sequence[Night], scheme: Scheme) -> dict[str, int]:
    """Count the usable, fully labelled epochs of each class."""
    labels = np.concatenate([np.empty(0, dtype=np.int64), *(night.labels(scheme) for night in nights)])
    return {name: int((labels == index).sum()) for index, name in enumerate(scheme.classes)}


def stage_counts_by_subject(nights: Sequence[Night], scheme: Scheme) -> dict[str, dict[str, int]]:
    subjects = sorted({night.entry.subject for night in nights})
    return {one: stage_counts([night for night in nights if night.entry.subject == one], scheme) for one in subjects}


def _inputs_used(inputs: Inputs, nights: Sequence[Night]) -> Inputs:
    """Name the EEG derivation that was really read, if every recording fell back on the same one."""
    used = {trace.derivation for night in nights for trace in night.epochs.traces.get("eeg", ())}
    if len(used) != 1 or not eeg_lead(*used):
        return inputs
    signals = (replace(one, derivation=min(used)) if one.name == "eeg" else one for one in inputs.signals)
    return replace(inputs, signals=tuple(signals))


def _validation_kappa(model: Model, nights: Sequence[Night]) -> float | None:
    if not nights:
        return None
    staged = [predict(model, night, [model.fitted.default]).predicted[model.fitted.default] for night in nights]
    predicted = np.concatenate([class_indices(one.candidates(model.scheme)) for one in staged])
    value = kappa(np.concatenate([night.labels(model.scheme) for night in nights]), predicted, len(model.classes))
    return None if np.isnan(value) else float(value)


def _age_range(nights: Sequence[Night]) -> list[float] | None:
    """Find the range of ages in years, widened to whole months or years so that it gives nobody's age."""
    years = [night.entry.age_days / DAYS_PER_YEAR for night in nights if night.entry.age_days is not None]
    if not years:
        return None
    low, high = min(years), max(years)
    low_steps, high_steps = (12 if age < 2 else 1 for age in (low, high))
    edges = math.floor(low * low_steps + 1e-6) / low_steps, (math.floor(high * high_steps + 1e-6) + 1) / high_steps
    return [round(edge, 3) for edge in edges]


def as_model(
    fitted: Fitted, fold: Fold, dataset: Dataset, settings: Mapping[str, Any], inputs: Inputs | None = None
) -> Model:
    """Make a model that can be saved. ``settings`` are the ``model`` settings that ``fitted`` was trained with.

    ``inputs`` is what the fold's nights were prepared with, if that is more than the method asks for.
    """
    method, learnt = method_from(settings), [*fold.train, *fold.validation]
    inputs = _inputs_used(method.inputs_used(inputs or method.inputs(dataset.inputs), fitted), learnt)
    model = Model(fold.scheme, inputs, fitted, settings, {})
    trained, validated = stage_counts(fold.train, fold.scheme), stage_counts(fold.validation, fold.scheme)
    summary = {
        "dataset": dataset.name,
        "simulated": dataset.simulated,
        "subjects": len({night.entry.subject for night in fold.train}),
        "validation_subjects": len({night.entry.subject for night in fold.validation}),
        "epochs": trained,
        "validation_kappa": _validation_kappa(model, fold.validation),
        "validation_lacks": [name for name in trained if fold.validation and not validated[name]],
        "age_years": _age_range(learnt),
        "profile": training_profile(learnt, fold.scheme),
        "fingerprints": sorted({night.fingerprint for night in learnt}),
    }
    if not fitted.stager.traits.learns_from_cohort:  # the cohort only measured it
        summary |= {"age_years": None, "profile": None, "fingerprints": []}
    if "simulated_share" in fitted.notes:
        summary["simulated_share"] = fitted.notes["simulated_share"]
    microvolts = fold.train[0].in_microvolts if method.needs_units else None
    return replace(model, training=with_origin(summary, fold.init), microvolts=microvolts)
