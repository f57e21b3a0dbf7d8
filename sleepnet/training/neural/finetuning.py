"""Fine-tuning a network on one patient, from their scored epochs and their unscored signal.

The default method has three steps. Batch norm moves towards the recording, if that explains the labels better.
The encoder learns from the labels. Then encoder and heads learn from the whole recording, by pseudo-labels.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from sleepnet.cores import available_cores
from sleepnet.data.night import Night
from sleepnet.errors import InputError
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.nn.encoder import batch_norms, last_layers
from sleepnet.stagers.network import NetworkStager
from sleepnet.stagers.protocol import Fitted
from sleepnet.stages import Scheme, class_indices
from sleepnet.training.method import FinetuneSettings
from sleepnet.training.neural import calibration
from sleepnet.training.neural.architecture import Architecture
from sleepnet.training.neural.assembly import exported
from sleepnet.training.neural.batches import Labels
from sleepnet.training.neural.patient_training import PatientTraining
from sleepnet.training.neural.pseudo_labels import pseudo_labels
from sleepnet.training.neural.recipe import Recipe
from sleepnet.training.neural.trainers import torch_threads

_BLOCK, _EVERY = 6, 6  # one 3 min block in six is kept from training, to calibrate on
_PLENTY = 200  # with fewer scored epochs, none can be spared for that
_PRIOR_EPOCHS = 40  # how many of the patient's epochs weigh as much as a stage's old mean


def _moved_gaussians(
    gaussians: StageGaussians, before: NDArray[Any], after: NDArray[Any], labels: NDArray[np.int64]
) -> StageGaussians:
    """Every stage moves with the features, and a stage that was seen moves on towards the patient."""
    moved = replace(gaussians, centre=gaussians.centre + (after - before).mean(axis=0, dtype=np.float64))
    points, means = moved.components(after), moved.means.copy()
    for label in np.unique(labels[labels >= 0]):
        own = points[labels == label]
        means[label] = (own.sum(axis=0) + _PRIOR_EPOCHS * means[label]) / (len(own) + _PRIOR_EPOCHS)
    return replace(moved, means=means)


def finetune_network(
    architecture: Architecture,
    recipe: Recipe,
    fitted: Fitted,
    night: Night,
    scheme: Scheme,
    finetuning: FinetuneSettings,
) -> Fitted:
    """A new stager for one patient. ``fitted`` stays as it is."""
    hardware = replace(finetuning.hardware, devices=1)  # starting more processes would take longer than the work
    with torch_threads(hardware.threads or available_cores()):
        stager = cast(NetworkStager, fitted.stager)
        network = architecture.restored(stager, night.epochs.signals.shape[1], len(scheme.classes)).eval()
        training = PatientTraining(network, recipe, night.epochs, stager.scaled, replace(finetuning, hardware=hardware))
        if finetuning.method != "no_labels":
            return _with_labels(training, fitted, night.candidates(scheme))
        if not batch_norms(network.cnn.encoder):
            raise InputError(
                "Without labels only batch norm can be fine-tuned, and this encoder has none. Score some epochs."
            )
        training.move_batch_norm()
        return replace(fitted, stager=replace(stager, **exported(network, recipe.sequence_length)))


def _with_labels(training: PatientTraining, fitted: Fitted, candidates: NDArray[np.bool_]) -> Fitted:
    stager, network, usable = cast(NetworkStager, fitted.stager), training.network, training.usable
    method, recipe, scored = training.finetuning.method, training.recipe, np.cumsum(candidates.any(axis=1))
    held_out = ((scored // _BLOCK) % _EVERY == _EVERY // 2) & (scored[-1] >= _PLENTY) & (method != "plain")
    labelled = candidates & ~held_out[:, None]
    labels = Labels.of([labelled], recipe.cnn.balance, recipe.cnn.max_weight)
    before = training.encode()
    if method == "default":
        evidence = stager.calibrated(stager.logits(before.float().numpy(), usable, {}))["lstm"]
        earlier = fitted.variants["lstm_hmm"].decode(evidence, usable)[0]
        training.move_batch_norm(unless_worse_on=labelled)
        training.train_encoder([network.cnn], labels, share=0.5)
        labels = pseudo_labels(training.cnn_logits(), labelled, usable, fitted.variants["hmm_s"].chain, earlier)
        training.train_encoder([network.cnn], labels, share=0.5)
    else:
        training.train_encoder(last_layers(network.cnn.encoder) or [network.cnn.head], labels)
    if method != "plain":
        training.train_heads(labels)
    after = training.features.float().numpy()
    gaussians = _moved_gaussians(
        stager.gaussians, before.numpy()[usable], after[usable], class_indices(labelled)[usable]
    )
    stager = replace(stager, **exported(network, recipe.sequence_length), gaussians=gaussians)
    if method == "plain":
        return replace(fitted, stager=stager)
    return _recalibrated(fitted, stager, after, usable, candidates & held_out[:, None])


def _recalibrated(
    fitted: Fitted,
    stager: NetworkStager,
    features: NDArray[Any],
    usable: NDArray[np.bool_],
    held_out: NDArray[np.bool_],
) -> Fitted:
    logits = stager.night_logits(features, usable)
    temperatures = {
        name: calibration.temperature(values, held_out, stager.temperatures[name], bounded=True)
        for name, values in logits.items()
    }
    distances = stager.gaussians.distances(stager.gaussians.components(features[usable])).min(axis=1)
    familiar = max(stager.familiar_distance, float(np.percentile(distances, 95)))
    variants = {
        name: variant
        if variant.emissions is None
        else replace(
            variant, emissions=calibration.emissions(class_indices(held_out), logits["cnn"], variant.emissions)
        )
        for name, variant in fitted.variants.items()
    }
    return Fitted(replace(stager, temperatures=temperatures, familiar_distance=familiar), variants, fitted.default)
