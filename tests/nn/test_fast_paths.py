"""The CNN's quick arrangements, for torch on a CPU and for ONNX Runtime, against its plain convolutions."""

from copy import deepcopy

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.dsp.short_convolution import fourier_transforms
from sleepnet.nn.cnn import DualBranchCnn, fourier_convolution
from sleepnet.nn.cnn_graph import cnn_graph


@given(st.integers(8, 70), st.integers(1, 8))
def test_the_fourier_convolution_is_a_same_convolution(length, size):
    torch.manual_seed(0)
    maps, weight = torch.randn(2, 3, length), torch.randn(4, 3, size)
    direct = torch.conv1d(torch.nn.functional.pad(maps, ((size - 1) // 2, size // 2)), weight)
    ours = fourier_convolution(maps.permute(2, 0, 1), weight[:, :, None]).permute(1, 2, 0)
    torch.testing.assert_close(ours, direct, atol=1e-4, rtol=1e-4)


@given(st.integers(8, 40), st.integers(1, 8))
def test_the_valid_transforms_are_numpys_correlation(length, size):
    values, taps = np.split(np.random.default_rng(0).normal(size=length + size), [length])
    to = fourier_transforms(length, size, valid=True)
    found = to.inverse @ ((to.signal @ values) * (to.kernel @ taps))
    np.testing.assert_allclose(found, np.correlate(values, taps), atol=1e-4)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("name", ["fine", "coarse"])
def test_matrix_products_have_the_same_values_gradients_and_statistics(name, channels):
    torch.manual_seed(0)
    plain = getattr(DualBranchCnn(channels), name)
    plain.dropout = torch.nn.Identity()
    torch.nn.init.normal_(plain.first_norm.weight)  # some gains are negative
    fast, signals = deepcopy(plain), torch.randn(4, channels, 3000).cumsum(2) / 20
    direction = torch.randn(4, plain.width)
    expected, found = plain.by_convolutions(signals), fast.by_matrix_products(signals)
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=1e-3)
    (expected * direction).sum().backward()
    (found * direction).sum().backward()
    for ours, theirs in zip(fast.parameters(), plain.parameters(), strict=True):
        assert (ours.grad - theirs.grad).norm() < 0.02 * theirs.grad.norm()
    found, expected = fast.eval().by_matrix_products(signals), plain.eval().by_convolutions(signals)
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=1e-2)


@pytest.mark.parametrize("kind", ["forward", "forward_pre", "full_backward", "full_backward_pre"])
@pytest.mark.parametrize("everywhere", [False, True])
def test_a_hook_is_not_passed_over(kind, everywhere):
    cnn, called = DualBranchCnn(1), []
    layer = cnn.fine.later[-1]
    owner, name = (torch.nn.modules.module, f"module_{kind}") if everywhere else (layer, kind)
    with getattr(owner, f"register_{name}_hook")(lambda module, *_: called.append(module)):
        cnn(torch.zeros(2, 1, 3000, requires_grad=True)).sum().backward()
    assert called.count(layer) == 1


@pytest.mark.parametrize(("channels", "epochs"), [(1, 1), (3, 5)])
def test_the_onnx_graph_gives_the_convolutions_features(channels, epochs):
    torch.manual_seed(0)
    cnn, signals = DualBranchCnn(channels), torch.randn(epochs, channels, 3000)
    for norm in (layer for layer in cnn.modules() if isinstance(layer, torch.nn.BatchNorm2d)):
        for values in (norm.weight, norm.bias, norm.running_mean):
            torch.nn.init.normal_(values)
        norm.running_var.uniform_(0.2, 2)
    graph = cnn_graph({f"cnn.encoder.{name}": value.numpy() for name, value in cnn.eval().state_dict().items()})
    (found,) = onnxruntime.InferenceSession(graph).run(None, {"signals": signals.numpy()})
    expected = torch.cat([cnn.fine.by_convolutions(signals), cnn.coarse.by_convolutions(signals)], dim=1)
    np.testing.assert_allclose(found, expected.detach(), atol=1e-4)
