"""Write an ONNX graph as arithmetic on its values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partialmethod
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import compose, helper, numpy_helper

OPSET, ML_OPSET, IR_VERSION = 20, 3, 10  # opset 20 is the first that matches text
BATCH = "rows"


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor of a graph. An operator adds a node, and Python numbers become float64 or int64 constants."""

    graph: "Graph"
    name: str
    __array_ufunc__ = None  # numpy then leaves `array * value` to this class

    def op(self, kind: str, *others: "Operand", **attributes: Any) -> "Value":
        """The ONNX operator ``kind`` of this value and ``others``."""
        return self.graph.op(kind, self, *others, **attributes)

    __add__ = __radd__ = partialmethod(op, "Add")
    __sub__ = partialmethod(op, "Sub")
    __mul__ = __rmul__ = partialmethod(op, "Mul")
    __truediv__ = partialmethod(op, "Div")
    __matmul__ = partialmethod(op, "MatMul")
    __neg__ = partialmethod(op, "Neg")
    __ge__ = partialmethod(op, "GreaterOrEqual")
    __le__ = partialmethod(op, "LessOrEqual")
    __and__ = partialmethod(op, "And")
    __or__ = partialmethod(op, "Or")
    __invert__ = partialmethod(op, "Not")
    equals = partialmethod(op, "Equal")
    is_nan = partialmethod(op, "IsNaN")
    as_float = partialmethod(op, "Cast", to=onnx.TensorProto.DOUBLE)
    as_integer = partialmethod(op, "Cast", to=onnx.TensorProto.INT64)
    argmax = partialmethod(op, "ArgMax", axis=1, keepdims=0)

    def where(self, if_true: "Operand", if_false: "Operand") -> "Value":
        """Choose between two values by this condition."""
        return self.op("Where", if_true, if_false)

    def clip(self, limit: float) -> "Value":
        """Keep within -limit and limit."""
        return self.op("Clip", -float(limit), float(limit))

    def columns(self, index: int | Sequence[int] | np.ndarray) -> "Value":
        """``self[:, index]``."""
        return self.op("Gather", np.asarray(index, np.int64), axis=1)

    def as_column(self) -> "Value":
        """``self[:, None]``."""
        return self.op("Unsqueeze", [1])

    def across(self, reduction: str) -> "Value":
        """The "Sum" or "Max" of each row."""
        return self.op(f"Reduce{reduction}", [1], keepdims=0)

    def full(self, number: float) -> "Value":
        """One number for each row."""
        return self.graph.op("Expand", number, self.op("Shape", end=1))


Operand = Value | ArrayLike


class Graph:
    """The nodes, constants, inputs and outputs so far."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.inputs: list[onnx.ValueInfoProto] = []
        self.outputs: list[onnx.ValueInfoProto] = []

    def input(self, name: str, dtype: DTypeLike, shape: Sequence[int | str] = ()) -> Value:
        """An input with any number of rows, each of ``shape``."""
        self.inputs.append(_declared(name, dtype, shape))
        return Value(self, name)

    def output(self, name: str, value: Value, dtype: DTypeLike, shape: Sequence[int] = ()) -> None:
        """Give out a value, whose rows are each of ``shape``. An input of the same name keeps it."""
        while name in [each.name for each in self.inputs]:
            name += "_"
        self.nodes.append(helper.make_node("Identity", [value.name], [name]))
        self.outputs.append(_declared(name, dtype, shape))

    def op(self, kind: str, *inputs: Operand, **attributes: Any) -> Value:
        """Add a node with one output."""
        names = [self._name_of(value) for value in inputs]
        output = f"odrl/{kind}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, names, [output], **attributes))
        return Value(self, output)

    def include(self, model: onnx.ModelProto, inputs: Sequence[Value]) -> Value:
        """The first output of another model, which is given ``inputs``."""
        inner = compose.add_prefix(model, f"odrl/module_{len(self.nodes)}/").graph
        for value, place in zip(inputs, inner.input, strict=True):
            self.nodes.append(helper.make_node("Identity", [value.name], [place.name]))
        for node in inner.node:
            del node.metadata_props[:]  # stack traces, with the paths of the user's files
        self.nodes += inner.node
        self.constants += inner.initializer
        return Value(self, inner.output[0].name)

    def model(self) -> onnx.ModelProto:
        """The finished model."""
        graph = helper.make_graph(self.nodes, "policy", self.inputs, self.outputs, self.constants)
        opsets = [helper.make_opsetid("", OPSET), helper.make_opsetid("ai.onnx.ml", ML_OPSET)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)

    def _name_of(self, value: Operand) -> str:
        if isinstance(value, Value):
            return value.name
        array = np.asarray(value)
        array = array.astype({"f": np.float64, "i": np.int64}.get(array.dtype.kind, array.dtype))
        self.constants.append(numpy_helper.from_array(array, f"odrl/constant_{len(self.constants)}"))
        return self.constants[-1].name


def side_by_side(columns: Sequence[Value]) -> Value:
    """``np.column_stack`` of values with one number a row."""
    return columns[0].graph.op("Concat", *(column.as_column() for column in columns), axis=1)


def _declared(name: str, dtype: DTypeLike, shape: Sequence[int | str]) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(
        name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), [BATCH, *shape]
    )
