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

`Branch.by_convolutions` is the definition. `Branch.by_matrix_products` trains faster on a CPU, and
`sleepnet.nn.cnn_graph` stages faster; the tests hold both to the definition.
"""

import math
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepnet.core.epochs import EPOCH_SAMPLES
from sleepnet.dsp.short_convolution import fourier_transforms
from sleepnet.nn.cnn_graph import BRANCHES, BranchShape
from sleepnet.nn.dropout import Dropout
from sleepnet.nn.encoder import Encoder

_FIRST_FILTERS, _FILTERS = 64, 128
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


class DualBranchCnn(Encoder):
    """Maps (epochs, channels, 3000) at 100 Hz to (epochs, 3072)."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.fine, self.coarse = Branch(channels, BRANCHES["fine"]), Branch(channels, BRANCHES["coarse"])
        self.width = self.fine.width + self.coarse.width

    def forward(self, signals: Tensor) -> Tensor:
        return torch.cat([self.fine(signals), self.coarse(signals)], dim=1)

    def first_convolutions(self) -> list[nn.Module]:
        return [self.fine.first, self.coarse.first]

    def last_convolutions(self) -> list[nn.Module]:
        return [self.fine.later[-1], self.coarse.later[-1]]


class Branch(nn.Module):
    """One column of the table above. Convolutions are 2-D with a height of one, which runs faster than 1-D."""

    def __init__(self, channels: int, shape: BranchShape) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, _FIRST_FILTERS, (1, shape.size), (1, shape.stride), bias=False)
        self.first_norm = nn.BatchNorm2d(_FIRST_FILTERS)
        self.dropout = Dropout(0.5)
        self.later = nn.ModuleList(
            nn.Conv2d(inputs, _FILTERS, (1, shape.later_size), bias=False)
            for inputs in (_FIRST_FILTERS, _FILTERS, _FILTERS)
        )
        self.later_norms = nn.ModuleList(nn.BatchNorm2d(_FILTERS) for _ in self.later)
        self.shape = shape
        self.padding = _same_padding(EPOCH_SAMPLES, shape.size, shape.stride)
        self.later_padding = _same_padding(shape.length, shape.later_size, 1)
        self.width = _FILTERS * math.ceil(shape.length / shape.later_pool)

    def forward(self, signals: Tensor) -> Tensor:
        return self.by_matrix_products(signals) if self._may_skip_layers(signals) else self.by_convolutions(signals)

    def by_convolutions(self, signals: Tensor) -> Tensor:
        """Call each layer in turn."""
        image = functional.pad(signals, self.padding).unsqueeze(2)
        if not torch.jit.is_tracing():
            image = image.to(memory_format=torch.channels_last)
        maps = self.first_norm(self.first(image)).relu()
        maps = self.dropout(functional.max_pool2d(maps, (1, self.shape.pool), ceil_mode=True))
        for convolution, norm in zip(self.later, self.later_norms, strict=True):
            maps = norm(convolution(functional.pad(maps, self.later_padding))).relu()
        return functional.max_pool2d(maps, (1, self.shape.later_pool), ceil_mode=True).flatten(1)

    def by_matrix_products(self, signals: Tensor) -> Tensor:
        """Compute the same from the layers' weights, with less arithmetic.

        Maps are laid out as (time, batch, filters), the later convolutions run in the Fourier domain, and ReLU
        follows a pool, with which it commutes.
        """
        weight, shape = self.first.weight.flatten(1), self.shape
        windows = functional.pad(signals, self.padding).unfold(2, shape.size, shape.stride)
        patches = windows.permute(2, 0, 1, 3).flatten(2).contiguous()
        if self.first_norm.training and patches.shape[-1] > len(weight):
            maps = _pooled(_normalised(_filtered(patches, weight), self.first_norm), shape.pool)
        else:
            weight, bias = _with_norm_folded(weight, self.first_norm, patches.flatten(0, 1))
            maps = _pooled(_filtered(patches, weight), shape.pool)
            maps = maps + bias.to(maps.dtype)
        maps = self.dropout(maps.relu_())
        for convolution, norm in zip(self.later, self.later_norms, strict=True):
            maps = _normalised(fourier_convolution(maps, convolution.get_parameter("weight")), norm)
            maps = (_pooled(maps, shape.later_pool) if convolution is self.later[-1] else maps).relu()
        return maps.permute(1, 2, 0).flatten(1)

    def _may_skip_layers(self, signals: Tensor) -> bool:
        """Whether `by_matrix_products` suits: on a CPU, not for export, and with no layer replaced or hooked."""
        convolutions, norms = [self.first, *self.later], [self.first_norm, *self.later_norms]
        layers = [*convolutions, *norms, self.dropout]
        return (
            signals.device.type == "cpu"
            and signals.dtype == torch.float32
            and not (torch.jit.is_tracing() or torch.compiler.is_compiling())
            and all(type(layer) is nn.Conv2d for layer in convolutions)
            and all(type(norm) is nn.BatchNorm2d and norm.momentum is not None for norm in norms)
            # torch has no public way to ask for hooks.
            and not any(getattr(layer, hooks) for layer in layers for hooks in _HOOKS)
            and not any(getattr(nn.modules.module, f"_global{hooks}") for hooks in _HOOKS)
        )


