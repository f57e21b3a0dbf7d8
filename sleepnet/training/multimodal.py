"""Training ``model=multimodal``: each signal's encoder on the recordings that have it, then the joining heads."""

from __future__ import annotations

import gc
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sleepnet.core.epochs import Epochs, Inputs, Signal
from sleepnet.core.errors import InputError
from sleepnet.core.findings import Finding, Severity, announce
from sleepnet.core.progress import detail, say
from sleepnet.core.signal_kinds import KINDS
from sleepnet.core.stages import Scheme
from sleepnet.core.validation import require
from sleepnet.core.wording import listed
from sleepnet.data.covariates import CovariateCoding
from sleepnet.data.night import Night, stages_held
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.inference.model import Model
from sleepnet.nn.graphs import encoder_graph, exported_graph
from sleepnet.nn.multimodal import HeartEncoder, JoiningHead, varied_heart, with_signals_dropped
from sleepnet.nn.network import EpochClassifier, Network
from sleepnet.stagers.multimodal import HEART_RATE, HeartWindows, MultimodalStager, set_numbers, signal_sets
from sleepnet.stagers.protocol import Fitted, Variant
from sleepnet.training.decoders import class_shares
from sleepnet.training.method import Extensions, Fold, Hardware, Method
from sleepnet.training.neural import checks, devices
from sleepnet.training.neural.architecture import Architecture, check_name
from sleepnet.training.neural.assembly import familiar_distance, temperature
from sleepnet.training.neural.bank import Bank, SignalBank
from sleepnet.training.neural.batches import Batch, ExamplesDataModule, Sequences
from sleepnet.training.neural.modules import StageModule
from sleepnet.training.neural.phases import Phases, fit_phase, optimisation
from sleepnet.training.neural.recipe import Phase, Recipe
from sleepnet.training.neural.simulated_nights import planned_mix, simulated_nights
from sleepnet.training.neural.subjects import Subjects

_ORDER = ("eeg", "eog", "emg", "ecg")
_COMPONENTS, _GAUSSIAN_EPOCHS = 50, 30_000  # for the test of familiarity
_CALIBRATION_SEQUENCES = 600
_FEWEST_TO_CALIBRATE = 60  # epochs of a set of signals


class JoiningModule(StageModule):
    """Trains a `JoiningHead`, with whole signals dropped at random."""

    network: JoiningHead

    def training_loss(self, batch: Batch) -> Tensor:
        return super().training_loss(batch._replace(inputs=with_signals_dropped(batch.inputs, self.network.mask)))


def _through(night: Night, kind: str) -> Night | None:
    """The night through one signal alone; None if no scored epoch has it."""
    if not (traces := night.epochs.traces.get(kind)):
        return None
    trace = replace(traces[0], signal=replace(traces[0].signal, required=True))
    epochs = Epochs.of(night.epochs.onsets, {kind: (trace,)})
    alone = replace(night, epochs=replace(epochs, usable=epochs.usable & night.epochs.usable))
    return alone if (alone.epochs.usable & (night.scoring.stages != "?")).any() else None


class _HeadInputs:
    """One night's inputs to a `JoiningHead`, put together by row from the encoders' features."""

    def __init__(self, features: Sequence[NDArray[Any] | None], widths: Sequence[int], known: NDArray[Any]) -> None:
        self._features, self._widths, self._known = features, widths, known.astype(np.float16)
        self.shape = (len(known), sum(widths) + known.shape[1])

    def __getitem__(self, rows: NDArray[np.int64]) -> NDArray[np.float16]:
        pairs = zip(self._features, self._widths, strict=True)
        parts = [np.zeros((len(rows), width), np.float16) if one is None else one[rows] for one, width in pairs]
        return np.hstack([*parts, self._known[rows]])


@dataclass
class _Branch:
    """One signal's trained encoder, and its features and presence in each night that has it."""

    cnn: EpochClassifier
    groups: list[Subjects]
    nights: dict[Night, tuple[NDArray[np.float16], NDArray[np.bool_]]]


class _CausalStep(nn.Module):
    def __init__(self, head: JoiningHead) -> None:
        super().__init__()
        self.head = head

    def forward(self, inputs: Tensor, hidden: Tensor, cell: Tensor) -> tuple[Tensor, ...]:
        logits, state = self.head.step(inputs, (hidden, cell))
        return logits, *state


