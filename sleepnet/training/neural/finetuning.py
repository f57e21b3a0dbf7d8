"""Fine-tuning a network on one patient without losing the stages that their scored epochs lack."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from sleepnet.cores import available_cores
from sleepnet.data.night import Night
from sleepnet.errors import InputError
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.nn.encoder import batch_norms, last_layers
from sleepnet.nn.lstm import Lstm
from sleepnet.nn.network import EpochClassifier, is_causal
from sleepnet.stagers.network import NetworkStager
from sleepnet.stagers.protocol import Fitted
from sleepnet.stages import Scheme, class_indices
from sleepnet.training.method import Adaptation, Hardware
from sleepnet.training.neural import calibration
from sleepnet.training.neural.architecture import Architecture
from sleepnet.training.neural.assembly import exported
from sleepnet.training.neural.augmentation import Augmentation
from sleepnet.training.neural.bank import SignalBank
from sleepnet.training.neural.batches import Examples, Labels, Sequences, SingleEpochs
from sleepnet.training.neural.callbacks import EachStep, StopOnNan
from sleepnet.training.neural.devices import training_device
from sleepnet.training.neural.distillation import DistillationLoss
from sleepnet.training.neural.loaders import ExamplesDataModule
from sleepnet.training.neural.modules import EncoderModule, SequenceModule
from sleepnet.training.neural.recipe import Recipe
from sleepnet.training.neural.subjects import encoder_features
from sleepnet.training.neural.trainers import new_trainer, quiet_lightning, run_trainer, torch_threads


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch: int
    learning_rate: float
    augmentation: Augmentation | None = None


_ENCODER_SCHEDULES = {
    "default": Schedule(120, 64, 3e-4, Augmentation(shift_seconds=15, gain=1.15, polarity=True, noise=0.05)),
    "thesis": Schedule(120, 100, 1e-4),
}
_HEAD_SCHEDULE = Schedule(60, 8, 1e-4)
_BLOCK, _EVERY = 6, 6  # one 3 min block in six is kept from training, to calibrate on
_PRIOR_EPOCHS = 40  # how many of the patient's epochs weigh as much as a stage's old mean
_IF_NAN = "Lower the learning rate of the fine-tuning, and check the recording with `sleepnet inspect`."


def _schedules(adaptation: Adaptation) -> tuple[Schedule, Schedule]:
    """The encoder's, as the user has set it, and a sequence head's, which follows in proportion."""
    usual = _ENCODER_SCHEDULES[adaptation.method]
    given = {name: getattr(adaptation, name) for name in ("steps", "batch", "learning_rate")}
    own = replace(usual, **{name: value for name, value in given.items() if value is not None})
    steps = max(1, round(_HEAD_SCHEDULE.steps * own.steps / usual.steps))
    rate = _HEAD_SCHEDULE.learning_rate * own.learning_rate / usual.learning_rate
    return own, replace(_HEAD_SCHEDULE, steps=steps, learning_rate=rate)


def _train(
    part: nn.Module,
    layers: list[nn.Module],
    examples: Examples,
    loss: DistillationLoss,
    schedule: Schedule,
    hardware: Hardware,
    seed: int,
    stepped: Callable[[], None],
) -> None:
    """Train some ``layers`` of a part. Batch norm's statistics stand still, since these batches may lack stages."""
    part.eval().requires_grad_(False)
    for layer in layers:
        layer.requires_grad_(True)
    for layer in part.modules():
        if isinstance(layer, nn.RNNBase):  # cuDNN differentiates these only in training mode
            layer.train().dropout = 0.0
    kind = EncoderModule if isinstance(part, EpochClassifier) else SequenceModule
    module = kind(part, learning_rate=schedule.learning_rate, one_cycle=True, loss=loss)
    data = ExamplesDataModule(examples, None, schedule.batch, schedule.steps, seed, schedule.augmentation)
    with quiet_lightning():
        trainer = new_trainer(hardware, [StopOnNan(_IF_NAN), EachStep(stepped)], max_epochs=1, limit_val_batches=0)
        run_trainer(trainer, module, data)
    part.cpu().eval()