def _same_padding(length: int, size: int, stride: int) -> tuple[int, int]:
    total = (math.ceil(length / stride) - 1) * stride + size - length
    return total // 2, total - total // 2


@cache
def _transforms(length: int, size: int) -> tuple[Tensor, ...]:
    with torch.inference_mode(False):  # they may be made while validating, and are used for training too
        return tuple(map(torch.from_numpy, fourier_transforms(length, size)))


def fourier_convolution(maps: Tensor, weight: Tensor) -> Tensor:
    """Convolve (time, batch, inputs) with a weight of (outputs, inputs, 1, size), with "same" padding."""
    (length, batch, inputs), outputs = maps.shape, len(weight)
    of_signal, of_kernel, inverse = _transforms(length, weight.shape[-1])
    kernels = (of_kernel @ weight.flatten(2).permute(2, 1, 0).flatten(1)).view(-1, inputs, outputs)
    spectra = (of_signal @ maps.reshape(length, -1)).view(-1, batch, inputs)
    return (inverse @ torch.bmm(spectra, kernels).flatten(1)).view(length, batch, outputs)


def _filtered(patches: Tensor, weight: Tensor) -> Tensor:
    """Compute ``patches @ weight.T``. In fp32 it is quicker as a convolution of one tap."""
    if torch.is_autocast_enabled("cpu"):
        return patches @ weight.T
    image = patches.unsqueeze(0).permute(0, 3, 1, 2)
    return functional.conv2d(image, weight[:, :, None, None]).permute(0, 2, 3, 1).squeeze(0).contiguous()


def _pooled(maps: Tensor, size: int) -> Tensor:
    """Max-pool over time, without moving the maps in memory."""
    image = maps.view(1, len(maps), 1, -1).permute(0, 3, 1, 2)
    pooled = functional.max_pool2d(image, (size, 1), ceil_mode=True)
    return pooled.permute(0, 2, 3, 1).reshape(-1, *maps.shape[1:])


def _normalised(maps: Tensor, norm: nn.Module) -> Tensor:
    assert isinstance(norm, nn.BatchNorm2d)
    rows = maps.view(-1, maps.shape[-1])
    statistics = (norm.running_mean, norm.running_var, norm.weight, norm.bias)
    return functional.batch_norm(rows, *statistics, norm.training, norm.momentum or 0.0, norm.eps).view(maps.shape)


def _with_norm_folded(weight: Tensor, norm: nn.BatchNorm2d, patches: Tensor) -> tuple[Tensor, Tensor]:
    """Fold batch norm into a weight and a bias, so that the largest map is never normalised.

    In training, each filter's mean and variance follow from those of the patches.
    """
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
