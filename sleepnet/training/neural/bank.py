"""A cohort's epochs as one tensor, on the training device or streamed from the store."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sleepnet.data.mapping import mapped_array
from sleepnet.epochs import EPOCH_SAMPLES, Epochs, network_input
from sleepnet.training.neural.devices import free_memory

_MEMORY_SHARE = 0.25  # of what is free: leaves room for the features, the network and parallel jobs
_BLOCK_EPOCHS = 1600


class SignalBank:
    """The epochs of several nights, numbered end to end, as the encoder takes them."""

    def __init__(self, nights: Sequence[Epochs], scaled: bool, resident: bool | None = None) -> None:
        self._signals: list[Any] = [night.signals for night in nights]
        self._scales = [night.scales for night in nights]
        self._starts = np.cumsum([0, *map(len, nights)])
        self._shape = (nights[0].signals.shape[1], EPOCH_SAMPLES)
        self._scaled, self._resident = scaled, resident
        self._tensor: Tensor | None = None

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getstate__(self) -> dict[str, Any]:
        """Another process maps the store for itself, and is sent no copy."""

        def portable(signals: Any) -> Any:
            path = getattr(signals, "filename", None)
            return Path(path) if path and mapped_array(Path(path)).shape == signals.shape else signals

        return vars(self) | {"_signals": [portable(signals) for signals in self._signals], "_tensor": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._signals = [mapped_array(one) if isinstance(one, Path) else one for one in self._signals]

    def release(self) -> None:
        """Give up the copy on the device. It is made again if it is needed."""
        self._tensor = None

    def _gather(self, rows: NDArray[np.int64], pinned: bool = False) -> Tensor:
        block = torch.empty((len(rows), *self._shape), pin_memory=pinned)
        nights = np.searchsorted(self._starts, rows, side="right") - 1
        for night in np.unique(nights):
            places = np.flatnonzero(nights == night)
            own = rows[places] - self._starts[night]
            block.numpy()[places] = network_input(self._signals[night][own], self._scales[night][own], self._scaled)
        return block

    def _on(self, device: torch.device) -> Tensor | None:
        if self._resident is None:
            self._resident = 4 * len(self) * self._shape[0] * self._shape[1] < _MEMORY_SHARE * free_memory(device)
        if self._resident and (self._tensor is None or self._tensor.device.type != device.type):
            self._tensor = torch.empty((len(self), *self._shape), device=device)
            for first in range(0, len(self), _BLOCK_EPOCHS):
                rows = np.arange(first, min(first + _BLOCK_EPOCHS, len(self)))
                self._tensor[first : first + len(rows)] = self._gather(rows)
        return self._tensor

    def batches(self, rows: NDArray[np.int64], size: int, device: torch.device) -> Iterator[Tensor]:
        """The chosen epochs, in order, in batches on the device."""
        if not len(rows):
            return
        if (tensor := self._on(device)) is not None:
            for batch in torch.from_numpy(rows).to(device).split(size):
                yield tensor.index_select(0, batch)
            return
        step = max(1, _BLOCK_EPOCHS // size) * size
        pinned = device.type == "cuda"
        with ThreadPoolExecutor(1) as reader:
            coming = reader.submit(self._gather, rows[:step], pinned)
            for first in range(step, len(rows) + step, step):
                block = coming.result()
                if first < len(rows):
                    coming = reader.submit(self._gather, rows[first : first + step], pinned)
                yield from block.to(device, non_blocking=True).split(size)
