"""The settings that train a network: the ``recipe`` config group."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sleepnet.core.errors import InputError
from sleepnet.core.validation import require
from sleepnet.core.wording import counted
from sleepnet.training.neural.augmentation import Augmentation


@dataclass(frozen=True)
class Phase:
    """How one part of the network is trained."""

    learning_rate: float
    batch: int
    passes: int
    balance: float = 0.0  # 0 keeps the natural class mix, 1 evens it
    patience: int | None = None  # stop after this many passes without better validation accuracy; keep the best
    one_cycle: bool = False  # warm up, then let the rate fall to nothing
    weight_decay: float = 0.0
    min_steps: int = 0  # passes are lengthened or shortened to keep the whole within these
    max_steps: int | None = None
    max_weight: float | None = None  # balancing lets an epoch count at most this many times as much as another

    def __post_init__(self) -> None:
        least = {"batch": 2, "max_weight": 1}
        require("recipe", self, positive=("learning_rate", "passes", "patience", "max_steps"), at_least=least)

    def described(self, examples: int, unit: str) -> str:
        """Put the schedule into words, and say if ``max_steps`` cuts it short."""
        steps = self.steps_per_pass(examples)
        passes = "1 pass" if self.passes == 1 else f"{self.passes} passes"
        text = f"{'up to ' if self.patience else ''}{passes} of {counted(steps, 'step')} of {self.batch} {unit}"
        if steps < math.ceil(examples / self.batch):
            text += f" (max_steps={self.max_steps} cuts each pass to {steps * self.batch / examples:.0%} of the data)"
        return text

    def steps_per_pass(self, examples: int) -> int:
        """Count the batches that show so many examples once, within ``min_steps`` and ``max_steps``."""
        steps = max(math.ceil(examples / self.batch), math.ceil(self.min_steps / self.passes))
        return steps if self.max_steps is None else max(1, min(steps, self.max_steps // self.passes))


@dataclass(frozen=True)
class Recipe:
    """How a network is trained. Older runs and model files lack the later fields, so each default means "off"."""

    name: str
    cnn: Phase
    lstm: Phase
    augmentation: Augmentation
    sequence_length: int
    lstm_units: int
    lstm_residual: bool  # the LSTM learns a correction to the CNN's answer, not an answer of its own
    carry_state: bool  # when staging, the LSTM keeps its state beyond one sequence
    scale_amplitude: bool
    first_layer_l2: float
    freeze_encoder: bool = False  # with init=, train only the classifiers
    joint: bool = False  # at the end, train the encoder and the sequence head together
    joint_phase: Phase = Phase(2e-4, batch=4, passes=2, balance=1, one_cycle=True, weight_decay=0.05, min_steps=60)
    simulated_share: float = 0.0  # the most of the training draws that simulated nights may take
    absent_stage_offset: float = 0.0  # has no effect; stored runs and users' configs have it
    remeasure_batch_norm: bool = False  # after the encoder's training, without dropout

    def __post_init__(self) -> None:
        require(
            "recipe",
            self,
            positive=("sequence_length", "lstm_units"),
            at_least=dict.fromkeys(("first_layer_l2", "simulated_share"), 0),
        )
        if self.simulated_share > 0.9:
            raise InputError(f"recipe.simulated_share is {self.simulated_share}. Give a share from 0 to 0.9.")
        least = {"gain": 1} | dict.fromkeys(
            ("shift_seconds", "noise", "stretch", "equaliser_db", "low_pass", "line_noise"), 0
        )
        require("recipe.augmentation", self.augmentation, at_least=least)
        if self.augmentation.stretch > 0.5:
            raise InputError(f"recipe.augmentation.stretch is {self.augmentation.stretch}. Give a share up to 0.5.")
        if self.joint and self.freeze_encoder:
            raise InputError("recipe.joint trains the encoder, and recipe.freeze_encoder forbids that. Set only one.")
