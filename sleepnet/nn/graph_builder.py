"""Writing an ONNX graph node by node, without torch."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

OPSET = 17
Shapes = Mapping[str, Sequence[int | str]]  # by name; a word stands for an axis of any length


class GraphBuilder:
    """Collects the nodes of a graph whose inputs and outputs are float32."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def __call__(
        self, operator: str, *inputs: Any, output: str = "", more: Sequence[str] = (), **attributes: Any
    ) -> str:
        """Add a node and return its output's name. Arrays among the inputs become constants.

        ``more`` names the further outputs of an operator that has several.
        """
        from onnx import helper, numpy_helper

        names = []
        for value in inputs:
            if not isinstance(value, str):
                self.constants.append(numpy_helper.from_array(np.asarray(value), f"constant_{len(self.constants)}"))
            names.append(value if isinstance(value, str) else self.constants[-1].name)
        output = output or f"{operator}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output, *more], **attributes))
        return output

    def reshape(self, value: str, *shape: int) -> str:
        """Add a Reshape node."""
        return self("Reshape", value, np.array(shape, dtype=np.int64))

    def graph(self, name: str, inputs: Shapes, outputs: Shapes) -> bytes:
        """Serialise the nodes as an ONNX model."""
        from onnx import TensorProto, helper

        taken, given = (
            [helper.make_tensor_value_info(key, TensorProto.FLOAT, shape) for key, shape in shapes.items()]
            for shapes in (inputs, outputs)
        )
        graph = helper.make_graph(self.nodes, name, taken, given, self.constants)
        model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", OPSET)])
        return bytes(model.SerializeToString())
