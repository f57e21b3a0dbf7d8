"""The dual-branch CNN as an ONNX graph that does half the arithmetic of the traced one. It needs no torch.

The later convolutions are matrix products in the Fourier domain, on maps laid out as (time, epochs × filters).
Their kernels are stored as taps, and ONNX Runtime transforms them once, as it loads the graph.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import EPOCH_SAMPLES
from sleepnet.dsp.short_convolution import fourier_transforms
from sleepnet.nn.graph_builder import GraphBuilder, Shapes

_NAME = "dual_branch_cnn_by_fourier_products"
_PREFIX = "cnn.encoder."
_EPSILON = 1e-5  # of torch's batch norm

Weights = Mapping[str, NDArray[Any]]
Rows = NDArray[np.int64]


class BranchShape(NamedTuple):
    """The sizes of one branch of the CNN, in samples."""

    size: int  # of the first convolution
    stride: int
    pool: int
    later_size: int  # of the three later convolutions
    later_pool: int
    tile: int  # the steps that this graph transforms at once

    @property
    def length(self) -> int:
        """The steps of time after the first pool."""
        return math.ceil(EPOCH_SAMPLES / self.stride / self.pool)


BRANCHES = {"fine": BranchShape(50, 6, 8, 8, 4, tile=21), "coarse": BranchShape(400, 50, 4, 6, 2, tile=15)}


def _folded(weights: Weights, convolution: str, norm: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """Fold a convolution and its batch norm into one weight and bias."""
    gain = weights[f"{norm}.weight"] / np.sqrt(weights[f"{norm}.running_var"] + np.float32(_EPSILON))
    bias = weights[f"{norm}.bias"] - gain * weights[f"{norm}.running_mean"]
    return weights[f"{convolution}.weight"] * gain[:, None, None, None], bias


def _convolution(node: GraphBuilder, maps: str, rows: Rows, weight: NDArray[np.float32], tile: int) -> tuple[str, Rows]:
    """Convolve by overlap-save on short tiles, which keeps the transforms small and the kernels in the cache.

    ``rows`` says which row of ``maps`` holds each time step. The result has an order of its own.
    """
    (outputs, inputs, _, size), length = weight.shape, len(rows)
    to, tiles = fourier_transforms(tile + size - 1, size, valid=True), length // tile
    products, steps = len(to.signal), np.arange(length)
    kernels = node.reshape(node("MatMul", to.kernel, weight.T.reshape(size, -1)), products, inputs, outputs)
    with_zeros = node("Pad", node.reshape(maps, length, -1), np.array([0, 0, 1, 0], dtype=np.int64))
    padded = np.pad(rows, ((size - 1) // 2, size // 2), constant_values=length)
    windows = node("Gather", with_zeros, padded[np.arange(tile + size - 1)[:, None] + steps[::tile]])
    spectra = node("MatMul", to.signal, node.reshape(windows, tile + size - 1, -1))
    spectra = node("MatMul", node.reshape(spectra, products, -1, inputs), kernels)
    return node("MatMul", to.inverse, node.reshape(spectra, products, -1)), steps % tile * tiles + steps // tile


def _branch(node: GraphBuilder, image: str, weights: Weights, name: str) -> tuple[str, int]:
    size, stride, pool, _, later_pool, tile = BRANCHES[name]
    own, length = _PREFIX + name, BRANCHES[name].length
    weight, bias = _folded(weights, f"{own}.first", f"{own}.first_norm")
    padding = size - stride
    maps = node("Conv", image, weight, bias, strides=[1, stride], pads=[0, padding // 2, 0, padding - padding // 2])
    maps = node("MaxPool", node("Relu", maps), kernel_shape=[1, pool], strides=[1, pool], ceil_mode=1)
    maps, rows = node("Transpose", node.reshape(maps, -1, length)), np.arange(length, dtype=np.int64)
    pooled = math.ceil(length / later_pool)
    for layer in range(3):
        weight, bias = _folded(weights, f"{own}.later.{layer}", f"{own}.later_norms.{layer}")
        maps, rows = _convolution(node, maps, rows, weight, tile)
        if layer == 2:  # the bias and ReLU commute with the pool, and cost less after it
            maps, windows = node.reshape(maps, length, -1), np.pad(rows, (0, pooled * later_pool - length), "edge")
            maps = node("Max", *(node("Gather", maps, windows[first::later_pool]) for first in range(later_pool)))
        maps = node("Relu", node("Add", node.reshape(maps, -1, len(bias)), bias))
    return node.reshape(node("Transpose", node.reshape(maps, pooled, -1)), -1, len(bias) * pooled), len(bias) * pooled


def cnn_graph(weights: Weights) -> bytes:
    """Build the graph from ``signals`` (epochs, channels, 3000) to ``features`` (epochs, 3072) out of torch weights."""
    node, channels = GraphBuilder(), weights[f"{_PREFIX}fine.first.weight"].shape[1]
    image = node.reshape("signals", -1, channels, 1, EPOCH_SAMPLES)
    features, widths = zip(*(_branch(node, image, weights, name) for name in BRANCHES), strict=True)
    node("Concat", *features, axis=1, output="features")
    inputs: Shapes = {"signals": ["epochs", channels, EPOCH_SAMPLES]}
    return node.graph(_NAME, inputs, {"features": ["epochs", sum(widths)]})


def can_be_quicker(graph: bytes, weights: Weights) -> bool:
    """Whether these look like the dual-branch CNN's weights, with a graph that `cnn_graph` did not make."""
    return f"{_PREFIX}fine.first.weight" in weights and _NAME.encode() not in graph
