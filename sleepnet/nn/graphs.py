"""A network as two ONNX graphs: epochs to features, and features to both classifiers' logits."""

import io
import warnings

import torch
from torch import Tensor, nn

from sleepnet.epochs import EPOCH_SAMPLES
from sleepnet.nn.network import Network


class _Classifiers(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.head, self.sequence = network.cnn.head, network.sequence

    def forward(self, features: Tensor, hidden: Tensor, cell: Tensor) -> tuple[Tensor, ...]:
        logits, state = self.sequence.step(features.unsqueeze(1), (hidden, cell))
        return self.head(features), logits.squeeze(1), *state


def _graph(module: nn.Module, inputs: dict[str, Tensor], outputs: list[str], per_epoch: list[str]) -> bytes:
    graph = io.BytesIO()
    with warnings.catch_warnings():
        # The tracing exporter handles an LSTM of any length, and warns only of its own future.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module.eval(),
            tuple(inputs.values()),
            graph,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=outputs,
            dynamic_axes={name: {0: "epochs"} for name in per_epoch},
            opset_version=17,
            dynamo=False,
        )
    return graph.getvalue()


def onnx_graphs(network: Network, channels: int) -> dict[str, bytes]:
    """Batch norm is folded into the convolutions on the way."""
    network = network.cpu().eval()
    signals, features = torch.zeros(3, channels, EPOCH_SAMPLES), torch.zeros(3, network.cnn.encoder.width)
    hidden, cell = torch.zeros(2, 2, 1, network.sequence.lstm.hidden_size)
    return {
        "encoder.onnx": _graph(network.cnn.encoder, {"signals": signals}, ["features"], ["signals", "features"]),
        "classifiers.onnx": _graph(
            _Classifiers(network),
            {"features": features, "hidden": hidden, "cell": cell},
            ["cnn", "lstm", "next_hidden", "next_cell"],
            ["features", "cnn", "lstm"],
        ),
    }
