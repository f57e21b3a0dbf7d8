import numpy as np
import onnxruntime
import pytest
import torch
from scipy import signal

from sleepnet.nn.cnn import DualBranchCnn
from sleepnet.nn.compact import CompactEncoder
from sleepnet.nn.dropout import Dropout
from sleepnet.nn.graphs import encoder_graph, onnx_graphs
from sleepnet.nn.network import Network


def test_the_cnn_has_the_published_shape():
    cnn = DualBranchCnn(1)
    assert (cnn.fine(torch.zeros(2, 1, 3000)).shape, cnn.coarse.width) == ((2, 2048), 1024)
    filters = sum(weight.numel() for weight in cnn.parameters() if weight.ndim == 4)
    assert filters == 64 * (50 + 400) + (8 + 6) * 128 * (64 + 128 + 128)


def test_dropout_drops_its_share_and_keeps_the_mean():
    torch.manual_seed(0)
    kept = Dropout(0.25)(torch.ones(1001, 333))
    assert abs((kept == 0).float().mean() - 0.25) < 0.005
    assert abs(kept.mean() - 1) < 0.01


@pytest.mark.parametrize("training", [True, False])
def test_the_compact_encoder_sees_scipys_spectrogram(training):
    signals, encoder, seen = torch.randn(1, 1, 3000), CompactEncoder(1).train(training), []
    encoder.layers.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    encoder(signals)
    spectra = signal.stft(signals.numpy().ravel(), nperseg=200, boundary=None)[2][1:81] * 100
    np.testing.assert_allclose(seen[0].squeeze(), np.log(np.abs(spectra) ** 2 + 1e-3), atol=0.02)


def test_a_frozen_transformer_exports():
    layer = torch.nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    parts = (torch.nn.Conv1d(1, 4, 375, 375), torch.nn.TransformerEncoder(layer, 1), torch.nn.Flatten())
    encoder, signals = torch.nn.Sequential(*parts).requires_grad_(False), torch.randn(5, 1, 3000)
    (found,) = onnxruntime.InferenceSession(encoder_graph(encoder, 1)).run(None, {"signals": signals.numpy()})
    np.testing.assert_allclose(found, encoder(signals), atol=1e-4)


def test_an_encoder_exports_without_the_tracing_exporter(monkeypatch):
    pytest.importorskip("onnxscript")
    monkeypatch.setattr("sleepnet.nn.graphs._has_tracing_exporter", lambda: False)
    encoder, signals = CompactEncoder(1), torch.randn(5, 1, 3000)
    (found,) = onnxruntime.InferenceSession(encoder_graph(encoder, 1)).run(None, {"signals": signals.numpy()})
    np.testing.assert_allclose(found, encoder(signals).detach(), atol=1e-3)


@pytest.mark.parametrize("encoder", ["cnn", "compact"])
def test_onnx_agrees_with_torch_at_several_lengths(encoder):
    torch.manual_seed(0)
    network = Network(encoder, channels=2, units=16, classes=5)
    network.sequence(network.cnn.encoder(torch.randn(8, 2, 3000) * 3)[:, None])  # so that batch norm is not trivial
    network.sequence.start_from(network.cnn.linear, afresh=False)
    encode, classify = map(onnxruntime.InferenceSession, onnx_graphs(network, 2).values())
    hidden, cell = torch.randn(2, 2, 1, 16)
    for length in (1, 2, 20, 77):
        signals = torch.randn(length, 2, 3000)
        with torch.no_grad():
            logits, state = network.sequence.step(network.cnn.encoder(signals)[:, None], (hidden, cell))
            expected = network.cnn(signals), logits[:, 0], *state
        features = encode.run(None, {"signals": signals.numpy()})[0]
        found = classify.run(None, {"features": features, "hidden": hidden.numpy(), "cell": cell.numpy()})
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-4)
