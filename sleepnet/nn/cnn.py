"""The dual-branch CNN of Jager 2025.

Convolutions are 2-D with a height of one, which cuDNN, oneDNN and ONNX Runtime all run faster than
1-D ones. A pool's last window may be short, where the thesis pads both ends.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepnet.epochs import EPOCH_SAMPLES
from sleepnet.nn.dropout import Dropout
from sleepnet.nn.encoder import Encoder
from sleepnet.nn.fourier import FourierConvolution

_FIRST_FILTERS, _FILTERS = 64, 128


def _same_padding(length: int, size: int, stride: int) -> tuple[int, int]:
    total = (math.ceil(length / stride) - 1) * stride + size - length
    return total // 2, total - total // 2


def _pool_time(maps: Tensor, size: int) -> Tensor:
    """Max-pool maps laid out as (time, batch, channels), without moving them in memory."""
    image = maps.view(1, len(maps), 1, -1).permute(0, 3, 1, 2)
    pooled = functional.max_pool2d(image, (size, 1), ceil_mode=True)
    return pooled.permute(0, 2, 3, 1).reshape(-1, *maps.shape[1:])


def _normalised(maps: Tensor, norm: nn.BatchNorm2d) -> Tensor:
    rows = maps.view(-1, maps.shape[-1])
    statistics = (norm.running_mean, norm.running_var, norm.weight, norm.bias)
    return functional.batch_norm(rows, *statistics, norm.training, norm.momentum or 0.0, norm.eps).view(maps.shape)


class Branch(nn.Module):
    def __init__(self, channels: int, size: int, stride: int, pool: int, later_size: int, later_pool: int) -> None:
        super().__init__()
        self.size, self.stride, self.pool, self.later_pool = size, stride, pool, later_pool
        length = math.ceil(EPOCH_SAMPLES / stride / pool)
        self.padding = _same_padding(EPOCH_SAMPLES, size, stride)
        self.later_padding = _same_padding(length, later_size, 1)
        self.width = _FILTERS * math.ceil(length / later_pool)
        self.first = nn.Conv2d(channels, _FIRST_FILTERS, (1, size), (1, stride), bias=False)
        self.first_norm = nn.BatchNorm2d(_FIRST_FILTERS)
        self.dropout = Dropout(0.5)
        self.later = nn.ModuleList(
            nn.Conv2d(inputs, _FILTERS, (1, later_size), bias=False) for inputs in (_FIRST_FILTERS, _FILTERS, _FILTERS)
        )
        self.later_norms = nn.ModuleList(nn.BatchNorm2d(_FILTERS) for _ in self.later)
        self.fourier = FourierConvolution(length, later_size)

    def forward(self, signals: Tensor) -> Tensor:
        if signals.device.type == "cpu" and torch.is_autocast_enabled("cpu"):
            return self.by_matrix_products(signals)
        image = functional.pad(signals, self.padding).unsqueeze(2)
        if not torch.jit.is_tracing():
            image = image.to(memory_format=torch.channels_last)
        maps = self.first_norm(self.first(image)).relu()
        maps = self.dropout(functional.max_pool2d(maps, (1, self.pool), ceil_mode=True))
        for convolution, norm in zip(self.later, self.later_norms, strict=True):
            maps = norm(convolution(functional.pad(maps, self.later_padding))).relu()
        return functional.max_pool2d(maps, (1, self.later_pool), ceil_mode=True).flatten(1)

    def by_matrix_products(self, signals: Tensor) -> Tensor:
        """The same function, arranged for a CPU's bf16 units. ReLU follows a pool, with which it commutes."""
        windows = functional.pad(signals, self.padding).unfold(2, self.size, self.stride)
        patches = windows.permute(2, 0, 1, 3).flatten(2).contiguous()
        if self.first_norm.training and patches.shape[-1] > _FIRST_FILTERS:
            maps = _pool_time(_normalised(patches @ self.first.weight.flatten(1).T, self.first_norm), self.pool)
        else:
            weight, bias = self._first_with_norm_folded(patches.flatten(0, 1))
            maps = _pool_time(patches @ weight.T, self.pool)
            maps = maps + bias.to(maps.dtype)
        maps = self.dropout(maps.relu_())
        for convolution, norm in zip(self.later, self.later_norms, strict=True):
            maps = _normalised(self.fourier(maps, convolution.weight), norm)  # type: ignore[arg-type]
            maps = (_pool_time(maps, self.later_pool) if convolution is self.later[-1] else maps).relu()
        return maps.permute(1, 2, 0).flatten(1)

    def _first_with_norm_folded(self, patches: Tensor) -> tuple[Tensor, Tensor]:
        """A filter's mean and variance follow from the patches', so the largest map is never normalised."""
        norm, weight = self.first_norm, self.first.weight.flatten(1)
        mean, variance = norm.get_buffer("running_mean"), norm.get_buffer("running_var")
        with torch.autocast("cpu", enabled=False):
            if norm.training:
                centre = patches.mean(dim=0)
                covariance = patches.T @ patches / len(patches) - torch.outer(centre, centre)
                running = (mean, variance)
                mean, variance = weight @ centre, ((weight @ covariance) * weight).sum(dim=1).clamp(min=0)
                for kept, seen in zip(running, (mean, variance), strict=True):
                    kept.lerp_(seen.detach(), norm.momentum or 0.0)
            gain = norm.weight * (variance + norm.eps).rsqrt()
            return weight * gain[:, None], norm.bias - mean * gain


class DualBranchCnn(Encoder):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.fine = Branch(channels, size=50, stride=6, pool=8, later_size=8, later_pool=4)
        self.coarse = Branch(channels, size=400, stride=50, pool=4, later_size=6, later_pool=2)
        self.width = self.fine.width + self.coarse.width

    def forward(self, signals: Tensor) -> Tensor:
        return torch.cat([self.fine(signals), self.coarse(signals)], dim=1)

    def first_convolutions(self) -> list[nn.Module]:
        return [self.fine.first, self.coarse.first]

    def last_convolutions(self) -> list[nn.Module]:
        return [self.fine.later[-1], self.coarse.later[-1]]


ENCODER = DualBranchCnn
