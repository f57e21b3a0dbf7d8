"""The training or the validation nights of a fold, end to end, and the examples that they give."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sleepnet.core.stages import Scheme, class_indices
from sleepnet.data.night import Night
from sleepnet.nn.network import EpochClassifier
from sleepnet.training.neural.bank import MEMORY_SHARE, Bank, on_disk
from sleepnet.training.neural.batches import Labels, Sequences, SingleEpochs
from sleepnet.training.neural.devices import free_memory

_LARGEST_HALF = 6e4
_BATCH = 64


@torch.no_grad()
def encoder_features(
    cnn: EpochClassifier, bank: Bank, usable: NDArray[np.bool_], device: torch.device, out: Tensor | None = None
) -> Tensor:
    """Run an encoder over every usable epoch.

    Returns
    -------
    Tensor of (epochs, width)
        ``out`` if that is given. It is on the CPU, in half precision to save memory, and zero for unusable epochs.
    """
    modes = {module: module.training for module in cnn.modules()}
    encoder, rows = cnn.encoder.to(device).eval(), np.flatnonzero(usable)
    features = torch.zeros((len(bank), cnn.width), dtype=torch.float16) if out is None else out
    for some, signals in zip(torch.from_numpy(rows).split(_BATCH), bank.batches(rows, _BATCH, device), strict=False):
        features[some] = encoder(signals).clamp(-_LARGEST_HALF, _LARGEST_HALF).half().cpu()
    cnn.cpu()
    for module, training in modes.items():
        module.training = training
    return features


class Subjects:
    """A group of nights with their labels, their signals and, once `encode` has been called, their features.

    Parameters
    ----------
    nights : sequence of Night
        The real ones.
    bank : Bank
        The encoder's inputs for those nights, followed by those of ``simulated``.
    simulated : sequence of Night
    share : float
        Of the training draws, for the simulated nights.
    scratch : Path, optional
        A ``.npy`` file in which to keep the features if they do not fit in memory. `release` deletes it.
    """

    def __init__(
        self,
        nights: Sequence[Night],
        scheme: Scheme,
        bank: Bank,
        simulated: Sequence[Night] = (),
        share: float = 0.0,
        scratch: Path | None = None,
    ) -> None:
        self.real_nights, self.real_epochs = len(nights), sum(len(night.epochs) for night in nights)
        self.bank, self._share, self._scratch = bank, share, scratch
        self._weights = [night.entry.weight for night in nights]
        self.usable = [night.epochs.usable for night in (*nights, *simulated)]
        self.candidates = np.concatenate([night.candidates(scheme) for night in (*nights, *simulated)])
        self.features: NDArray[np.float16] = np.empty(0, np.float16)

    @property
    def classes(self) -> NDArray[np.int64]:
        """Each epoch's class; -1 without a full label."""
        return class_indices(self.candidates)

    def by_night(self, values: Any) -> list[Any]:
        """Split values of every epoch into those of each night."""
        edges = np.cumsum([0, *map(len, self.usable)])
        return [values[first:stop] for first, stop in pairwise(edges)]

    def labels(self, balance: float, most: float | None = None) -> Labels:
        """Weigh each epoch by its class, as `balancing_weights` does, by its cohort, and by the simulated share."""
        nights = self.by_night(self.candidates)
        real = Labels.of(nights[: self.real_nights], balance, most, self._weights)
        simulated = nights[self.real_nights :]
        return real.mixed(Labels.of(simulated, balance, most), self._share) if simulated else real

    def encode(self, cnn: EpochClassifier, device: torch.device) -> None:
        """Set `features` to what the encoder gives now, as (epochs, width)."""
        if self.features.shape != (shape := (len(self.bank), cnn.width)):
            if self._scratch and 2 * shape[0] * shape[1] > MEMORY_SHARE * free_memory(torch.device("cpu")):
                self._scratch.parent.mkdir(parents=True, exist_ok=True)
                self.features = np.lib.format.open_memmap(self._scratch, "w+", np.float16, shape)
            else:
                self.features = np.zeros(shape, np.float16)
        elif not isinstance(self.features, np.memmap):  # examples that were made earlier keep the old features
            self.features = np.zeros(shape, np.float16)
        encoder_features(cnn, self.bank, np.concatenate(self.usable), device, torch.from_numpy(self.features))

    def release(self) -> None:
        """Free the signals on the device, and the features."""
        self.bank.release()
        self.features = np.empty(0, np.float16)
        if self._scratch:
            with suppress(OSError):  # Windows keeps a file while any view of it lives
                self._scratch.unlink()

    def single_epochs(self, balance: float, most: float | None = None) -> SingleEpochs:
        """Make the examples for an encoder."""
        return SingleEpochs(self.bank, self.labels(balance, most))

    def sequences(
        self, length: int, balance: float, mirrored: bool, signals: bool = False, most: float | None = None
    ) -> Sequences:
        """Make the examples for a sequence head: runs of the latest features, or of the ``signals``."""
        inputs = self.bank if signals else Bank([on_disk(self.features)])
        return Sequences(inputs, self.usable, self.labels(balance, most), length, mirrored)
