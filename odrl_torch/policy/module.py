"""A user's module with the scaling that it was trained behind, and its scores for many rows."""

import copy
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features, require_table
from odrl_torch.data.schema import Schema
from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.errors import InputError, ModelFileError
from odrl_torch.memory import row_blocks
from odrl_torch.nn.calling import deciding, in_precision, map_tensors, net_output, to_device
from odrl_torch.nn.scaling import Standardize
from odrl_torch.policy.net import how_scores_decide
from odrl_torch.policy.scorer import Scorer, State, dump


class ScaledNet(nn.Module):
    """From a batch of inputs to unclipped scores. An unfitted scaler leaves inputs untouched."""

    def __init__(self, net: nn.Module, scaler: Standardize, n_arms: int = 2) -> None:
        super().__init__()
        self.net, self.scaler, self.n_arms = net, scaler, n_arms

    def forward(self, x: Any) -> Tensor:
        return scaled_output(self.net, self.scaler, x, self.n_arms)

    def scores(self, x: Tensor | ModuleInputs, rows: np.ndarray, batch_size: int) -> np.ndarray:
        """The outputs for ``rows`` of x, as float64, with dropout and batch statistics off."""
        weight = next((p for p in self.net.parameters() if p.is_floating_point()), self.scaler.statistics)
        self.scaler.to(weight.device, weight.dtype)  # the user may have moved their module
        scores, device = self.empty_scores(len(rows)), weight.device
        places = np.array_split(np.arange(len(rows)), max(1, math.ceil(len(rows) / batch_size)))
        batches = [rows[place] for place in places if len(place)]
        inputs = (x[batch] for batch in batches) if isinstance(x, Tensor) else x.load(batches)
        with deciding(self), _full_precision(device):
            for place, batch in zip(places, inputs, strict=False):
                output = self._explained(to_device(batch, device))
                if len(output) != len(place):
                    raise InputError(
                        f"A module must return one number a row, but {type(self.net).__name__} gave "
                        f"{len(output)} for {len(place)} rows. Keep the rows on the first axis."
                    )
                scores[place] = output.cpu().double().numpy()
        return scores

    def empty_scores(self, n_rows: int) -> np.ndarray:
        return np.empty(n_rows if self.n_arms == 2 else (n_rows, self.n_arms))

    def _explained(self, batch: Any) -> Tensor:
        """The output, or an error that says what the module was given."""
        try:
            return self(batch)
        except (InputError, torch.OutOfMemoryError):
            raise
        except (RuntimeError, TypeError, ValueError, AttributeError, LookupError) as error:
            given = map_tensors(lambda tensor: f"{tensor.dtype} {tuple(tensor.shape)}", batch)  # type: ignore[arg-type,return-value]
            hint = "A Dataset's items must be inputs alone, with no outcome, in the shape of the fit's."
            if self.scaler.fitted:
                hint = "X was taken for a table. To have it passed as it is, give standardize=False."
            raise InputError(
                f"{type(self.net).__name__} was given {str(given)[:200]}, and failed with "
                f"{type(error).__name__}: {error}. {hint}"
            ) from error


@contextmanager
def _full_precision(device: torch.device) -> Iterator[None]:
    """CUDA convolves in TF32 by default, whose three digits would make a decision depend on the device."""
    backends: list[Any] = [torch.backends.cudnn, torch.backends.cuda.matmul]
    with ExitStack() as restore:
        for backend in backends if device.type == "cuda" else ():
            with suppress(RuntimeError):  # torch refuses to say, if its newer fp32_precision has been set
                if backend.allow_tf32:
                    backend.allow_tf32 = False
                    restore.callback(setattr, backend, "allow_tf32", True)
        yield


def scaled_output(net: nn.Module, scaler: Standardize, x: Any, n_arms: int = 2) -> Tensor:
    """The net's output for a table that ``scaler`` has measured, or else for x as it is."""
    return net_output(net, scaler(x) if scaler.fitted else in_precision(x, scaler.statistics.dtype), n_arms)


# The module that was offered for the model being read, and those restored from it so far.
_LOADING: ContextVar[tuple[nn.Module, list[nn.Module]] | None] = ContextVar("loading", default=None)


