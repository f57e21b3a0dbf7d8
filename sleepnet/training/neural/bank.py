"""A cohort's epochs as one table, held on the training device or streamed from the store."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sleepnet.core.epochs import EPOCH_SAMPLES, Epochs, network_input
from sleepnet.training.neural.devices import free_memory

Rows = NDArray[np.int64]
MEMORY_SHARE = 0.25  # of what is free: leaves room for the features, the network and parallel jobs
_BLOCK_EPOCHS = 1600  # read at once


class EpochArray(Protocol):
    """Anything that gives rows as a NumPy array does. Its first axis is the epochs."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: Rows, /) -> NDArray[Any]: ...


@dataclass(frozen=True)
class _FileRows:
    """An array in a file. Reading it by row takes no memory, where a mapping would also load each row's neighbours."""

    path: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, rows: Rows) -> NDArray[Any]:
        found = np.empty((len(rows), *self.shape[1:]), self.dtype)
        with open(self.path, "rb", buffering=0) as file:  # noqa: PTH123
            for row, target in zip(rows.tolist(), found, strict=True):
                file.seek(self.offset + row * target.nbytes)
                if file.readinto(target) != target.nbytes:
                    raise OSError(f"{self.path} was cut short during training. Run the command again.")
        return found


def on_disk(array: NDArray[Any]) -> EpochArray:
    """Stand in for a whole mapped ``.npy`` file by its path, so that DDP's processes are sent no copy of it.

    Any other array is returned as it is.
    """
    if (path := getattr(array, "filename", None)) and array.size and array.ndim > 1 and array.flags.c_contiguous:
        stored = np.load(path, mmap_mode="r")
        if stored.size == array.size:
            return _FileRows(str(path), stored.offset, array.shape, array.dtype)
    return array


class _Joined:
    """Arrays, end to end."""

    def __init__(self, parts: Sequence[EpochArray]) -> None:
        self._parts, self._starts = parts, np.cumsum([0, *(part.shape[0] for part in parts)])
        self.shape = (int(self._starts[-1]), *parts[0].shape[1:])
        self.dtype = parts[0][np.empty(0, np.int64)].dtype

    def __getitem__(self, rows: Rows) -> NDArray[Any]:
        if len(self._parts) == 1:
            return self._parts[0][rows]
        order, found = np.argsort(rows), np.empty((len(rows), *self.shape[1:]), self.dtype)
        edges = np.searchsorted(rows[order], self._starts)
        for part in np.flatnonzero(np.diff(edges)).tolist():
            places = order[edges[part] : edges[part + 1]]
            found[places] = self._parts[part][rows[places] - self._starts[part]]
        return found


class Bank:
    """The epochs of several nights, numbered end to end, to be served in batches on any device.

    Parameters
    ----------
    nights : sequence of arrays
        Each of shape (epochs, ...), with the same trailing shape. See `on_disk` for those of the store.
    resident : bool, optional
        Whether to keep a copy on the device. By default, if it fits. If not, a thread reads ahead of the training.
    """

    def __init__(self, nights: Sequence[EpochArray], resident: bool | None = None) -> None:
        self._rows, self._resident = _Joined(nights), resident
        self._tensor: Tensor | None = None

    def __len__(self) -> int:
        return self._rows.shape[0]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tensor": None}

    def release(self) -> None:
        """Give up the copy on the device. It is made again if it is needed."""
        self._tensor = None

    def batches(self, rows: Rows, size: int, device: torch.device) -> Iterator[Tensor]:
        """Yield the chosen epochs, in order, in batches of ``size`` on the device."""
        if not len(rows):
            return
        if (tensor := self._held_on(device)) is not None:
            for batch in torch.from_numpy(rows).to(device).split(size):
                yield tensor.index_select(0, batch)
            return
        for block in self._blocks(rows, max(1, _BLOCK_EPOCHS // size) * size, device):
            yield from block.split(size)

    def _held_on(self, device: torch.device) -> Tensor | None:
        shape, dtype = self._rows.shape, self._rows.dtype
        if self._resident is None:
            self._resident = dtype.itemsize * int(np.prod(shape)) < MEMORY_SHARE * free_memory(device)
        if self._resident and (self._tensor is None or self._tensor.device.type != device.type):
            tensor = torch.empty(shape, dtype=getattr(torch, dtype.name), device=device)
            for number, block in enumerate(self._blocks(np.arange(len(self)), _BLOCK_EPOCHS, device)):
                tensor[number * _BLOCK_EPOCHS :][: len(block)] = block
            self._tensor = tensor
        return self._tensor

    def _blocks(self, rows: Rows, size: int, device: torch.device) -> Iterator[Tensor]:
        """Yield blocks of rows on the device, while the next one is read. Pinned memory lets a GPU copy as it works."""

        def read(first: int) -> Tensor:
            block = torch.from_numpy(self._rows[rows[first : first + size]])
            if device.type != "cuda":
                return block
            torch.cuda.set_device(device.index or 0)  # a new thread would pin through the first GPU
            return torch.empty(block.shape, dtype=block.dtype, pin_memory=True).copy_(block)

        with ThreadPoolExecutor(1) as reader:
            coming = reader.submit(read, 0)
            for following in range(size, len(rows) + size, size):
                block = coming.result()
                if following < len(rows):
                    coming = reader.submit(read, following)
                yield block.to(device, non_blocking=device.type == "cuda")


class _NetworkInput:
    """The channels of some nights side by side, as `Epochs.network_input` gives them."""

    def __init__(self, nights: Sequence[Epochs], scaled: bool) -> None:
        channels = list(zip(*(night.channels for night in nights), strict=True))
        self._samples = [_Joined([on_disk(trace.samples) for trace in traces]) for traces in channels]
        self._scales = [np.concatenate([trace.scales for trace in traces]) for traces in channels]
        self._scaled, self.shape = scaled, (sum(map(len, nights)), len(channels), EPOCH_SAMPLES)

    def __getitem__(self, rows: Rows) -> NDArray[np.float32]:
        pairs = zip(self._samples, self._scales, strict=True)
        blocks = [network_input(samples[rows], scales[rows], self._scaled) for samples, scales in pairs]
        return blocks[0][:, None] if len(blocks) == 1 else np.stack(blocks, axis=1)


class SignalBank(Bank):
    """A `Bank` of signals as an encoder takes them: (epochs, channels, 3000), divided by their amplitude or in µV."""

    def __init__(self, nights: Sequence[Epochs], scaled: bool, resident: bool | None = None) -> None:
        super().__init__([_NetworkInput(nights, scaled)], resident)
