"""Training an encoder, then its sequence heads and the HMMs on its features."""

from __future__ import annotations

import gc
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import Finding, Severity, announce
from sleepnet.core.stages import Scheme
from sleepnet.core.validation import require
from sleepnet.data.night import Night
from sleepnet.inference.model import Model
from sleepnet.stagers.protocol import Fitted
from sleepnet.training.covariate_layer import with_covariate_layer
from sleepnet.training.method import Extensions, Fold, Hardware, Method
from sleepnet.training.neural import checks, devices
from sleepnet.training.neural.architecture import Architecture, check_fits, check_name, has_classifier, start_from
from sleepnet.training.neural.assembly import assembled
from sleepnet.training.neural.bank import SignalBank
from sleepnet.training.neural.batches import Labels
from sleepnet.training.neural.logs import log_model
from sleepnet.training.neural.phases import Phases
from sleepnet.training.neural.recipe import Recipe
from sleepnet.training.neural.sharing import shared_encoder
from sleepnet.training.neural.simulated_nights import planned_mix, simulated_nights
from sleepnet.training.neural.subjects import Subjects
from sleepnet.training.neural.trainers import say_where


@dataclass(frozen=True)
class NetworkMethod(Method):
    """Trains an encoder, its sequence heads and its HMMs.

    `check_setup` and `fit` import the plug-ins that a config names. Fine-tuning a model file never does.
    """

    kind = "network"
    takes_covariates = True

    encoder: str
    components: int  # of the features, for hmm_f and for the test of familiarity
    recipe: Recipe
    sequence: str = "lstm"
    encoder_args: dict[str, Any] = field(default_factory=dict)
    sequence_args: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key in ("encoder", "sequence"):
            check_name(key, getattr(self, key))
            if not isinstance(getattr(self, f"{key}_args"), dict):
                raise InputError(f"model.{key}_args holds named arguments. Set one as model.{key}_args.NAME=VALUE.")
        require("model", self, positive=("components",))

    @property
    def needs_units(self) -> bool:  # type: ignore[override]
        return not self.recipe.scale_amplitude

    @property
    def architecture(self) -> Architecture:
        return Architecture(self.encoder, self.sequence, self.recipe.lstm_units, self.encoder_args, self.sequence_args)

    @property
    def variant_sources(self) -> dict[str, str]:
        offline = {"lstm": [], "bilstm": ["bilstm"]}.get(self.sequence, ["sequence"])
        by_head = {name: head for head in (*offline, "lstm") for name in (f"{head}_hmm", head)}
        return by_head | {"cnn": "cnn", "hmm_s": "cnn", "hmm_f": "gaussians"}

    def inputs(self, wanted: Inputs) -> Inputs:
        if wanted.eeg is None:
            raise InputError("A network needs an EEG. Set dataset.eeg, or choose a heart model.")
        return wanted

    def check_hardware(self, hardware: Hardware) -> None:
        devices.training_device(hardware)

    def check_setup(
        self, inputs: Inputs, scheme: Scheme, hardware: Hardware, extensions: Extensions, init: Model | None = None
    ) -> None:
        architecture, sizes = self.architecture.from_config(), (len(inputs.kinds), len(scheme.classes))
        checks.check_architecture(architecture, *sizes, self.recipe.sequence_length)
        checks.check_extensions(extensions, hardware, *sizes)
        if self.recipe.absent_stage_offset:
            warn("recipe.absent_stage_offset has no effect any more, since it gained nothing.")
        if init is not None:
            check_fits(init, self.encoder, inputs, self.recipe.scale_amplitude)
            start_from(architecture.build(*sizes), init, scheme, quiet=True)
        elif self.recipe.freeze_encoder:
            raise InputError("recipe.freeze_encoder would keep an untrained encoder. Add init=MODEL.sleepnet.")

    def fit(self, fold: Fold) -> Fitted:
        say_where(fold.hardware)
        try:
            return self._fit(fold)
        finally:
            gc.collect()  # Lightning's objects refer to each other, and hold this fold's copy of the cohort

    def _fit(self, fold: Fold) -> Fitted:
        architecture = self.architecture.from_config()  # first, as importing a user's file may draw random numbers
        torch.manual_seed(fold.seed)
        network = architecture.build(len(fold.train[0].epochs.channels), len(fold.scheme.classes))
        pretrained = start_from(network, fold.init, fold.scheme) if fold.init else []
        simulated, share = self._simulated(fold)
        groups = [self._subjects(fold, "train", simulated, share)]
        if fold.validation:
            groups.append(self._subjects(fold, "validation"))
        phases = Phases(network, groups, self.recipe, fold)
        try:
            with shared_encoder(asdict(self), fold):
                phases.train_encoder()
            if self.recipe.remeasure_batch_norm and not self.recipe.freeze_encoder:
                phases.remeasure_batch_norm()
            phases.train_heads(pretrained)
            fitted = assembled(network, groups, fold, self.recipe, self.components, simulated=simulated)
            log_model(fitted, network.cnn, groups[-1], fold, asdict(self))
        finally:
            for group in groups:
                group.release()
        fitted = with_covariate_layer(fitted, fold)
        return replace(fitted, notes=fitted.notes | {"history": phases.history, "simulated_share": share})

    def _subjects(self, fold: Fold, role: str, simulated: Sequence[Night] = (), share: float = 0.0) -> Subjects:
        nights = getattr(fold, role)
        epochs = [night.epochs for night in (*nights, *simulated)]
        bank = SignalBank(epochs, self.recipe.scale_amplitude, fold.hardware.resident)
        return Subjects(nights, fold.scheme, bank, simulated, share, fold.folder / f".{role}_features.npy")

    def _simulated(self, fold: Fold) -> tuple[list[Night], float]:
        """Simulate the nights to mix in, and give their share of the draws.

        There are none for a network that already knows the stages, nor where an unknown unit would give them away.
        """
        comparable = self.recipe.scale_amplitude or fold.train[0].in_microvolts
        if not comparable or (fold.init is not None and has_classifier(fold.init)):
            return [], 0.0
        mix, phase = planned_mix(fold.train, fold.scheme, self.recipe.simulated_share), self.recipe.cnn
        labels = Labels.of([night.candidates(fold.scheme) for night in fold.train], phase.balance, phase.max_weight)
        nights = simulated_nights(
            mix, fold, phase.passes * phase.batch * phase.steps_per_pass(round(labels.weights.sum()))
        )
        if nights:
            text = (
                f"The rarest stage comes from only {mix.subjects} of the training subjects, so {mix.share:.0%} of the "
                f"training epochs come from simulated sleepers. recipe.simulated_share=0 turns that off."
            )
            announce([Finding("simulated_sleepers", Severity.NOTE, text)])
        return nights, mix.share