@dataclass(eq=False)
class ModuleScorer(Scorer):
    """A module's output: one score, clipped to [-1, 1], or a score for each arm.

    Attributes:
        model: The trained module, behind the scaling of a table.
        design: Expands a table into the module's inputs; None for inputs that are not a table.
        batch_size: Rows to score at once.
        in_place: Whether the user's own instance was trained, so that any module of theirs may be it.
    """

    name = "module"

    model: ScaledNet
    design: Design | None
    batch_size: int
    in_place: bool = False

    @property
    def n_arms(self) -> int:
        return self.model.n_arms

    def ranking(self, covariates: Features) -> np.ndarray:
        if self.design is None:
            inputs = cast(ModuleInputs, covariates)
            return self.model.scores(inputs, np.arange(len(inputs)), self.batch_size)
        table, scores = require_table(covariates, "This module"), self.model.empty_scores(len(covariates))
        for rows in row_blocks(len(table), len(self.design.names)):
            x = torch.tensor(np.ascontiguousarray(self.design.transform(table.take(rows))))
            scores[rows] = self.model.scores(x, np.arange(len(x)), self.batch_size)
        return scores

    def scores(self, covariates: Features) -> np.ndarray:
        scores = self.ranking(covariates)
        return scores.clip(-1, 1) if self.n_arms == 2 else scores

    def describe(self, labels: Sequence[str]) -> str:
        net = self.model.net
        reads = self.schema if self.design is None else f"all {len(self.schema.columns)} covariates"
        return (
            f"Your own module, {type(net).__name__}: {how_scores_decide(labels)}.\n"
            f"It reads {reads}, and has {sum(p.numel() for p in net.parameters()):,} parameters."
        )

    def state(self) -> State:
        weights = self.model.state_dict()
        if odd := [name for name, value in weights.items() if not isinstance(value, Tensor)]:
            raise InputError(
                f"Only a module's tensors can be saved without pickle, but {odd[0]} in its state dict is not "
                "one. Keep that out of the state dict, or make it a buffer."
            )
        return {
            "class": type(self.model.net).__name__,
            "layers": _layers(self.model.net),
            "design": dump(self.design),
            "batch_size": self.batch_size,
            "in_place": self.in_place,
            "arms": self.n_arms,
            "tensors": {name: _as_array(value) for name, value in weights.items()},
        }

    @classmethod
    def from_state(cls, state: State, schema: Schema, settings: State) -> Self:
        if (loading := _LOADING.get()) is None:
            raise ModelFileError(
                f"This policy is a {state['class']}, and its folder holds the weights but no code. Build "
                "that module in Python, and pass it to load as net=module."
            )
        template, restored = loading
        model = ScaledNet(copy.deepcopy(template), Standardize(), state.get("arms", 2))
        try:
            model.load_state_dict({name: torch.tensor(value) for name, value in state["tensors"].items()})
        except RuntimeError as error:
            raise InputError(f"net must be built as the saved {state['class']} was. {error}") from error
        for saved, found in zip_longest(state["layers"], _layers(template), fillvalue="nothing"):
            # A lazy layer does not know its sizes yet, so only its kind can agree.
            kind = found.removeprefix("Lazy").partition("(")[0]
            if found != saved and not (found.startswith("Lazy") and saved.startswith(kind)):
                raise InputError(
                    f"net must be built as the saved one was, with {saved} where it has {found}."
                )
        restored.append(model)
        design = state["design"] and Design.from_dict(state["design"])
        return cls(schema, model.eval(), design, state["batch_size"], state["in_place"], settings=settings)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds no GPU tensor, so that it opens on any machine."""
        device = self.model.scaler.statistics.device
        model = self.model if device.type == "cpu" else copy.deepcopy(self.model).cpu()
        return vars(self) | {"model": model, "device": device}

    def __setstate__(self, state: dict[str, Any]) -> None:
        device = state.pop("device", torch.device("cpu"))
        vars(self).update(state)
        if device.type == "cuda" and device.index < torch.cuda.device_count():
            self.model.to(device)


@contextmanager
def restoring_into(net: object) -> Iterator[None]:
    """While a model is read, give each of its modules a copy of ``net`` to hold its weights."""
    if not isinstance(net, nn.Module):
        raise InputError(f"net must be an instance of torch.nn.Module, but got {net!r}.")
    restored: list[nn.Module] = []
    token = _LOADING.set((net, restored))
    try:
        yield
    finally:
        _LOADING.reset(token)
    if not restored:
        raise InputError("This policy's rule is not a module of yours. Leave out net=.")


def has_seen_outcomes(net: nn.Module, state: object) -> bool:
    """Whether ``net`` may be one of the trained modules within a rule's saved state."""
    if isinstance(state, dict) and "in_place" in state:
        saved = state["tensors"]
        weights = {f"net.{name}": p for name, p in net.named_parameters() if p.requires_grad}
        return state["in_place"] or all(
            not nn.parameter.is_lazy(p) and np.array_equal(_as_array(p), saved[name])
            for name, p in weights.items()
        )
    parts = state.values() if isinstance(state, dict) else state if isinstance(state, list | tuple) else ()
    return any(has_seen_outcomes(net, part) for part in parts)


def _layers(net: nn.Module) -> list[str]:
    """torch's own layers with their settings, such as a stride, of which a state dict says nothing."""
    layers = (layer for layer in net.modules() if type(layer).__module__.startswith("torch.nn.modules."))
    words = (
        f"{type(layer).__name__}({re.sub(r'(, )?inplace=True', '', layer.extra_repr())})" for layer in layers
    )
    return [word for word in words if "Dropout" not in word and not word.startswith("Identity")]


def _as_array(value: Tensor) -> np.ndarray:
    return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True).copy()
