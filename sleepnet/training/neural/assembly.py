"""From a trained network to a stager: its graphs, its Gaussians, its calibration and its HMMs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import nn

from sleepnet.core.stages import Scheme, class_indices
from sleepnet.data.night import Night, stages_held
from sleepnet.hmm.chain import Chain, Floats
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.nn.graphs import onnx_graphs
from sleepnet.nn.network import Network, head_name
from sleepnet.stagers.classifiers import softmax
from sleepnet.stagers.network import NetworkStager
from sleepnet.stagers.protocol import Fitted, Variant
from sleepnet.training.decoders import class_shares, fit_decoder, inverse_shares
from sleepnet.training.method import Fold
from sleepnet.training.neural.recipe import Recipe
from sleepnet.training.neural.simulated_nights import nights_for_transitions
from sleepnet.training.neural.subjects import Subjects

_FAMILIAR_PERCENTILE = 99
_PSEUDO_EPOCHS = 20.0
_GAUSSIAN_EPOCHS = 30_000  # ample for 50 components, and bounds the memory
_CHAIN_TEMPERATURE, _UNTESTED_CHAIN_TEMPERATURE = 1.5, 2.4


def temperature(logits: Floats, candidates: NDArray[np.bool_], near: float = 1.0, bounded: bool = False) -> float:
    """Find the divisor of the logits that makes the labels likeliest; few labels keep it ``near``.

    If ``bounded``, the labels may make the model less sure than that, but not surer.
    """
    scored = candidates.any(axis=1)
    logits, candidates = logits[scored], candidates[scored]
    ratios = np.geomspace(1 / 4, 4, 57)
    ratios = ratios[ratios > 0.999] if bounded else ratios
    losses = [-np.log((softmax(logits / (near * ratio)) * candidates).sum(axis=1) + 1e-12).sum() for ratio in ratios]
    return float(near * ratios[np.argmin(losses + _PSEUDO_EPOCHS * np.log(ratios) ** 2)])


def with_chain_temperature(
    variant: Variant, evidence: Sequence[Floats], nights: Sequence[Night], scheme: Scheme, tested: bool = True
) -> Variant:
    """Calibrate the probabilities of a variant that has an HMM. Its stages stay as they are."""
    if variant.chain is None:
        return variant
    decoded = [variant.decode(one, night.epochs.usable)[1] for one, night in zip(evidence, nights, strict=True)]
    candidates = np.concatenate([night.candidates(scheme) for night in nights])
    near = _CHAIN_TEMPERATURE if tested else _UNTESTED_CHAIN_TEMPERATURE
    found = temperature(np.log(np.concatenate(decoded) + 1e-30), candidates, near, bounded=not tested)
    return replace(variant, temperature=found)


def _emissions(labels: NDArray[np.int64], logits: Floats) -> Floats:
    """Count how often each stage is taken for each other. A rare stage is assumed to be mostly right."""
    classes = logits.shape[1]
    counts = _PSEUDO_EPOCHS * (0.7 * np.eye(classes) + 0.3 / classes)
    np.add.at(counts, (labels[labels >= 0], logits.argmax(axis=1)[labels >= 0]), 1)
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))


def familiar_distance(distances: Floats) -> float:
    """Find the distance to the nearest stage that only one held-out epoch in a hundred exceeds."""
    return max(float(np.percentile(distances.min(axis=1), _FAMILIAR_PERCENTILE)), 1e-6)


def arrays_of(module: nn.Module) -> dict[str, NDArray[Any]]:
    """Copy a module's state dict into NumPy arrays."""
    return {name: value.detach().cpu().contiguous().numpy().copy() for name, value in module.state_dict().items()}


def exported(network: Network, window: int) -> dict[str, Any]:
    """Export a network as the fields of a `NetworkStager`."""
    fields = {"graphs": onnx_graphs(network, network.cnn.settings["channels"], window), "weights": arrays_of(network)}
    if network.offline is None:
        return fields
    return fields | {"offline_head": head_name(network.offline), "window": window}


