"""The dual-branch CNN of Jager 2025, which follows the first half of DeepSleepNet (Supratak et al. 2017).

                    fine branch             coarse branch
    convolution     64 × 50, stride 6       64 × 400, stride 50
    max-pool        8                       4
    dropout         0.5                     0.5
    3 convolutions  128 × 8                 128 × 6
    max-pool        4                       2
    features        2,048                   1,024

Every convolution has "same" padding and no bias, and is followed by batch norm and ReLU.
It departs from the thesis in one way: a pool's last window may be short, where the thesis pads both ends.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepnet.core.epochs import EPOCH_SAMPLES
from sleepnet.nn import cnn_on_cpu
from sleepnet.nn.dropout import Dropout
from sleepnet.nn.encoder import Encoder

_FIRST_FILTERS, _FILTERS = 64, 128


def _same_padding(length: int, size: int, stride: int) -> tuple[int, int]:
    total = (math.ceil(length / stride) - 1) * stride + size - length
    return total // 2, total - total // 2


class Branch(nn.Module):
    """One column of the table above. Convolutions are 2-D with a height of one, which runs faster than 1-D."""

    def __init__(self, channels: int, size: int, stride: int, pool: int, later_size: int, later_pool: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, _FIRST_FILTERS, (1, size), (1, stride), bias=False)
        self.first_norm = nn.BatchNorm2d(_FIRST_FILTERS)
        self.dropout = Dropout(0.5)
        self.later = nn.ModuleList(
            nn.Conv2d(inputs, _FILTERS, (1, later_size), bias=False) for inputs in (_FIRST_FILTERS, _FILTERS, _FILTERS)
        )
        self.later_norms = nn.ModuleList(nn.BatchNorm2d(_FILTERS) for _ in self.later)
        self.size, self.stride, self.pool, self.later_pool = size, stride, pool, later_pool
        length = math.ceil(EPOCH_SAMPLES / stride / pool)
        self.padding = _same_padding(EPOCH_SAMPLES, size, stride)
        self.later_padding = _same_padding(length, later_size, 1)
        self.width = _FILTERS * math.ceil(length / later_pool)

    def by_convolutions(self, signals: Tensor) -> Tensor:
        image = functional.pad(signals, self.padding).unsqueeze(2)
        if not torch.jit.is_tracing():
            image = image.to(memory_format=torch.channels_last)
        maps = self.first_norm(self.first(image)).relu()
        maps = self.dropout(functional.max_pool2d(maps, (1, self.pool), ceil_mode=True))
        for convolution, norm in zip(self.later, self.later_norms, strict=True):
            maps = norm(convolution(functional.pad(maps, self.later_padding))).relu()
        return functional.max_pool2d(maps, (1, self.later_pool), ceil_mode=True).flatten(1)

    def forward(self, signals: Tensor) -> Tensor:
        fast = cnn_on_cpu.suits(self, signals)
        return cnn_on_cpu.by_matrix_products(self, signals) if fast else self.by_convolutions(signals)


class DualBranchCnn(Encoder):
    """Maps (epochs, channels, 3000) at 100 Hz to (epochs, 3072)."""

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
