"""A network as ONNX graphs: epochs to features, features to logits, and a window of features to logits."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sleepnet.core.epochs import EPOCH_SAMPLES
from sleepnet.nn.cnn import DualBranchCnn
from sleepnet.nn.cnn_graph import cnn_graph
from sleepnet.nn.graph_builder import OPSET, GraphBuilder, Shapes
from sleepnet.nn.network import Network

_ONNX_GATES = [0, 3, 1, 2]  # torch orders an LSTM's gates input, forget, cell, output; ONNX puts output second


def exported_graph(
    module: nn.Module, inputs: dict[str, Tensor], outputs: Sequence[str], per_epoch: Sequence[str] = ()
) -> bytes:
    """Export a torch module to ONNX, and leave it in evaluation mode.

    Parameters
    ----------
    inputs : dict of str to Tensor
        An example of each argument, by its name in the graph.
    outputs : sequence of str
        The names of the results.
    per_epoch : sequence of str
        The inputs and outputs whose first axis may have any length. Every other shape is fixed.
    """
    names: dict[str, Any] = {"input_names": list(inputs), "output_names": list(outputs)}
    arguments, fused = (module.eval(), tuple(inputs.values())), torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)  # frozen attention layers would take a kernel that ONNX lacks
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # both exporters warn of torch's own future
            if _has_tracing_exporter():
                graph: Any = io.BytesIO()
                axes = {name: {0: "epochs"} for name in per_epoch}
                torch.onnx.export(*arguments, graph, **names, dynamic_axes=axes, opset_version=OPSET, dynamo=False)
                return bytes(graph.getvalue())
            shapes = [{0: torch.export.Dim.DYNAMIC} if name in per_epoch else None for name in inputs]
            program: Any = torch.onnx.export(*arguments, **names, dynamic_shapes=shapes, verbose=False)
            return bytes(program.model_proto.SerializeToString())
    finally:
        torch.backends.mha.set_fastpath_enabled(fused)


def _has_tracing_exporter() -> bool:
    """Whether torch still has its older exporter, which it means to remove. That one is many times quicker."""
    return hasattr(torch.onnx, "register_custom_op_symbolic")  # which only that exporter has


def encoder_graph(encoder: nn.Module, channels: int) -> bytes:
    """Export an encoder, from ``signals`` (epochs, channels, 3000) to ``features`` (epochs, width)."""
    if type(encoder) is DualBranchCnn:
        return cnn_graph({f"cnn.encoder.{name}": value.cpu().numpy() for name, value in encoder.state_dict().items()})
    signals = torch.zeros(3, channels, EPOCH_SAMPLES)
    return exported_graph(encoder, {"signals": signals}, ["features"], ["signals", "features"])


def classifiers_graph(network: Network) -> bytes:
    """Write the linear classifier and `Lstm.step` as one graph, from features and a state to logits and the next state.

    It is written by hand because torch's newer exporter cannot give an LSTM for any number of epochs.
    """
    node, units = GraphBuilder(), network.sequence.lstm.hidden_size
    weights = {name: value.cpu().numpy() for name, value in network.state_dict().items()}

    def linear(values: str, prefix: str, output: str = "") -> str:
        return node("Gemm", values, weights[f"{prefix}weight"], weights[f"{prefix}bias"], transB=1, output=output)

    def gates(name: str) -> Any:
        values = weights[f"sequence.lstm.{name}"]
        return values.reshape(4, -1)[_ONNX_GATES].reshape(1, *values.shape)

    remembered, layers = node.reshape("features", -1, 1, network.cnn.width), range(2)
    for layer in layers:
        bias = np.concatenate([gates(f"bias_ih_l{layer}"), gates(f"bias_hh_l{layer}")], axis=1)
        matrices = (gates(f"weight_ih_l{layer}"), gates(f"weight_hh_l{layer}"), bias)
        state = (node("Gather", part, np.array([layer], dtype=np.int64)) for part in ("hidden", "cell"))
        after = [f"hidden_{layer}", f"cell_{layer}"]
        steps = node("LSTM", remembered, *matrices, "", *state, more=after, hidden_size=units)
        remembered = node.reshape(steps, -1, 1, units)
    for part in ("hidden", "cell"):
        node("Concat", *(f"{part}_{layer}" for layer in layers), axis=0, output=f"next_{part}")
    norm = (weights[f"sequence.shortcut.1.{name}"] for name in ("weight", "bias", "running_mean", "running_var"))
    direct = node("MatMul", "features", weights["sequence.shortcut.0.weight"].T)
    joined = node("Add", node.reshape(remembered, -1, units), node("Relu", node("BatchNormalization", direct, *norm)))
    node("Add", linear("features", "sequence.cnn_"), linear(joined, "sequence.head."), output="lstm")
    linear("features", "cnn.head.1.", output="cnn")
    logits: list[int | str] = ["epochs", network.cnn.linear.out_features]
    held = [len(layers), 1, units]
    inputs: Shapes = {"features": ["epochs", network.cnn.width], "hidden": held, "cell": held}
    return node.graph("classifiers", inputs, {"cnn": logits, "lstm": logits, "next_hidden": held, "next_cell": held})


def window_graph(head: nn.Module, width: int, window: int) -> bytes:
    """Export a sequence head at the fixed shape (window, 1, width), which a user's head often needs anyway."""
    return exported_graph(head, {"features": torch.zeros(window, 1, width)}, ["logits"])


def onnx_graphs(network: Network, channels: int, window: int | None = None) -> dict[str, bytes]:
    """Export a network's parts, by file name. ``window`` is the number of epochs that an offline head sees."""
    network = network.cpu().eval()
    graphs = {
        "encoder.onnx": encoder_graph(network.cnn.encoder, channels),
        "classifiers.onnx": classifiers_graph(network),
    }
    if network.offline is not None and window is not None:
        graphs["offline.onnx"] = window_graph(network.offline, network.cnn.width, window)
    return graphs