def _gaussians(train: Subjects, components: int, seed: int) -> StageGaussians:
    rows, classes = np.flatnonzero(train.candidates[: train.real_epochs].any(axis=1)), train.candidates.shape[1]
    rows = np.sort(np.random.default_rng(seed).permutation(rows)[:_GAUSSIAN_EPOCHS])
    # A partial label counts for its first class, should that class have no epochs of its own.
    known = np.isin(np.arange(classes), train.classes[rows])
    first = train.candidates[rows].argmax(axis=1)
    labels = np.where(known[first], train.classes[rows], first)
    return StageGaussians.fitted(train.features[rows].astype(np.float32), labels, classes, components)


def _smoothed(source: str, evidence: Sequence[Floats], fold: Fold, balance: float) -> Variant:
    # The decoder divides out half of the stages' prior, which balanced training has taken out already. So just that
    # half goes back in: the transitions hold the prior too, and with more of it N1 would hardly ever be given.
    prior = inverse_shares(class_shares(fold.train, fold.scheme), -0.5 * balance)
    posteriors = [night * prior for night in evidence] if fold.validation else []
    smoother = fit_decoder("hmm", source, posteriors, fold.validation, fold.train, fold.scheme)
    return replace(smoother, weights=prior * np.asarray(smoother.weights))


def assembled(
    network: Network,
    groups: Sequence[Subjects],
    fold: Fold,
    recipe: Recipe,
    components: int,
    causal: str = "lstm",
    simulated: Sequence[Night] = (),
) -> Fitted:
    """Make a stager of a trained network, calibrated on the validation subjects or else on the training ones.

    ``groups`` hold the final encoder's features. ``causal`` is "cnn" if the network's LSTM was never trained.
    """
    stager = NetworkStager(
        **exported(network, recipe.sequence_length),
        gaussians=_gaussians(groups[0], components, fold.seed),
        scaled=recipe.scale_amplitude,
        lstm_span=None if recipe.carry_state else recipe.sequence_length,
    )
    subjects, classes, logits, distances = groups[-1], len(fold.scheme.classes), [], []
    nights, candidates = fold.validation or fold.train, subjects.candidates[: subjects.real_epochs]
    usables = subjects.usable[: len(nights)]
    for half, usable in zip(subjects.by_night(subjects.features), usables, strict=False):
        features = half.astype(np.float32)
        logits.append(stager.night_logits(features, usable))
        distances.append(stager.gaussians.distances(stager.gaussians.components(features)))
    joined = {name: np.concatenate([night[name] for night in logits]) for name in logits[0]}
    # Being right on some stages, or on its own training subjects, earns a network no confidence in the rest.
    taught = stages_held(groups[0].classes[: groups[0].real_epochs], classes)
    tested = bool(fold.validation) and bool(stages_held(subjects.classes, classes)[taught].all())
    temperatures = {name: temperature(values, candidates, bounded=not tested) for name, values in joined.items()}
    familiar = familiar_distance(np.concatenate(distances)[np.concatenate(usables)])
    if not fold.validation:  # the network is closer to its training subjects than to anyone new
        familiar *= 1.5
    stager = replace(stager, temperatures=temperatures, familiar_distance=familiar)
    evidence = {name: [softmax(night[name] / temperatures[name]) for night in logits] for name in temperatures}
    evidence["gaussians"] = list(map(stager.gaussians.likelihoods, distances))

    fold = replace(fold, train=nights_for_transitions(fold.train, simulated, fold.scheme))
    chain = Chain.counted([night.labels(fold.scheme) for night in fold.train], classes)
    emissions = _emissions(class_indices(candidates), joined["cnn"])
    variants = {
        "cnn": Variant("cnn"),
        causal: Variant(causal),
        "hmm_s": Variant("cnn", chain=chain, emissions=emissions),
        "hmm_f": Variant("gaussians", chain=chain),
        f"{causal}_hmm": _smoothed(causal, evidence[causal], fold, recipe.lstm.balance),
    }
    if offline := stager.offline_head:
        smoothed = _smoothed(offline, evidence[offline], fold, recipe.lstm.balance)
        variants[offline] = Variant(offline, causal_variant=causal)
        variants[f"{offline}_hmm"] = replace(smoothed, causal_variant=f"{causal}_hmm")
    variants = {
        name: with_chain_temperature(variant, evidence[variant.source], nights, fold.scheme, tested)
        for name, variant in variants.items()
    }
    return Fitted(stager, variants, f"{offline or causal}_hmm")
