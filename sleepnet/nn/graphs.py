"""A network as ONNX graphs: epochs to features, features to logits, and a window of features to logits."""

import io
import warnings

import torch
from torch import Tensor, nn

from sleepnet.core.epochs import EPOCH_SAMPLES
from sleepnet.nn.cnn import DualBranchCnn
from sleepnet.nn.cnn_graph import cnn_graph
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


def encoder_graph(encoder: nn.Module, channels: int) -> bytes:
    """Batch norm is folded into the convolutions on the way."""
    if type(encoder) is DualBranchCnn:
        return cnn_graph({f"cnn.encoder.{name}": value.cpu().numpy() for name, value in encoder.state_dict().items()})
    signals = torch.zeros(3, channels, EPOCH_SAMPLES)
    return _graph(encoder, {"signals": signals}, ["features"], ["signals", "features"])


def window_graph(head: nn.Module, width: int, window: int) -> bytes:
    """Its shapes are fixed, at (window, 1, width), since tracing often fixes them in a user's head anyway."""
    return _graph(head, {"features": torch.zeros(window, 1, width)}, ["logits"], [])


def onnx_graphs(network: Network, channels: int, window: int | None = None) -> dict[str, bytes]:
    """``window`` is the number of epochs that the offline head sees, if there is one."""
    network = network.cpu().eval()
    hidden, cell = torch.zeros(2, 2, 1, network.sequence.lstm.hidden_size)
    graphs = {
        "encoder.onnx": encoder_graph(network.cnn.encoder, channels),
        "classifiers.onnx": _graph(
            _Classifiers(network),
            {"features": torch.zeros(3, network.cnn.width), "hidden": hidden, "cell": cell},
            ["cnn", "lstm", "next_hidden", "next_cell"],
            ["features", "cnn", "lstm"],
        ),
    }
    if network.offline is not None and window is not None:
        graphs["offline.onnx"] = window_graph(network.offline, network.cnn.width, window)
    return graphs
