"""Products with a constant matrix, through oneDNN where that is the faster library.

torch gives fp32 products to MKL, which on AMD processors runs at down to a third of oneDNN's speed.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor


def _by_onednn(left: Tensor, right: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(left.contiguous(), right.contiguous().T, None, "none", [], "")


@cache
def _onednn_works() -> bool:
    """The operator is the one that `torch.compile` emits. It is not public, so it is tried before it is trusted."""
    if torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return False
    left, right = torch.arange(6.0).view(2, 3), torch.arange(12.0).view(3, 4)
    try:
        return torch.equal(_by_onednn(left, right), left @ right)
    except (AttributeError, RuntimeError):
        return False


class _Transform(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, matrix: Tensor, values: Tensor) -> Tensor:
        context.matrix = matrix
        return _by_onednn(matrix, values)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, transformed(context.matrix.T, gradient)


def transformed(matrix: Tensor, values: Tensor) -> Tensor:
    """``matrix @ values`` on the CPU, for a small matrix that needs no gradient."""
    single = matrix.dtype == values.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    if single and values.numel() and torch.backends.mkldnn.enabled and _onednn_works():
        return _Transform.apply(matrix, values)
    return matrix @ values
