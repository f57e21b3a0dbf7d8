"""Fine-tuning a network on one patient, from their scored epochs and their unscored signal.

The default method has three steps. Batch norm moves towards the recording, if that explains the labels better.
The encoder learns from the labels. Then encoder and heads learn from the whole recording, by pseudo-labels.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sleepnet.core.epochs import Epochs
from sleepnet.core.parallel import available_cores
from sleepnet.core.stages import class_indices
from sleepnet.data.night import Night
from sleepnet.finetuning.distillation import DistillationLoss
from sleepnet.finetuning.nights import CannotFinetune, seen_stages
from sleepnet.hmm.chain import Chain, Floats
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.inference.trained import TrainedModel
from sleepnet.nn.encoder import batch_norms, last_layers
from sleepnet.nn.lstm import Lstm
from sleepnet.nn.network import EpochClassifier, Network, is_causal
from sleepnet.stagers.classifiers import softmax
from sleepnet.stagers.network import NetworkStager
from sleepnet.stagers.protocol import Fitted, Variant
from sleepnet.training.method import FinetuneSettings, Hardware, method_from
from sleepnet.training.neural.assembly import exported
from sleepnet.training.neural.augmentation import Augmentation
from sleepnet.training.neural.bank import SignalBank
from sleepnet.training.neural.batch_norm import measure_batch_norm
from sleepnet.training.neural.batches import (
    Examples,
    ExamplesDataModule,
    Labels,
    Sequences,
    SingleEpochs,
)
from sleepnet.training.neural.callbacks import EachStep, StopOnNan
from sleepnet.training.neural.devices import training_device
from sleepnet.training.neural.method import NetworkMethod
from sleepnet.training.neural.modules import EncoderModule, SequenceModule, StageModule
from sleepnet.training.neural.recipe import Recipe
from sleepnet.training.neural.subjects import encoder_features
from sleepnet.training.neural.trainers import new_trainer, quiet_lightning, run_trainer, torch_threads

_SHARPNESS = 0.7  # neighbouring epochs are far from independent
_BALANCE, _MAX_WEIGHT = 0.5, 5.0
_PRIOR_EPOCHS = 40  # how many of the patient's epochs weigh as much as a stage's old mean


def with_unseen_stages(
    posterior: Floats, before: NDArray[np.int64], labelled: NDArray[np.bool_], usable: NDArray[np.bool_]
) -> Floats:
    """Keep a stage that the scored epochs lack, such as REM, where the model gave it ``before``.

    Its nearest scored stage would otherwise take it over. The model's false alarms in the scored epochs tell
    what share of it is false in the others, and that share is not kept.
    """
    scored, unseen = labelled.any(axis=1), ~seen_stages(labelled)
    if not unseen.any() or not (unscored := usable & ~scored).any():
        return posterior
    given = before[:, None] == np.arange(len(unseen))
    false_share = (given & ~labelled)[scored].mean(axis=0) / np.maximum(given[unscored].mean(axis=0), 1e-9)
    kept = (given & unseen & unscored[:, None]) * np.clip(1 - false_share, 0, 1)
    missing = np.maximum(kept - posterior, 0)
    others = np.where(missing > 0, 0, posterior)
    scale = 1 - missing.sum(axis=1, keepdims=True) / np.maximum(others.sum(axis=1, keepdims=True), 1e-9)
    return np.where(missing > 0, kept, others * scale)


def pseudo_labels(
    logits: Floats,
    labelled: NDArray[np.bool_],
    usable: NDArray[np.bool_],
    chain: Chain | None,
    before: NDArray[np.int64],
) -> Labels:
    """Label every usable epoch by an HMM whose scored epochs are known, so that each tells of its neighbours.

    ``before`` holds the whole model's classes from before the fine-tuning.
    """
    scored = labelled.sum(axis=1) > 0
    evidence = softmax(np.where(scored[:, None] & ~labelled, logits.min() - 50, logits))
    posterior = np.nan_to_num(Variant("", chain=chain, sharpness=_SHARPNESS).decode(evidence, usable)[1])
    posterior = with_unseen_stages(posterior, before, labelled, usable)
    guessed = (posterior.argmax(axis=1)[:, None] == np.arange(labelled.shape[1])) & usable[:, None]
    candidates = np.where((labelled.sum(axis=1) == 1)[:, None], labelled, guessed)
    weights = Labels.of([candidates], _BALANCE, _MAX_WEIGHT).weights
    return Labels(candidates, weights, np.ones_like(candidates))


@dataclass(frozen=True)
class Schedule:
    """How long and how fast one part of a network learns."""

    steps: int
    batch: int
    learning_rate: float
    augmentation: Augmentation | None = None

    def with_choices(self, settings: FinetuneSettings) -> Schedule:
        """Put in whatever the user has set."""
        given = {name: getattr(settings, name) for name in ("steps", "batch", "learning_rate")}
        return replace(self, **{name: value for name, value in given.items() if value is not None})


_THESIS = (Schedule(120, 100, 1e-4), Schedule(60, 8, 1e-4))
_SCHEDULES = {  # for the encoder, and for a sequence head
    "default": (
        Schedule(140, 48, 5e-4, Augmentation(shift_seconds=15, gain=1.15, polarity=True, noise=0.05)),
        Schedule(60, 8, 1e-3),
    ),
    "thesis": _THESIS,
    "plain": _THESIS,
}
_BATCH_NORM_EPOCHS = 1000
_IF_NAN = "Lower the learning rate of the fine-tuning, and check the recording with `sleepnet inspect`."


def run_schedule(
    module: StageModule,
    examples: Examples,
    schedule: Schedule,
    hardware: Hardware,
    seed: int,
    stepped: Callable[[], None],
) -> None:
    """Train a module in this process, since starting more would take longer than the work, and leave it on the CPU."""
    data = ExamplesDataModule(examples, None, schedule.batch, schedule.steps, seed, schedule.augmentation)
    with quiet_lightning():
        callbacks = [StopOnNan(_IF_NAN), EachStep(stepped)]
        run_trainer(
            new_trainer(replace(hardware, devices=1), callbacks, max_epochs=1, limit_val_batches=0), module, data
        )
    module.cpu().eval()


class PatientTraining:
    """The steps of fine-tuning, which change ``network`` in place. ``features`` are its encoder's as it now is."""

    features: Tensor

    def __init__(
        self, network: Network, recipe: Recipe, epochs: Epochs, scaled: bool, finetuning: FinetuneSettings
    ) -> None:
        self.network, self.recipe, self.usable, self.finetuning = network, recipe, epochs.usable, finetuning
        self._bank = SignalBank([epochs], scaled, finetuning.hardware.resident)
        self._device = training_device(finetuning.hardware)
        # The user sets the encoder's schedule, and a sequence head's follows in proportion.
        usual, head = _SCHEDULES.get(finetuning.method, _THESIS)
        self._encoder = own = usual.with_choices(finetuning)
        rate = head.learning_rate * own.learning_rate / usual.learning_rate
        self._head = replace(head, steps=max(1, round(head.steps * own.steps / usual.steps)), learning_rate=rate)
        self._done, self._total = 0, own.steps + (finetuning.method != "plain") * len(network.heads) * self._head.steps

    def encode(self) -> Tensor:
        self.features = encoder_features(self.network.cnn, self._bank, self.usable, self._device)
        return self.features

    @torch.no_grad()
    def cnn_logits(self) -> Floats:
        return np.asarray(self.network.cnn.linear(self.features.float()), dtype=np.float64)

    def move_batch_norm(self, unless_worse_on: NDArray[np.bool_] | None = None) -> None:
        """Move batch norm halfway to this recording; all the way would take its mix of stages for the norm.

        That helps a model on a foreign recording and harms one that suits it, so any labels decide.
        """
        encoder, labels = self.network.cnn.encoder, unless_worse_on

        def likelihood() -> float:
            return (
                0.0 if labels is None else float(np.log((softmax(self.cnn_logits()) * labels).sum(axis=1) + 0.01).sum())
            )

        state, features, before = (
            deepcopy(encoder.state_dict()),
            getattr(self, "features", torch.empty(0)),
            likelihood(),
        )
        rows = np.random.default_rng(self.finetuning.seed).permutation(np.flatnonzero(self.usable))[:_BATCH_NORM_EPOCHS]
        parts = np.array_split(rows, max(1, len(rows) // 100))
        batches = (next(self._bank.batches(part, len(part), self._device)) for part in parts)
        measure_batch_norm(encoder.to(self._device), batches, share=0.5)
        encoder.cpu()
        if labels is not None:
            self.encode()
            if likelihood() <= before:
                encoder.load_state_dict(state)
                self.features = features

    def _stepped(self) -> None:
        self._done += 1
        if self.finetuning.progress:
            self.finetuning.progress(min(self._done, self._total), self._total)

    def _train(
        self, part: nn.Module, layers: list[nn.Module], examples: Examples, labels: Labels, schedule: Schedule
    ) -> None:
        """Train some ``layers`` of a part. Batch norm's statistics stand still, since these batches may lack stages."""
        hardware, plain = self.finetuning.hardware, self.finetuning.method == "plain"
        loss = None if plain else DistillationLoss(part, labels.candidates, self.cnn_logits().argmax(axis=1))
        part.eval().requires_grad_(False)
        for layer in layers:
            layer.requires_grad_(True)
        for layer in part.modules():
            if isinstance(layer, nn.RNNBase):  # cuDNN differentiates these only in training mode
                layer.train().dropout = 0.0
        kind = EncoderModule if isinstance(part, EpochClassifier) else SequenceModule
        hardware = hardware if kind is EncoderModule else replace(hardware, precision="fp32")
        module = kind(part, learning_rate=schedule.learning_rate, one_cycle=True, loss=loss)
        run_schedule(module, examples, schedule, hardware, self.finetuning.seed + self._done, self._stepped)

    def train_encoder(self, layers: list[nn.Module], labels: Labels, share: float = 1.0) -> None:
        """Train some of the encoder's layers, for this ``share`` of its steps."""
        schedule = replace(self._encoder, steps=max(1, round(share * self._encoder.steps)))
        self._train(self.network.cnn, layers, SingleEpochs(self._bank, labels), labels, schedule)
        self.encode()

    def train_heads(self, labels: Labels) -> None:
        for head in self.network.heads:
            if self.recipe.lstm_residual and isinstance(head, Lstm):
                head.start_from(self.network.cnn.linear, afresh=False)
            runs = Sequences(self.features, [self.usable], labels, self.recipe.sequence_length, not is_causal(head))
            self._train(head, [head], runs, labels, self._head)


def _moved_gaussians(
    gaussians: StageGaussians, before: NDArray[Any], after: NDArray[Any], labels: NDArray[np.int64]
) -> StageGaussians:
    """Move every stage's Gaussian with the features, and that of a scored stage further, towards the patient."""
    moved = replace(gaussians, centre=gaussians.centre + (after - before).mean(axis=0, dtype=np.float64))
    points, means = moved.components(after), moved.means.copy()
    for label in np.unique(labels[labels >= 0]):
        own = points[labels == label]
        means[label] = (own.sum(axis=0) + _PRIOR_EPOCHS * means[label]) / (len(own) + _PRIOR_EPOCHS)
    return replace(moved, means=means)


def finetune_network(model: TrainedModel, night: Night, finetuning: FinetuneSettings) -> Fitted:
    """Make a new stager for one patient, from a model whose stager is a network."""
    method, fitted, scheme = cast(NetworkMethod, method_from(model.method)), model.fitted, model.scheme
    architecture, recipe = method.architecture.named_in(finetuning), method.recipe
    with torch_threads(finetuning.hardware.threads or available_cores()):
        stager = cast(NetworkStager, fitted.stager)
        network = architecture.restored(stager, len(night.epochs.channels), len(scheme.classes)).eval()
        training = PatientTraining(network, recipe, night.epochs, stager.scaled, finetuning)
        if finetuning.method != "no_labels":
            return _with_labels(training, fitted, night.candidates(scheme))
        if not batch_norms(network.cnn.encoder):
            raise CannotFinetune(
                "Without labels only batch norm can be fine-tuned, and this encoder has none. Score some epochs."
            )
        training.move_batch_norm()
        return replace(fitted, stager=replace(stager, **exported(network, recipe.sequence_length)))


def _with_labels(training: PatientTraining, fitted: Fitted, labelled: NDArray[np.bool_]) -> Fitted:
    stager, network, usable = cast(NetworkStager, fitted.stager), training.network, training.usable
    method, recipe = training.finetuning.method, training.recipe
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
    if method != "plain":  # the patient is familiar now
        distances = gaussians.distances(gaussians.components(after[usable])).min(axis=1)
        stager = replace(stager, familiar_distance=max(stager.familiar_distance, float(np.percentile(distances, 95))))
    return replace(fitted, stager=stager)
