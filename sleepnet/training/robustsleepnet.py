"""``train model=robustsleepnet``: training RobustSleepNet on a cohort, from its published weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sleepnet.core.epochs import Epochs, Inputs, Signal
from sleepnet.core.errors import InputError
from sleepnet.core.signal_kinds import KINDS
from sleepnet.core.stages import EPOCH_SECONDS, SCHEMES, Scheme
from sleepnet.core.validation import require
from sleepnet.data.night import Night
from sleepnet.inference.model import Model
from sleepnet.inference.published import ROBUSTSLEEPNET, published_model
from sleepnet.inference.staging import NightEvidence
from sleepnet.nn.lstm import recurrent_precision
from sleepnet.nn.robustsleepnet import RobustSleepNet
from sleepnet.stagers.protocol import Fitted
from sleepnet.stagers.robustsleepnet.network import RATE, WINDOW
from sleepnet.stagers.robustsleepnet.stager import SOURCE, RobustSleepNetStager, network_input
from sleepnet.training.decoders import fit_decoder
from sleepnet.training.method import Extensions, Fold, Hardware, Method
from sleepnet.training.neural import devices
from sleepnet.training.neural.bank import Bank, on_disk
from sleepnet.training.neural.batches import ExamplesDataModule, Labels, Sequences
from sleepnet.training.neural.modules import StageModule
from sleepnet.training.neural.phases import fit_phase, optimisation
from sleepnet.training.neural.recipe import Phase

_SMOOTHED = f"{SOURCE}_hmm"


class WindowClassifier(nn.Module):
    """RobustSleepNet as the Lightning modules train it, for any scheme.

    It maps (time, batch, leads, 1800) samples, which are NaN where a lead is absent, to (time, batch, classes)
    logits. It keeps its five outputs, and a class has the summed probability of its stages.
    """

    outside: Tensor

    def __init__(self, weights: Mapping[str, NDArray[Any]], scheme: Scheme) -> None:
        super().__init__()
        self.network = RobustSleepNet.from_arrays(weights)
        self.register_buffer("outside", torch.from_numpy(~scheme.candidates(SCHEMES["five"].classes)), persistent=False)

    def forward(self, samples: Tensor) -> Tensor:
        samples = samples.transpose(0, 1)
        with recurrent_precision(samples.device):
            logits = self.network(samples.nan_to_num(), ~samples[..., 0].isnan()).transpose(0, 1).float()
        return torch.where(self.outside, -torch.inf, logits[..., None]).logsumexp(dim=-2)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Copy the weights out, as a stager holds them."""
        return self.network.arrays()


class _Leads:
    """A night's leads as an array of (epochs, leads, 1800), made from the store as its rows are asked for."""

    dtype = np.dtype(np.float32)

    def __init__(self, epochs: Epochs, leads: int) -> None:
        traces = {
            name: tuple(replace(one, samples=cast(Any, on_disk(one.samples))) for one in own)
            for name, own in epochs.traces.items()
        }
        self._epochs, self.shape = replace(epochs, traces=traces), (len(epochs), leads, round(RATE * EPOCH_SECONDS))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> NDArray[np.float32]:
        samples, present, _ = network_input(self._epochs[rows])
        padded = np.full((len(samples), *self.shape[1:]), np.nan, dtype=np.float32)
        padded[:, : samples.shape[1]] = np.where(present[..., None], samples, np.nan)
        return padded


def _most_leads(nights: Sequence[Night]) -> int:
    return max(len(night.epochs.of_kind("eeg", "eog")) for night in nights)


def windows_of(nights: Sequence[Night], scheme: Scheme, balance: float, resident: bool | None) -> Sequences:
    """Cut nights, which may differ in their leads, into windows of 21 epochs that hold a scored epoch and no gap."""
    leads = _most_leads(nights)
    bank = Bank([_Leads(night.epochs, leads) for night in nights], resident)
    labels = Labels.of([night.candidates(scheme) for night in nights], balance)
    return Sequences(bank, [night.epochs.usable for night in nights], labels, WINDOW, mirrored=True)


@dataclass(frozen=True)
class RobustSleepNetMethod(Method):
    """Trains the first ``networks`` of the seven published ones further, each by the same ``schedule``."""

    kind = ROBUSTSLEEPNET
    joins_leads = True

    schedule: Phase
    networks: int = 1

    def __post_init__(self) -> None:
        require("model", self, at_least={"networks": 1}, at_most={"networks": 7})

    @property
    def variant_sources(self) -> dict[str, str]:
        return {SOURCE: SOURCE, _SMOOTHED: SOURCE}

    def inputs(self, wanted: Inputs) -> Inputs:
        if wanted.eeg is None:
            raise InputError("RobustSleepNet needs an EEG. Set dataset.eeg, or choose a heart model.")
        if wanted.covariates:
            raise InputError("RobustSleepNet takes no covariates. Leave them out, or choose model=compact.")
        eog = Signal("eog", "eog", "all", KINDS["eog"].band, required=False)
        return replace(wanted, signals=(*(one for one in wanted.signals if one.kind == "eeg"), eog))

    def check_hardware(self, hardware: Hardware) -> None:
        devices.training_device(hardware)

    def check_setup(
        self, inputs: Inputs, scheme: Scheme, hardware: Hardware, extensions: Extensions, init: Model | None = None
    ) -> None:
        self.check_hardware(hardware)
        self._start(scheme, init)

    def _start(self, scheme: Scheme, init: Model | None) -> RobustSleepNetStager:
        stager = (init or published_model(ROBUSTSLEEPNET)).fitted.stager
        if not isinstance(stager, RobustSleepNetStager):
            raise InputError("model=robustsleepnet starts only from a RobustSleepNet. Leave out init, or the model.")
        return replace(stager, scheme=scheme)

    def fit(self, fold: Fold) -> Fitted:
        start, phase, scheme = (
            self._start(fold.scheme, fold.init).without_cohort(fold.cohort),
            self.schedule,
            fold.scheme,
        )
        train = windows_of(fold.train, scheme, phase.balance, fold.hardware.resident)
        validation = windows_of(fold.validation, scheme, 0.0, fold.hardware.resident) if fold.validation else None
        networks, history = {}, {}
        for number, (name, weights) in enumerate(list(start.networks.items())[: self.networks]):
            torch.manual_seed(fold.seed)
            network = WindowClassifier(weights, scheme)
            # One lead gives the attention over leads no gradient, which DDP refuses.
            network.network.over_leads.requires_grad_(_most_leads(fold.train) > 1)
            module = StageModule(network, len(scheme.classes), **optimisation(phase, fold.extensions))
            steps, seed = phase.steps_per_pass(train.size), fold.seed * self.networks + number
            data = ExamplesDataModule(train, validation, phase.batch, steps, seed)
            title = f"{SOURCE}_{number + 1}" if number else SOURCE
            history[title] = fit_phase(module, data, phase, title, fold)
            networks[name] = network.arrays()
        fitted = replace(start, networks=networks).fitted()
        evidence = [NightEvidence.of(fitted.stager, [night.epochs]).evidence[SOURCE] for night in fold.validation]
        smoothed = fit_decoder("hmm", SOURCE, evidence, fold.validation, fold.train, scheme)
        return replace(fitted, variants=fitted.variants | {_SMOOTHED: smoothed}, notes={"history": history})
