"""A builder of ONNX graphs whose tensors have NumPy's operators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike
from onnx import TensorProto, helper, numpy_helper

# Both date from ONNX 1.13. The default of `onnx.helper` is its newest IR version, which runtimes adopt later.
OPSET_VERSION = 18
IR_VERSION = 8

type Operand = Tensor | ArrayLike
type Dimensions = Sequence[int | str]


@dataclass(frozen=True, eq=False)
class Tensor:
    """A value in a graph, of shape (n_features, n_samples). Each operation adds a node.

    With samples on the last axis, onnxruntime gathers and broadcasts over long contiguous spans, which is
    several times faster. A constant vector in an elementwise operation has one value for each feature.

    Arithmetic is in float64, and ONNX does not promote types, so write a constant as ``1.0`` and not ``1``.
    """

    graph: GraphBuilder
    name: str

    # Makes NumPy defer `array @ tensor` to __rmatmul__.
    __array_ufunc__ = None

    def apply(self, operator: str, *operands: Operand, **attributes: Any) -> Tensor:
        """Return the output of the ONNX ``operator``, with this tensor as its first input."""
        return self.graph.add_node(operator, self, *operands, **attributes)[0]

    def __add__(self, other: Operand) -> Tensor:
        return self._apply_elementwise("Add", other)

    def __sub__(self, other: Operand) -> Tensor:
        return self._apply_elementwise("Sub", other)

    def __mul__(self, other: Operand) -> Tensor:
        return self._apply_elementwise("Mul", other)

    def __truediv__(self, other: Operand) -> Tensor:
        return self._apply_elementwise("Div", other)

    def __rmatmul__(self, matrix: ArrayLike) -> Tensor:
        return self.graph.add_node("MatMul", matrix, self)[0]

    def __neg__(self) -> Tensor:
        return self.apply("Neg")

    def __gt__(self, other: Operand) -> Tensor:
        return self._apply_elementwise("Greater", other)

    def __lt__(self, other: Operand) -> Tensor:
        return self._apply_elementwise("Less", other)

    def __le__(self, other: Operand) -> Tensor:
        return self._apply_elementwise("LessOrEqual", other)

    def __and__(self, other: Operand) -> Tensor:
        return self._apply_elementwise("And", other)

    def __or__(self, other: Operand) -> Tensor:
        return self._apply_elementwise("Or", other)

    def __invert__(self) -> Tensor:
        return self.apply("Not")

    def equals(self, other: Operand) -> Tensor:
        return self._apply_elementwise("Equal", other)

    def is_nan(self) -> Tensor:
        return self.apply("IsNaN")

    def is_finite(self) -> Tensor:
        return self.apply("Abs") < np.inf

    def to_float(self) -> Tensor:
        return self.apply("Cast", to=TensorProto.DOUBLE)

    def to_index(self) -> Tensor:
        """Convert to int64, rounding towards zero."""
        return self.apply("Cast", to=TensorProto.INT64)

    def masked_fill(self, mask: Operand, fill: Operand) -> Tensor:
        """Return ``fill`` where ``mask`` is true, and this tensor elsewhere."""
        return self.graph.add_node("Where", _add_sample_axis(mask), _add_sample_axis(fill), self)[0]

    def clip(self, low: Operand | None = None, high: Operand | None = None) -> Tensor:
        clipped = self if low is None else self._apply_elementwise("Max", low)
        return clipped if high is None else clipped._apply_elementwise("Min", high)

    def log2(self) -> Tensor:
        return self.apply("Log") / np.log(2.0)

    def take(self, indices: ArrayLike) -> Tensor:
        """Index the feature axis. A scalar index removes that axis."""
        return self.apply("Gather", np.asarray(indices, dtype=np.int64), axis=0)

    def sum_features(self) -> Tensor:
        """Return the sum of each sample, of shape (1, n_samples)."""
        return self.apply("ReduceSum", [0])

    def any_feature(self) -> Tensor:
        """Return whether each sample of a mask has a true cell, of shape (1, n_samples)."""
        return self.to_float().sum_features() > 0.0

    def _apply_elementwise(self, operator: str, other: Operand) -> Tensor:
        return self.apply(operator, _add_sample_axis(other))


class GraphBuilder:
    """Collects the nodes and constants of a graph whose one input is float32, with samples in rows."""

    def __init__(self, input_name: str, input_dimensions: Dimensions) -> None:
        self.input = Tensor(self, input_name)
        self._input_info = helper.make_tensor_value_info(input_name, TensorProto.FLOAT, input_dimensions)
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[TensorProto] = []

    def add_node(
        self, operator: str, *operands: Operand, output_count: int = 1, **attributes: Any
    ) -> list[Tensor]:
        """Append a node and return its outputs. Operands that are not tensors become constants."""
        inputs = [self._get_operand_name(operand) for operand in operands]
        outputs = [f"{operator}_{len(self._nodes)}_{index}" for index in range(output_count)]
        self._nodes.append(helper.make_node(operator, inputs, outputs, **attributes))
        return [Tensor(self, name) for name in outputs]

    def broadcast_to_samples(self, values: ArrayLike) -> Tensor:
        """Return the constant ``values`` for each sample of the input, of shape (n_values, n_samples)."""
        return self.add_node("Expand", np.reshape(values, (-1, 1)), self.input.apply("Shape", end=1))[0]

    def build_model(self, outputs: Mapping[str, tuple[Tensor, Dimensions]]) -> onnx.ModelProto:
        """Return the model with these float64 ``outputs``, without the nodes that none depends on."""
        nodes = [helper.make_node("Identity", [tensor.name], [name]) for name, (tensor, _) in outputs.items()]
        required_names = {tensor.name for tensor, _ in outputs.values()}
        for node in reversed(self._nodes):
            if required_names.intersection(node.output):
                required_names.update(node.input)
                nodes.append(node)
        graph = helper.make_graph(
            nodes[::-1],
            "enns",
            [self._input_info],
            [
                helper.make_tensor_value_info(name, TensorProto.DOUBLE, dimensions)
                for name, (_, dimensions) in outputs.items()
            ],
            [constant for constant in self._constants if constant.name in required_names],
        )
        opset = helper.make_opsetid("", OPSET_VERSION)
        return helper.make_model(graph, opset_imports=[opset], ir_version=IR_VERSION)

    def _get_operand_name(self, operand: Operand) -> str:
        if isinstance(operand, Tensor):
            return operand.name
        array = np.asarray(operand)
        array = array.astype(np.float64) if array.dtype.kind == "f" else array
        self._constants.append(numpy_helper.from_array(array, f"constant_{len(self._constants)}"))
        return self._constants[-1].name


def concatenate(tensors: Sequence[Tensor]) -> Tensor:
    """Join ``tensors`` along their first axis."""
    return tensors[0].apply("Concat", *tensors[1:], axis=0)


def _add_sample_axis(operand: Operand) -> Operand:
    if isinstance(operand, Tensor):
        return operand
    array = np.asarray(operand)
    return array[:, None] if array.ndim == 1 else array
