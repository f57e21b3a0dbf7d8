"""Training a CNN, then an LSTM and the HMMs on its features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sleepnet.data.night import Night
from sleepnet.epochs import Inputs
from sleepnet.errors import InputError
from sleepnet.hmm.chain import Chain
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.nn.graphs import onnx_graphs
from sleepnet.nn.network import Network, encoder_named
from sleepnet.stagers.classifiers import softmax
from sleepnet.stagers.network import NetworkStager
from sleepnet.stagers.protocol import Fitted
from sleepnet.stagers.variants import Variant
from sleepnet.stages import Scheme, class_indices
from sleepnet.training.decoders import class_shares, fit_decoder, inverse_shares
from sleepnet.training.method import Adaptation, Fold, Hardware, Method
from sleepnet.training.neural import calibration
from sleepnet.training.neural.bank import SignalBank
from sleepnet.training.neural.batches import Sequences, SingleEpochs
from sleepnet.training.neural.devices import training_device
from sleepnet.training.neural.fitting import fit_module
from sleepnet.training.neural.modules import CnnModule, LstmModule
from sleepnet.training.neural.recipe import Recipe
from sleepnet.typed import require

_GAUSSIAN_EPOCHS = 30_000  # ample for 50 components, and bounds the memory


@torch.no_grad()
def encoder_features(encoder: nn.Module, bank: SignalBank, usable: NDArray[np.bool_], device: torch.device) -> Tensor:
    """Features of every usable epoch, on the CPU. Half precision halves a large cohort's memory."""
    encoder.to(device).eval()
    rows = np.flatnonzero(usable)
    features = torch.zeros((len(bank), encoder.width), dtype=torch.float16)  # type: ignore[arg-type]
    for some, signals in zip(torch.from_numpy(rows).split(64), bank.batches(rows, 64, device), strict=False):
        features[some] = encoder(signals).clamp(max=6e4).half().cpu()
    encoder.cpu()
    return features


def exported(network: Network, channels: int) -> dict[str, Any]:
    """The parts of a `NetworkStager` that hold the network."""
    weights = {name: value.detach().cpu().contiguous().numpy() for name, value in network.state_dict().items()}
    return {"graphs": onnx_graphs(network, channels), "weights": weights}


class _Subjects:
    """The training or the validation nights, end to end."""

    def __init__(self, nights: Sequence[Night], fold: Fold, recipe: Recipe) -> None:
        self.bank = SignalBank([night.epochs for night in nights], recipe.scale_amplitude, fold.hardware.resident)
        self.usable = [night.epochs.usable for night in nights]
        self.candidates = np.concatenate([night.candidates(fold.scheme) for night in nights])
        self.labels = class_indices(self.candidates)
        self.features = torch.empty(0)

    def nights(self, values: Any) -> list[Any]:
        edges = np.cumsum([0, *map(len, self.usable)])
        return [values[first:stop] for first, stop in pairwise(edges)]