def new_heads(widths: Mapping[str, int], covariates: int, classes: int, units: int) -> nn.ModuleDict:
    """Make an untrained ``causal`` and ``offline`` head."""
    sizes = ([*widths.values()], covariates, classes, units)
    return nn.ModuleDict({"causal": JoiningHead(*sizes, False), "offline": JoiningHead(*sizes, True)})


def exported_heads(
    heads: nn.ModuleDict, kinds: Sequence[str], window: int
) -> tuple[dict[str, bytes], dict[str, NDArray[Any]]]:
    """Give the heads' ONNX graphs and their weights. A graph stages every variant at once, as its batch."""
    causal, variants = cast(JoiningHead, heads.cpu().eval()["causal"]), len(signal_sets(kinds))
    inputs = torch.zeros(window, variants, causal.mask.stop + causal.covariates)
    hidden, cell = torch.zeros(2, 1, variants, causal.lstm.hidden_size)
    carried, outputs = {"inputs": inputs, "hidden": hidden, "cell": cell}, ["logits", "next_hidden", "next_cell"]
    graphs = {
        "causal.onnx": exported_graph(_CausalStep(causal), carried, outputs, ["inputs", "logits"]),
        "offline.onnx": exported_graph(heads["offline"], {"inputs": inputs}, ["logits"], []),
    }
    return graphs, {name: value.numpy().copy() for name, value in heads.state_dict().items()}


