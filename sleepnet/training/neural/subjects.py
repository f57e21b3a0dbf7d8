"""The training or the validation nights of a fold, end to end, and the examples that they give."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sleepnet.core.stages import Scheme, class_indices
from sleepnet.data.night import Night
from sleepnet.nn.network import EpochClassifier
from sleepnet.training.neural.batches import Labels, Sequences, SignalBank, SingleEpochs

_LARGEST_HALF = 6e4


@torch.no_grad()
def encoder_features(cnn: EpochClassifier, bank: SignalBank, usable: NDArray[np.bool_], device: torch.device) -> Tensor:
    """Features of every usable epoch, on the CPU. Half precision halves a large cohort's memory."""
    modes = {module: module.training for module in cnn.modules()}
    encoder, rows = cnn.encoder.to(device).eval(), np.flatnonzero(usable)
    features = torch.zeros((len(bank), cnn.width), dtype=torch.float16)
    for some, signals in zip(torch.from_numpy(rows).split(64), bank.batches(rows, 64, device), strict=False):
        features[some] = encoder(signals).clamp(-_LARGEST_HALF, _LARGEST_HALF).half().cpu()
    cnn.cpu()
    for module, training in modes.items():
        module.training = training
    return features


class Subjects:
    """``features`` is empty until `encode` is called. Any ``simulated`` nights come last, with their ``share``."""

    def __init__(
        self,
        nights: Sequence[Night],
        scheme: Scheme,
        scaled: bool,
        resident: bool | None = None,
        simulated: Sequence[Night] = (),
        share: float = 0.0,
    ) -> None:
        self.real_nights, self.real_epochs = len(nights), sum(len(night.epochs) for night in nights)
        self._share, nights = share, [*nights, *simulated]
        self.bank = SignalBank([night.epochs for night in nights], scaled, resident)
        self.usable = [night.epochs.usable for night in nights]
        self.candidates = np.concatenate([night.candidates(scheme) for night in nights])
        self.features = torch.empty(0)

    @property
    def classes(self) -> NDArray[np.int64]:
        """Each epoch's class; -1 without a full label."""
        return class_indices(self.candidates)

    def by_night(self, values: Any) -> list[Any]:
        edges = np.cumsum([0, *map(len, self.usable)])
        return [values[first:stop] for first, stop in pairwise(edges)]

    def labels(self, balance: float, most: float | None = None) -> Labels:
        nights = self.by_night(self.candidates)
        real, simulated = Labels.of(nights[: self.real_nights], balance, most), nights[self.real_nights :]
        return real.mixed(Labels.of(simulated, balance, most), self._share) if simulated else real

    def encode(self, cnn: EpochClassifier, device: torch.device) -> None:
        self.features = encoder_features(cnn, self.bank, np.concatenate(self.usable), device)

    def single_epochs(self, balance: float, most: float | None = None) -> SingleEpochs:
        return SingleEpochs(self.bank, self.labels(balance, most))

    def sequences(
        self, length: int, balance: float, mirrored: bool, signals: bool = False, most: float | None = None
    ) -> Sequences:
        """Of the features that `encode` gave last, or of the ``signals``."""
        return Sequences(
            self.bank if signals else self.features, self.usable, self.labels(balance, most), length, mirrored
        )
