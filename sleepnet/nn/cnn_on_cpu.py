"""A branch of the dual-branch CNN as matrix products, which a CPU trains about twice as fast as its convolutions.

It is the same function of the same weights. Maps are laid out as (time, batch, filters), the later convolutions
run in the Fourier domain, and ReLU follows a pool, with which it commutes.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepnet.dsp.short_convolution import fourier_transforms
from sleepnet.nn.matrix_products import transformed


@cache
def _transforms(length: int, size: int) -> tuple[Tensor, ...]:
    with torch.inference_mode(False):  # they may be made while validating, and are used for training too
        return tuple(map(torch.from_numpy, fourier_transforms(length, size)))


def fourier_convolution(maps: Tensor, weight: Tensor) -> Tensor:
    """A "same" convolution of (time, batch, inputs) with a weight of (outputs, inputs, 1, size)."""
    (length, batch, inputs), outputs = maps.shape, len(weight)
    of_signal, of_kernel, inverse = _transforms(length, weight.shape[-1])
    kernels = transformed(of_kernel, weight.flatten(2).permute(2, 1, 0).flatten(1)).view(-1, inputs, outputs)
    spectra = transformed(of_signal, maps.reshape(length, -1)).view(-1, batch, inputs)
    return transformed(inverse, torch.bmm(spectra, kernels).flatten(1)).view(length, batch, outputs)


def _filtered(patches: Tensor, weight: Tensor) -> Tensor:
    """``patches @ weight.T``. In fp32 it is quicker as a convolution of one tap, which torch gives to oneDNN."""
    if torch.is_autocast_enabled("cpu"):
        return patches @ weight.T
    image = patches.unsqueeze(0).permute(0, 3, 1, 2)
    return functional.conv2d(image, weight[:, :, None, None]).permute(0, 2, 3, 1).squeeze(0).contiguous()


def _pool(maps: Tensor, size: int) -> Tensor:
    """Max-pool over time, without moving the maps in memory."""
    image = maps.view(1, len(maps), 1, -1).permute(0, 3, 1, 2)
    pooled = functional.max_pool2d(image, (size, 1), ceil_mode=True)
    return pooled.permute(0, 2, 3, 1).reshape(-1, *maps.shape[1:])


def _normalised(maps: Tensor, norm: nn.BatchNorm2d) -> Tensor:
    rows = maps.view(-1, maps.shape[-1])
    statistics = (norm.running_mean, norm.running_var, norm.weight, norm.bias)
    return functional.batch_norm(rows, *statistics, norm.training, norm.momentum or 0.0, norm.eps).view(maps.shape)


def _with_norm_folded(weight: Tensor, norm: nn.BatchNorm2d, patches: Tensor) -> tuple[Tensor, Tensor]:
    """A filter's mean and variance follow from the patches', so the largest map is never normalised."""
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


def suits(branch: Any, signals: Tensor) -> bool:
    """Not for export, nor once a user has replaced a batch norm or hooked a layer, which this path would pass over."""
    norms = [branch.first_norm, *branch.later_norms]
    return (
        signals.device.type == "cpu"
        and signals.dtype == torch.float32
        and not (torch.jit.is_tracing() or torch.compiler.is_compiling())
        and all(type(norm) is nn.BatchNorm2d and norm.momentum is not None for norm in norms)
        and not any(layer._forward_hooks or layer._forward_pre_hooks for layer in [branch.first, *branch.later, *norms])
    )


def by_matrix_products(branch: Any, signals: Tensor) -> Tensor:
    """What `Branch.by_convolutions` gives."""
    weight, norm = branch.first.weight.flatten(1), branch.first_norm
    windows = functional.pad(signals, branch.padding).unfold(2, branch.size, branch.stride)
    patches = windows.permute(2, 0, 1, 3).flatten(2).contiguous()
    if norm.training and patches.shape[-1] > len(weight):
        maps = _pool(_normalised(_filtered(patches, weight), norm), branch.pool)
    else:
        weight, bias = _with_norm_folded(weight, norm, patches.flatten(0, 1))
        maps = _pool(_filtered(patches, weight), branch.pool)
        maps = maps + bias.to(maps.dtype)
    maps = branch.dropout(maps.relu_())
    for convolution, norm in zip(branch.later, branch.later_norms, strict=True):
        maps = _normalised(fourier_convolution(maps, convolution.weight), norm)
        maps = (_pool(maps, branch.later_pool) if convolution is branch.later[-1] else maps).relu()
    return maps.permute(1, 2, 0).flatten(1)