@dataclass(frozen=True)
class MultimodalMethod(Method):
    """Trains one network on recordings that may each have other signals. conf/model/multimodal.yaml explains it."""

    kind = "multimodal"
    takes_covariates = True

    recipe: Recipe
    joining: Phase
    signals: Sequence[Literal["eeg", "eog", "emg", "ecg"]] = _ORDER  # type: ignore[assignment]
    encoder: str = "compact"
    encoder_args: dict[str, Any] = field(default_factory=dict)
    units: int = 64

    def __post_init__(self) -> None:
        check_name("encoder", self.encoder)
        require("model", self, positive=("units",))
        if not self.signals:
            raise InputError(f"model.signals is empty. Name some of {', '.join(_ORDER)}, as in [eeg,ecg].")

    @property
    def _architecture(self) -> Architecture:
        return Architecture(self.encoder, "lstm", 1, self.encoder_args).from_config()

    @property
    def variant_sources(self) -> dict[str, str]:
        return {name: name for name in signal_sets([kind for kind in _ORDER if kind in self.signals])}

    def inputs(self, wanted: Inputs) -> Inputs:
        signals = []
        for kind in (kind for kind in _ORDER if kind in self.signals):
            signal = wanted.first(kind) or Signal(kind, kind, band=KINDS[kind].band)
            signals.append(replace(signal, required=False, rate=HEART_RATE if kind == "ecg" else signal.rate))
        return replace(wanted, signals=tuple(signals))

    def inputs_used(self, inputs: Inputs, fitted: Fitted) -> Inputs:
        return inputs.without(*set(_ORDER) - set(cast(MultimodalStager, fitted.stager).widths))

    def check_hardware(self, hardware: Hardware) -> None:
        devices.training_device(hardware)

    def check_setup(
        self, inputs: Inputs, scheme: Scheme, hardware: Hardware, extensions: Extensions, init: Model | None = None
    ) -> None:
        super().check_setup(inputs, scheme, hardware, extensions, init)
        if not self.recipe.scale_amplitude or self.recipe.joint or self.recipe.freeze_encoder:
            raise InputError(
                "model=multimodal scales every signal and trains its parts in turn. Use recipe=default, without "
                "recipe.joint or recipe.freeze_encoder."
            )
        checks.check_architecture(self._architecture, 1, len(scheme.classes), self.recipe.sequence_length)
        checks.check_extensions(extensions, hardware, 1, len(scheme.classes))

    def fit(self, fold: Fold) -> Fitted:
        kinds = [kind for kind in _ORDER if any(_through(night, kind) for night in fold.train)]
        if lacking := [KINDS[kind].title for kind in _ORDER if kind in self.signals and kind not in kinds]:
            say(f"No training recording has a usable {listed(lacking, 'or')}, so the model will go without.")
        simulated, share = self._simulated(fold, kinds)
        branches: dict[str, _Branch] = {}
        history: dict[str, Any] = {}
        try:
            for kind in kinds:
                branches[kind], history[kind] = self._trained_branch(kind, fold, simulated, share)
            stager = self._joined(branches, fold, simulated, share, history)
        finally:
            for group in (group for branch in branches.values() for group in branch.groups):
                group.release()
            gc.collect()  # Lightning's objects refer to each other, and hold this fold's copy of the cohort
        variants = {name: Variant(name) for name in signal_sets(kinds)}
        return Fitted(stager, variants, next(iter(variants)), {"history": history, "simulated_share": share})

    def _simulated(self, fold: Fold, kinds: Sequence[str]) -> tuple[list[Night], float]:
        """Simulate sleepers to mix in, as for any network. They have no heart."""
        if "eeg" not in kinds:
            return [], 0.0
        mix, phase = planned_mix(fold.train, fold.scheme, self.recipe.simulated_share), self.recipe.cnn
        signals = [replace(one, required=True) for one in fold.inputs.signals if one.kind in set(kinds) - {"ecg"}]
        draws = phase.passes * phase.batch * phase.steps_per_pass(sum(len(night.epochs) for night in fold.train))
        nights = simulated_nights(mix, replace(fold, inputs=Inputs(tuple(signals))), draws)
        if nights:
            text = "Few training subjects have the rarest stage, so simulated sleepers were mixed in."
            announce([Finding("simulated_sleepers", Severity.NOTE, f"{text} recipe.simulated_share=0 turns that off.")])
        return nights, mix.share

    def _trained_branch(self, kind: str, fold: Fold, simulated: Sequence[Night], share: float) -> tuple[_Branch, Any]:
        roles = (fold.train, simulated, fold.validation)
        train, made, validation = ({one: alone for one in some if (alone := _through(one, kind))} for some in roles)
        detail(f"{KINDS[kind].title}: {len(train)} of the {len(fold.train)} training recordings have it.")
        own = replace(fold, validation=[*validation.values()], folder=fold.folder / kind, title=f"{fold.title} {kind}")
        architecture = self._architecture  # first, as importing a user's file may draw random numbers
        torch.manual_seed(fold.seed)
        if kind == "ecg":
            network = Network(HeartEncoder, 1, 1, len(fold.scheme.classes))
            own = replace(own, extensions=replace(fold.extensions, augmentation=lambda: varied_heart))
        else:
            network = architecture.build(1, len(fold.scheme.classes))

        def subjects(role: str, real: Sequence[Night], more: Sequence[Night] = ()) -> Subjects:
            epochs, resident = [night.epochs for night in (*real, *more)], fold.hardware.resident
            if kind == "ecg":
                hearts = [(one.traces[kind][0], one.usable) for one in epochs]
                bank = Bank([HeartWindows(trace.samples, trace.scales, used) for trace, used in hearts], resident)
            else:
                bank = SignalBank(epochs, True, resident)
            return Subjects(real, fold.scheme, bank, more, share, own.folder / f".{role}_features.npy")

        groups = [subjects("train", [*train.values()], [*made.values()])]
        groups += [subjects("validation", own.validation)] if validation else []
        phases = Phases(network, groups, self.recipe, own)
        phases.train_encoder()
        if self.recipe.remeasure_batch_norm:
            phases.remeasure_batch_norm()
        encoded: dict[Night, Any] = {}
        for group, nights in zip(groups, ([*train, *made], validation), strict=False):
            group.encode(network.cnn, devices.training_device(fold.hardware))
            group.bank.release()
            encoded |= dict(zip(nights, zip(group.by_night(group.features), group.usable, strict=True), strict=True))
        return _Branch(network.cnn, groups, encoded), phases.history["cnn"]

    def _joined(
        self,
        branches: dict[str, _Branch],
        fold: Fold,
        simulated: Sequence[Night],
        share: float,
        history: dict[str, Any],
    ) -> MultimodalStager:
        classes, window, phase = len(fold.scheme.classes), self.recipe.sequence_length, self.joining
        widths = {kind: branch.cnn.width for kind, branch in branches.items()}
        covariates = CovariateCoding.fitted(fold.inputs.covariates, fold.train)

        def subjects(real: Sequence[Night], more: Sequence[Night] = ()) -> Subjects:
            rows, nights = [], []
            for night in (*real, *more):
                absent = (None, np.zeros(len(night.epochs), bool))
                features, present = zip(
                    *(branch.nights.get(night, absent) for branch in branches.values()), strict=True
                )
                known = np.column_stack([*present, covariates(night.epochs)])
                rows.append(_HeadInputs(features, [*widths.values()], known))
                nights.append(replace(night, epochs=replace(night.epochs, usable=np.any(present, axis=0))))
            return Subjects(nights[: len(real)], fold.scheme, Bank(rows), nights[len(real) :], share)

        def sequences(group: Subjects, name: str) -> Sequences:
            return group.sequences(window, phase.balance, name == "offline", signals=True, most=phase.max_weight)

        train, validation = subjects(fold.train, simulated), subjects(fold.validation) if fold.validation else None
        validation = validation if validation and validation.candidates.any() else None
        torch.manual_seed(fold.seed)
        heads, temperatures = new_heads(widths, covariates.width, classes, self.units), []
        # The encoders learnt from an even mix of stages, so the heads start by putting the cohort's shares back.
        shares = np.maximum(class_shares(fold.train, fold.scheme), 1e-3) ** (1 - phase.balance)
        for name, head in cast(Mapping[str, JoiningHead], heads).items():
            for classifier, branch in zip(head.classifiers, branches.values(), strict=True):
                classifier.load_state_dict(branch.cnn.linear.state_dict())
            head.head.bias.data = torch.tensor(np.log(shares), dtype=torch.float32)
            examples, held_out = sequences(train, name), sequences(validation, name) if validation else None
            data = ExamplesDataModule(examples, held_out, phase.batch, phase.steps_per_pass(examples.size), fold.seed)
            module = JoiningModule(head, classes, **optimisation(phase, fold.extensions))
            history[name] = fit_phase(module, data, phase, name, fold)
            temperatures.append(_temperatures(head, held_out, sequences(subjects(fold.train), name)))
        graphs, weights = exported_heads(heads, [*widths], window)
        graphs |= {f"{kind}.onnx": encoder_graph(branch.cnn.encoder.eval(), 1) for kind, branch in branches.items()}
        stager = MultimodalStager(widths, graphs, weights, np.array(temperatures), classes, window, covariates)
        return _with_familiarity(stager, branches["eeg"].groups, fold.seed) if "eeg" in branches else stager