@dataclass(frozen=True)
class NetworkMethod(Method):
    kind = "network"

    encoder: str
    components: int  # of the features, for hmm_f and for the test of familiarity
    recipe: Recipe

    def __post_init__(self) -> None:
        encoder_named(self.encoder)
        require("model", self, positive=("components",))

    @property
    def needs_units(self) -> bool:  # type: ignore[override]
        return not self.recipe.scale_amplitude

    def inputs(self, wanted: Inputs) -> Inputs:
        if wanted.eeg is None:
            raise InputError("A network needs an EEG. Set dataset.eeg, or choose a heart model.")
        return wanted

    def check_hardware(self, hardware: Hardware) -> None:
        training_device(hardware)

    def network(self, channels: int, scheme: Scheme) -> Network:
        return Network(self.encoder, channels, self.recipe.lstm_units, len(scheme.classes))

    def fit(self, fold: Fold) -> Fitted:
        recipe, classes = self.recipe, len(fold.scheme.classes)
        channels = fold.train[0].epochs.signals.shape[1]
        torch.manual_seed(fold.seed)
        network = self.network(channels, fold.scheme)
        groups = [_Subjects(nights, fold, recipe) for nights in (fold.train, fold.validation) if nights]

        def train(module: type[Any], name: str, examples: list[Any], **more: Any) -> list[dict[str, float]]:
            part, phase = (network.cnn, recipe.cnn) if name == "cnn" else (network.sequence, recipe.lstm)
            held_out = examples[1] if len(examples) > 1 else None
            lightning = module(part, phase, examples[0], held_out, classes, fold.seed, **more)
            return fit_module(lightning, name, fold.folder, fold.title, fold.hardware)

        singles = [SingleEpochs(group.bank, group.candidates, recipe.cnn.balance) for group in groups]
        history = {
            "cnn": train(
                CnnModule, "cnn", singles, augmentation=recipe.augmentation, first_layer_l2=recipe.first_layer_l2
            )
        }
        for group in groups:
            usable = np.concatenate(group.usable)
            group.features = encoder_features(network.cnn.encoder, group.bank, usable, training_device(fold.hardware))
        sequences = [
            Sequences(group.features, group.usable, group.candidates, recipe.sequence_length, recipe.lstm.balance)
            for group in groups
        ]
        if recipe.lstm_residual:
            network.build_on_cnn(afresh=True)
        history["lstm"] = train(LstmModule, "lstm", sequences)
        stager = NetworkStager(
            **exported(network, channels),
            gaussians=self._gaussians(groups[0], classes, fold.seed),
            scaled=recipe.scale_amplitude,
            lstm_span=None if recipe.carry_state else recipe.sequence_length,
        )
        return replace(_calibrated(stager, groups[-1], fold, recipe.lstm.balance), notes={"history": history})

    def _gaussians(self, train: _Subjects, classes: int, seed: int) -> StageGaussians:
        rows = np.flatnonzero(train.candidates.any(axis=1))
        rows = np.sort(np.random.default_rng(seed).permutation(rows)[:_GAUSSIAN_EPOCHS])
        # A partial label counts for its first class, should that class have no epochs of its own.
        known = np.isin(np.arange(classes), train.labels[rows])
        first = train.candidates[rows].argmax(axis=1)
        labels = np.where(known[first], train.labels[rows], first)
        return StageGaussians.fitted(train.features[rows].float().numpy(), labels, classes, self.components)

    def adapt(self, fitted: Fitted, night: Night, scheme: Scheme, adaptation: Adaptation) -> Fitted:
        from sleepnet.training.neural.finetuning import adapt_network

        return adapt_network(self, fitted, night, scheme, adaptation)


def _calibrated(stager: NetworkStager, subjects: _Subjects, fold: Fold, balance: float) -> Fitted:
    """Fit the decoders on the validation subjects or, where there are none, on the training ones."""
    classes, logits, distances = len(fold.scheme.classes), [], []
    for half, usable in zip(subjects.nights(subjects.features), subjects.usable, strict=True):
        features = half.float().numpy()
        logits.append(stager.logits(features, usable, {}))
        distances.append(stager.gaussians.distances(stager.gaussians.components(features)))
    joined = {name: np.concatenate([night[name] for night in logits]) for name in ("cnn", "lstm")}
    temperatures = {name: calibration.temperature(values, subjects.candidates) for name, values in joined.items()}
    familiar = calibration.familiar_distance(np.concatenate(distances)[np.concatenate(subjects.usable)])
    if not fold.validation:  # the network is surer of its training subjects, and closer to them, than to anyone new
        temperatures, familiar = {name: max(value, 1.0) for name, value in temperatures.items()}, 1.5 * familiar
    stager = replace(stager, temperatures=temperatures, familiar_distance=familiar)
    evidence = {name: [softmax(night[name] / temperatures[name]) for night in logits] for name in temperatures}
    evidence["gaussians"] = list(map(stager.gaussians.likelihoods, distances))

    chain = Chain.counted([night.labels(fold.scheme) for night in fold.train], classes)
    emissions = calibration.emissions(subjects.labels, joined["cnn"], 0.7 * np.eye(classes) + 0.3 / classes)
    # The decoder expects evidence that leans on the stages' shares, which balanced training took out.
    # Not all of them go back in, lest a stage that few training subjects have be never given.
    leaning = inverse_shares(class_shares(fold.train, fold.scheme), -0.75 * balance)
    lstm = [night * leaning for night in evidence["lstm"]] if fold.validation else []
    smoother = fit_decoder("hmm", "lstm", lstm, fold.validation, fold.train, fold.scheme)
    variants = {
        "cnn": Variant("cnn"),
        "lstm": Variant("lstm"),
        "hmm_s": Variant("cnn", chain=chain, emissions=emissions),
        "hmm_f": Variant("gaussians", chain=chain),
        "lstm_hmm": replace(smoother, weights=leaning * np.asarray(smoother.weights)),
    }
    nights = fold.validation or fold.train
    variants = {
        name: calibration.softened(one, evidence[one.source], nights, fold.scheme) for name, one in variants.items()
    }
    return Fitted(stager, variants, "lstm_hmm")
