"""The steps that fine-tuning is made of, on the same Lightning modules and device as training."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sleepnet.epochs import Epochs
from sleepnet.hmm.chain import Floats
from sleepnet.nn.lstm import Lstm
from sleepnet.nn.network import EpochClassifier, Network, is_causal
from sleepnet.stagers.classifiers import softmax
from sleepnet.training.method import FinetuneSettings
from sleepnet.training.neural.augmentation import Augmentation
from sleepnet.training.neural.bank import SignalBank
from sleepnet.training.neural.batch_norm import measure_batch_norm
from sleepnet.training.neural.batches import Examples, Labels, Sequences, SingleEpochs
from sleepnet.training.neural.callbacks import EachStep, StopOnNan
from sleepnet.training.neural.devices import training_device
from sleepnet.training.neural.distillation import DistillationLoss
from sleepnet.training.neural.loaders import ExamplesDataModule
from sleepnet.training.neural.modules import EncoderModule, SequenceModule
from sleepnet.training.neural.recipe import Recipe
from sleepnet.training.neural.subjects import encoder_features
from sleepnet.training.neural.trainers import new_trainer, quiet_lightning, run_trainer


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch: int
    learning_rate: float
    augmentation: Augmentation | None = None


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


class PatientTraining:
    """Changes ``network`` in place. ``features`` are those of its encoder as it now is."""

    features: Tensor

    def __init__(
        self, network: Network, recipe: Recipe, epochs: Epochs, scaled: bool, finetuning: FinetuneSettings
    ) -> None:
        self.network, self.recipe, self.usable, self.finetuning = network, recipe, epochs.usable, finetuning
        self._bank = SignalBank([epochs], scaled, finetuning.hardware.resident)
        self._device = training_device(finetuning.hardware)
        # The user sets the encoder's schedule, and a sequence head's follows in proportion.
        usual, head = _SCHEDULES.get(finetuning.method, _THESIS)
        given = {name: getattr(finetuning, name) for name in ("steps", "batch", "learning_rate")}
        self._encoder = own = replace(usual, **{name: value for name, value in given.items() if value is not None})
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
        """Halfway to this recording, since all the way would take its stage mix for the norm.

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
        start, hardware = torch.from_numpy(self.cnn_logits()), self.finetuning.hardware
        loss = None if self.finetuning.method == "plain" else DistillationLoss(part, labels.candidates, start)
        part.eval().requires_grad_(False)
        for layer in layers:
            layer.requires_grad_(True)
        for layer in part.modules():
            if isinstance(layer, nn.RNNBase):  # cuDNN differentiates these only in training mode
                layer.train().dropout = 0.0
        kind = EncoderModule if isinstance(part, EpochClassifier) else SequenceModule
        hardware = hardware if kind is EncoderModule else replace(hardware, precision="fp32")
        module = kind(part, learning_rate=schedule.learning_rate, one_cycle=True, loss=loss)
        seed = self.finetuning.seed + self._done
        data = ExamplesDataModule(examples, None, schedule.batch, schedule.steps, seed, schedule.augmentation)
        with quiet_lightning():
            callbacks = [StopOnNan(_IF_NAN), EachStep(self._stepped)]
            run_trainer(new_trainer(hardware, callbacks, max_epochs=1, limit_val_batches=0), module, data)
        part.cpu().eval()

    def train_encoder(self, layers: list[nn.Module], labels: Labels, share: float = 1.0) -> None:
        """For this ``share`` of the encoder's steps."""
        schedule = replace(self._encoder, steps=max(1, round(share * self._encoder.steps)))
        self._train(self.network.cnn, layers, SingleEpochs(self._bank, labels), labels, schedule)
        self.encode()

    def train_heads(self, labels: Labels) -> None:
        for head in self.network.heads:
            if self.recipe.lstm_residual and isinstance(head, Lstm):
                head.start_from(self.network.cnn.linear, afresh=False)
            runs = Sequences(self.features, [self.usable], labels, self.recipe.sequence_length, not is_causal(head))
            self._train(head, [head], runs, labels, self._head)
