"""How a user's own module is called, whatever its inputs are."""

import inspect
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from odrl_torch.errors import InputError


def count_outputs(n_arms: int) -> int:
    """Two arms share one score, whose sign decides. More have a score each."""
    return 1 if n_arms == 2 else n_arms


def net_output(net: nn.Module, x: Any, n_arms: int = 2) -> Tensor:
    """The net's one number a row, of shape (rows,); or for more than two arms, its (rows, arms).

    A dict is passed whole, unless its keys name the net's arguments, as with Hugging Face's models.
    """
    spread = isinstance(x, Mapping) and _names_arguments(type(net).forward, tuple(x))
    output = net(**x) if spread else net(x)
    output = getattr(output, "logits", output)
    rows = x.shape[0] if isinstance(x, Tensor) and x.ndim > 1 else None
    row_shape = () if n_arms == 2 else (n_arms,)
    if not isinstance(output, Tensor):
        found = f"a {type(output).__name__}"
    elif output.shape == row_shape and rows in (None, 1):  # a bare squeeze() of a single row
        return output.unsqueeze(0)
    elif (
        output.ndim == 0
        or output.shape[1:] not in (row_shape, (count_outputs(n_arms),))
        or (rows is not None and output.shape[0] != rows)
    ):
        found = f"shape {tuple(output.shape)}" + ("" if rows is None else f" for {rows} rows")
    else:
        return output.reshape(-1, *row_shape)
    wanted = "one number a row" if n_arms == 2 else f"a score for each of the {n_arms} arms"
    raise InputError(
        f"A module must return {wanted}, but {type(net).__name__} gave {found}. "
        f"End it with a linear layer of width {count_outputs(n_arms)}."
    )


def in_precision(x: Any, dtype: torch.dtype) -> Any:
    """Floats in the net's own type, since NumPy's are doubles. Integers stay as they are."""
    return map_tensors(lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor, x)


def map_tensors(function: Callable[[Tensor], Tensor], x: Any) -> Any:
    """``x`` with ``function`` applied to each tensor in it, however they are nested."""
    if isinstance(x, Tensor):
        return function(x)
    if not isinstance(x, Mapping | list | tuple):
        return x
    old = list(x.values() if isinstance(x, Mapping) else x)
    new = [map_tensors(function, part) for part in old]
    if all(map(operator.is_, old, new)):  # so that a user's own container reaches their module
        return x
    if isinstance(x, Mapping):
        return dict(zip(x, new, strict=True))
    return type(x)(*new) if hasattr(x, "_fields") else type(x)(new)


def to_device(x: Any, device: torch.device) -> Any:
    """A tensor, or any collection of them, on the device. For MPS, float64 becomes float32."""
    if not isinstance(x, Tensor):
        if hasattr(x, "to"):  # such as a graph
            return x.to(device)
        return map_tensors(lambda tensor: to_device(tensor, device), x)
    if x.device == device:
        return x
    if device.type == "mps" and x.dtype == torch.float64:
        x = x.float()
    # Only CUDA keeps the source of an unfinished copy alive.
    return x.to(device, non_blocking=device.type == "cuda")


def training_modes(net: nn.Module) -> list[bool]:
    """Whether each layer is in training mode."""
    return [layer.training for layer in net.modules()]


def set_training_modes(net: nn.Module, modes: list[bool]) -> None:
    """The inverse of ``training_modes``."""
    for layer, mode in zip(net.modules(), modes, strict=False):
        layer.training = mode


@contextmanager
def deciding(net: nn.Module) -> Iterator[None]:
    """Turn off dropout, batch statistics and gradients for a while."""
    modes = training_modes(net)
    net.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        set_training_modes(net, modes)


@cache
def _names_arguments(forward: Callable, keys: tuple[str, ...]) -> bool:
    _, *arguments = inspect.signature(forward).parameters.values()
    names = {argument.name for argument in arguments}
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    return len(arguments) > 1 and arguments[0].name in keys and (takes_any or names >= set(keys))
