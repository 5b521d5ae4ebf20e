"""A user's torch module within the graph, and the tensors that it reads."""

import contextlib
import copy
import io
import logging
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import onnx
import torch
from onnx import inliner, version_converter
from torch import Tensor, nn

from odrl_torch.data.sources import leaves
from odrl_torch.data.tensors import InputSchema, ModuleInputs
from odrl_torch.errors import InputError, import_extra
from odrl_torch.export.graph import OPSET, Graph, Value
from odrl_torch.export.inputs import GIVEN, MADE_UP, Trial, free_names
from odrl_torch.export.rules import encoded, standardised
from odrl_torch.nn.scaling import Standardize
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.module import ModuleScorer, ScaledNet
from odrl_torch.policy.scorer import State

_TRACED_ROWS = 3  # torch takes a size of 0 or 1 to be fixed
_PROBE_ROWS = 32
_WRITES_OUR_OPSET = "2.9"  # an earlier torch is left to its own, from which onnx converts


class Tensors(NamedTuple):
    """The graph's values for a module's inputs, and a batch that shows how the module takes them."""

    values: list[Value]
    example: object
    any_length: bool


@dataclass
class TensorInputs:
    """An input for each tensor of a batch, checked on random tensors and on the user's rows ``X``."""

    policy: FittedPolicy
    X: object
    gives_effects: bool = False

    def __post_init__(self) -> None:
        self.schema = cast(InputSchema, self.policy.scorer.schema)
        self.rules = [rule for rule in self.policy.scorer.walk() if isinstance(rule, ModuleScorer)]
        self.names = free_names([part.name or "X" for part in self.schema.parts])
        self.rows = cast(ModuleInputs, self.policy.read(self._made_up() if self.X is None else self.X))
        # Texts are padded to the longest of their batch.
        self.any_length = self.schema.collated or any("int64" in part.dtype for part in self.schema.parts)

    def declare(self, graph: Graph) -> Tensors:
        example = next(self.rows.load([np.arange(_TRACED_ROWS) % len(self.rows)]))
        if odd := [name for name, value in leaves(example) if not isinstance(value, Tensor)]:
            raise InputError(
                f"Only tensors can be exported as inputs, but {odd[0] or 'a batch'} is not one. Serve the "
                "saved policy from Python."
            )
        values = []
        for name, array in self._feed(example).items():
            lengths = [f"{name}_axis{axis}" for axis in range(1, array.ndim)]
            values.append(graph.input(name, array.dtype, lengths if self.any_length else array.shape[1:]))
        return Tensors(values, example, self.any_length)

    def describe(self) -> list[State]:
        parts = zip(self.names, self.schema.parts, strict=True)
        return [{"name": name, "type": part.dtype, "shape": list(part.shape)} for name, part in parts]

    def trials(self) -> Iterator[Trial]:
        size, n = min(_PROBE_ROWS, *(rule.batch_size for rule in self.rules)), len(self.rows)
        batches = [np.arange(1), *np.array_split(np.arange(n), math.ceil(n / size))]
        origin = MADE_UP if self.X is None else GIVEN
        for rows, batch in zip(batches, self.rows.load(batches), strict=True):
            yield Trial(self._feed(batch), self.rows.take(rows), origin)

    def _feed(self, batch: object) -> dict[str, np.ndarray]:
        return {
            name: value.numpy(force=True) for name, (_, value) in zip(self.names, leaves(batch), strict=True)
        }

    def _made_up(self) -> Tensor | dict[str, Tensor]:
        parts, rng = self.schema.parts, np.random.default_rng(0)
        if not parts or any(part.name.isdigit() or "." in part.name for part in parts):
            raise InputError("This module reads nested batches, so export needs some rows to trace: pass X=.")
        layers: Any = self.rules[0].model.modules()
        ids = min((layer.num_embeddings for layer in layers if hasattr(layer, "num_embeddings")), default=2)
        tensors = {}
        values: np.ndarray
        for name, dtype, shape in parts:
            size = (_PROBE_ROWS, *shape)
            if "mask" in name:
                values = np.ones(size)
            else:
                values = rng.standard_normal(size) if "float" in dtype else rng.integers(ids, size=size)
            tensors[name] = torch.tensor(values).to(getattr(torch, dtype))
        return tensors.get("", tensors)


def module_score(rule: ModuleScorer, x: Value | Tensors) -> Value:
    """The module's output. A table is encoded and scaled in float64, outside what torch exports."""
    if isinstance(x, Value):
        assert rule.design is not None
        columns, scaler = encoded(rule.design, x), rule.model.scaler
        if scaler.fitted:
            columns = standardised(columns, scaler.statistics.numpy(force=True))
        example = torch.zeros(_TRACED_ROWS, len(rule.design.names), dtype=torch.float32)
        x = Tensors([columns.op("Cast", to=onnx.TensorProto.FLOAT)], example, any_length=False)
    return x.values[0].graph.include(_traced(rule.model, x), x.values).as_float()


class _Flat(nn.Module):
    """Takes the tensors of a batch one by one, as the exporter gives them."""

    def __init__(self, model: ScaledNet, example: object) -> None:
        super().__init__()
        self.model = ScaledNet(copy.deepcopy(model.net), Standardize(), model.n_arms).to("cpu", torch.float32)
        self.layout = _filled(example, iter(range(len(list(leaves(example))))))

    def forward(self, tensors: Sequence[Tensor]) -> Tensor:
        return self.model(_filled(self.layout, iter(tensors)))


def _filled(batch: Any, values: Iterator[object]) -> object:
    """A batch of the same nesting, with ``values`` in the order of ``leaves``."""
    if isinstance(batch, Mapping):
        return {key: _filled(batch[key], values) for key in sorted(batch, key=str)}
    if isinstance(batch, tuple | list):
        parts: Any = [_filled(part, values) for part in batch]
        return type(batch)(*parts) if hasattr(batch, "_fields") else type(batch)(parts)
    return next(values)


def _traced(model: ScaledNet, x: Tensors) -> onnx.ModelProto:
    import_extra("onnxscript", "onnx", "Exporting a torch module")
    tensors = [value for _, value in leaves(x.example)]
    free = torch.export.Dim.AUTO
    shapes = [dict.fromkeys(range(tensor.ndim if x.any_length else 1), free) for tensor in tensors]
    try:
        with _quietly(), torch.random.fork_rng(devices=[]):
            program = torch.onnx.export(
                _Flat(model, x.example).eval(),
                (tensors,),
                dynamo=True,
                dynamic_shapes=(shapes,),
                opset_version=OPSET if torch.__version__ >= _WRITES_OUR_OPSET else None,
                verbose=False,
            )
            assert program is not None
            return _in_our_opset(program.model_proto)
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise InputError(
            f"Your module, {type(model.net).__name__}, cannot be exported, because torch.onnx.export "
            f"fails on it: {cause[:300]}\nThe usual cause is a branch on a tensor's values, an "
            "operation that ONNX lacks, or an old torch. Change that, or serve the saved policy from Python."
        ) from error


def _in_our_opset(model: onnx.ModelProto) -> onnx.ModelProto:
    """The model as one graph, with no functions of its own."""
    if model.functions:
        model = inliner.inline_local_functions(model)
    opset = next(each.version for each in model.opset_import if not each.domain)
    return model if opset == OPSET else version_converter.convert_version(model, OPSET)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporter logs, warns and prints its graphs."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)
