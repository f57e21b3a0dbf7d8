"""The order of training: the encoder, its sequence head, perhaps both together, and a causal head if one is lacking."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn

from sleepnet.nn.lstm import Lstm
from sleepnet.nn.network import Network, head_name, is_causal
from sleepnet.training.method import Fold
from sleepnet.training.neural.batch_norm import measure_batch_norm
from sleepnet.training.neural.batches import Examples
from sleepnet.training.neural.devices import training_device
from sleepnet.training.neural.fitting import Rows, fit_phase
from sleepnet.training.neural.loaders import Augment, ExamplesDataModule
from sleepnet.training.neural.modules import EncoderModule, JointModule, SequenceModule
from sleepnet.training.neural.recipe import Phase, Recipe
from sleepnet.training.neural.stage_module import StageModule
from sleepnet.training.neural.subjects import Subjects
from sleepnet.training.neural.trainers import threads_each, torch_threads

_MEASURED_BATCHES = 20


@dataclass
class Phases:
    """One fold's training of ``network``, in place. ``groups`` are the training and any validation subjects."""

    network: Network
    groups: Sequence[Subjects]
    recipe: Recipe
    fold: Fold
    history: dict[str, Rows] = field(default_factory=dict)

    def _settings(self, phase: Phase) -> dict[str, Any]:
        extensions = self.fold.extensions
        return {
            "learning_rate": phase.learning_rate,
            "weight_decay": phase.weight_decay,
            "one_cycle": phase.one_cycle,
            "loss": extensions.loss() if extensions.loss else None,
            "optimizer": extensions.optimizer,
        }

    def _augmentation(self) -> Augment:
        factory = self.fold.extensions.augmentation
        return factory() if factory else self.recipe.augmentation

    def _fit(
        self, name: str, module: StageModule, phase: Phase, examples: Sequence[Examples], augment: Augment | None = None
    ) -> None:
        train, validation = examples[0], examples[1] if len(examples) > 1 else None
        steps = phase.steps_per_pass(train.size)
        data = ExamplesDataModule(train, validation, phase.batch, steps, self.fold.seed, augment)
        self.history[name] = fit_phase(module, data, phase, name, self.fold)

    def _encode(self) -> None:
        for group in self.groups:
            group.encode(self.network.cnn, training_device(self.fold.hardware))

    def train_encoder(self) -> None:
        phase, cnn = self.recipe.cnn, self.network.cnn
        if self.recipe.freeze_encoder:
            cnn.encoder.eval().requires_grad_(False)
        own = {name: getattr(self.recipe, name) for name in ("first_layer_l2", "absent_stage_offset")}
        module = EncoderModule(cnn, **own, **self._settings(phase))
        examples = [group.single_epochs(phase.balance, phase.max_weight) for group in self.groups]
        self._fit("cnn", module, phase, examples, self._augmentation())

    def remeasure_batch_norm(self) -> None:
        """On batches like the training's, augmentation included."""
        phase, encoder, device = self.recipe.cnn, self.network.cnn.encoder, training_device(self.fold.hardware)
        examples, augment = self.groups[0].single_epochs(phase.balance, phase.max_weight), self._augmentation()
        steps = min(_MEASURED_BATCHES, phase.steps_per_pass(examples.size))
        torch.manual_seed(self.fold.seed)
        rows = examples.draw(steps * phase.batch, np.random.default_rng(self.fold.seed))
        augment = augment.to(device) if isinstance(augment, nn.Module) else augment
        with torch_threads(threads_each(self.fold.hardware)):
            measure_batch_norm(
                encoder.to(device), (augment(batch.inputs) for batch in examples.batches(rows, phase.batch, device))
            )
        encoder.cpu()

    def train_heads(self, pretrained: Sequence[nn.Module] = ()) -> None:
        """``pretrained`` heads go on from the weights that they have. The groups end with the final features."""
        self._encode()
        for head in self.network.heads:
            if self.recipe.lstm_residual and isinstance(head, Lstm):
                head.start_from(self.network.cnn.linear, afresh=head not in pretrained)
            phase = self.recipe.lstm
            module = SequenceModule(head, **self._settings(phase))
            self._fit(head_name(head), module, phase, self._sequences(head, phase, signals=False))
            if self.recipe.joint and head is self.network.heads[0]:
                phase = self.recipe.joint_phase
                joint = JointModule(self.network.cnn, head, **self._settings(phase))
                self._fit("joint", joint, phase, self._sequences(head, phase, signals=True), self._augmentation())
                self._encode()

    def _sequences(self, head: nn.Module, phase: Phase, signals: bool) -> list[Examples]:
        length = self.recipe.sequence_length
        return [
            group.sequences(length, phase.balance, not is_causal(head), signals, phase.max_weight)
            for group in self.groups
        ]