@torch.no_grad()
def _temperatures(head: JoiningHead, validation: Sequences | None, train: Sequences) -> NDArray[np.float64]:
    """Calibrate each set of signals on the validation epochs that have it.

    Where those are too few or lack a stage, the model may become less sure, but not surer.
    """
    cpu, count = torch.device("cpu"), len(head.widths)
    batches = []
    for examples in filter(None, (validation, train)):
        rows = examples.each()[:: math.ceil(examples.size / _CALIBRATION_SEQUENCES)]
        batches.append(next(examples.batches(np.ascontiguousarray(rows), len(rows), cpu)))
    taught = batches[-1].candidates.flatten(0, 1).any(dim=0).numpy()
    found = np.ones(2**count)
    for number in range(1, 2**count):
        for batch in batches:
            inputs = batch.inputs.clone()
            inputs[..., head.mask] *= torch.tensor([number >> bit & 1 for bit in range(count)])
            rows = (set_numbers(inputs[..., head.mask].numpy()) == number) & (batch.weights > 0).numpy()
            if rows.sum() >= _FEWEST_TO_CALIBRATE:
                logits, candidates = head.eval()(inputs).double().numpy()[rows], batch.candidates.numpy()[rows]
                held = stages_held(candidates.nonzero()[1], len(taught))
                found[number] = temperature(logits, candidates, bounded=batch is batches[-1] or not held[taught].all())
                break
    return found


def _with_familiarity(stager: MultimodalStager, groups: Sequence[Subjects], seed: int) -> MultimodalStager:
    """Add Gaussians of the EEG's features, to flag the epochs that are unlike any in training."""

    def sampled(group: Subjects) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
        rows = np.flatnonzero(group.candidates[: group.real_epochs].any(axis=1))
        rows = np.sort(np.random.default_rng(seed).permutation(rows)[:_GAUSSIAN_EPOCHS])
        return group.features[rows].astype(np.float32), group.candidates[rows].argmax(axis=1)

    gaussians = StageGaussians.fitted(*sampled(groups[0]), stager.classes, _COMPONENTS)
    distance = familiar_distance(gaussians.distances(gaussians.components(sampled(groups[-1])[0])))
    # A network is closer to its training subjects than to anyone new.
    return replace(stager, gaussians=gaussians, familiar_distance=distance * (1 if len(groups) > 1 else 1.5))