@torch.no_grad()
def _update_batch_norm(
    encoder: nn.Module, bank: SignalBank, usable: NDArray[np.bool_], seed: int, device: torch.device
) -> None:
    """Move the statistics halfway to this recording. All the way would take its stage mix for the norm."""
    rows = np.random.default_rng(seed).permutation(np.flatnonzero(usable))[:2000]
    parts = np.array_split(rows, max(1, len(rows) // 100))
    encoder.to(device).eval()
    for norm in batch_norms(encoder):
        norm.train().momentum = 1 - 0.5 ** (1 / len(parts))
    for part in parts:
        encoder(next(bank.batches(part, len(part), device)))
    encoder.cpu().eval()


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
    architecture: Architecture, recipe: Recipe, fitted: Fitted, night: Night, scheme: Scheme, adaptation: Adaptation
) -> Fitted:
    """A new stager for one patient. ``fitted`` stays as it is."""
    hardware = replace(adaptation.hardware, devices=1)  # starting more processes would take longer than the work
    with torch_threads(hardware.threads or available_cores()):
        return _finetuned(architecture, recipe, fitted, night, scheme, replace(adaptation, hardware=hardware))


def _finetuned(
    architecture: Architecture, recipe: Recipe, fitted: Fitted, night: Night, scheme: Scheme, adaptation: Adaptation
) -> Fitted:
    stager, usable, seed = cast(NetworkStager, fitted.stager), night.epochs.usable, adaptation.seed
    network = architecture.restored(stager, night.epochs.signals.shape[1], len(scheme.classes)).eval()
    cnn, hardware, device = network.cnn, adaptation.hardware, training_device(adaptation.hardware)
    bank, length = SignalBank([night.epochs], stager.scaled, hardware.resident), recipe.sequence_length
    if adaptation.method == "no_labels":
        if not batch_norms(cnn.encoder):
            raise InputError(
                "Without labels only batch norm can be fine-tuned, and this encoder has none. Score some epochs."
            )
        _update_batch_norm(cnn.encoder, bank, usable, seed, device)
        return replace(fitted, stager=replace(stager, **exported(network, length)))

    candidates = night.candidates(scheme)
    held_out = (np.cumsum(candidates.any(axis=1)) // _BLOCK) % _EVERY == _EVERY // 2
    labelled = candidates & ~held_out[:, None]
    (schedule, head_schedule), done = _schedules(adaptation), count(1)
    total = schedule.steps + len(network.heads) * head_schedule.steps

    def stepped() -> None:
        if adaptation.progress:
            adaptation.progress(next(done), total)

    before = encoder_features(cnn, bank, usable, device)
    start = cnn.head(before.float()).detach()
    layers: list[nn.Module] = [cnn]
    if adaptation.method == "thesis":
        layers = last_layers(cnn.encoder) or [cnn.head]
    else:
        _update_batch_norm(cnn.encoder, bank, usable, seed, device)
    singles = SingleEpochs(bank, Labels.of([labelled], recipe.cnn.balance))
    _train(cnn, layers, singles, DistillationLoss(cnn, labelled, start), schedule, hardware, seed, stepped)

    after = encoder_features(cnn, bank, usable, device)
    for head in network.heads:
        if recipe.lstm_residual and isinstance(head, Lstm):
            head.start_from(cnn.linear, afresh=False)
        runs = Sequences(after, [usable], Labels.of([labelled], recipe.lstm.balance), length, not is_causal(head))
        loss = DistillationLoss(head, labelled, start)
        _train(head, [head], runs, loss, head_schedule, replace(hardware, precision="fp32"), seed, stepped)

    labels = class_indices(labelled)[usable]
    gaussians = _moved_gaussians(stager.gaussians, before.numpy()[usable], after.numpy()[usable], labels)
    stager = replace(stager, **exported(network, length), gaussians=gaussians)
    return _recalibrated(fitted, stager, after.float().numpy(), usable, candidates & held_out[:, None])


def _recalibrated(
    fitted: Fitted,
    stager: NetworkStager,
    features: NDArray[Any],
    usable: NDArray[np.bool_],
    held_out: NDArray[np.bool_],
) -> Fitted:
    logits = stager.night_logits(features, usable)
    temperatures = {name: calibration.temperature(logits[name], held_out, stager.temperatures[name]) for name in logits}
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
