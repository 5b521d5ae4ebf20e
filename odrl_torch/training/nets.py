"""The defaults and the checks for training a user's own module."""

import copy
import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.nn.calling import deciding
from odrl_torch.nn.scaling import Standardize
from odrl_torch.nn.schedule import BUILT_IN_RATE, batch_size_for
from odrl_torch.nn.stacked import StackedLinear
from odrl_torch.policy.module import ScaledNet
from odrl_torch.training.devices import seeded

MakeOptimizer = Callable[[Iterable[Tensor]], torch.optim.Optimizer]

_RATE_SCALE = 0.4
_CHECKED_ROWS = 1000
_LARGEST_BATCH = 64  # of images or texts, which cost far more memory than rows of a table
_FEWEST_STEPS, _EPOCHS = 400, 10


class AlreadyTrained(nn.Module):
    """Marks a net that has seen a study's outcomes, so that no fit may start from it or stand in for it."""

    def __init__(self, net: nn.Module | None = None) -> None:
        super().__init__()
        self.net = net


def suited_rate(net: nn.Module) -> float:
    """Adam moves every weight by about the rate, so a larger net needs a smaller one.

    This gives 0.003 for a small CNN, 1e-4 for a ResNet-18 and 4e-5 for BERT, near their customary rates.
    """
    size = sum(p.numel() for p in net.parameters() if p.requires_grad and not nn.parameter.is_lazy(p))
    return min(BUILT_IN_RATE, _RATE_SCALE / max(size, 1) ** 0.5)


def suited_batch_size(n_rows: int) -> int:
    """Batch norm needs several rows, however small the study."""
    return max(4, min(_LARGEST_BATCH, batch_size_for(n_rows)))


def suited_steps(steps_per_epoch: int) -> int:
    """A generous run, since the best weights on held-out rows are kept."""
    return max(_FEWEST_STEPS, _EPOCHS * steps_per_epoch)


def check_trainable(net: object, name: str) -> None:
    """Refuse anything but a module with something to learn."""
    if not isinstance(net, nn.Module):
        raise InputError(f"{name} must be an instance of torch.nn.Module, but got {net!r}.")
    if isinstance(net, AlreadyTrained):
        raise InputError(
            "This policy's net has already been trained, in a run that cannot be repeated here, so it cannot "
            "be refitted or cross-evaluated. Evaluate it on held-out rows. Or give its settings to "
            "ODRL(NetRule(...)), with an untrained module as net= if the net is your own."
        )
    if not any(parameter.requires_grad for parameter in net.parameters()):
        raise InputError(f"{name} has no trainable parameter. Unfreeze its last layer at least.")


def check_optimizer(optimizer: object) -> None:
    """Refuse a ready optimiser, which is tied to weights other than those that will be trained."""
    if optimizer is not None and not callable(optimizer):
        raise InputError(
            "optimizer must make an optimiser from parameters, such as "
            f"functools.partial(torch.optim.SGD, lr=0.01), but got {type(optimizer).__name__}."
        )


def working_copy(
    net: nn.Module, x: Tensor | ModuleInputs, seed: int, device: torch.device | None = None
) -> nn.Module:
    """A copy to train, in float32. Two rows are tried on it, which also sizes any lazy layers.

    That is on ``device``, or else where the module is, since it may run nowhere else.
    """
    device = device or next(net.parameters()).device
    with torch.inference_mode(False), seeded(seed, device):
        net = copy.deepcopy(net).to(device, torch.float32)
        scaler = Standardize()
        if isinstance(x, Tensor):
            check_standardized(net, x)
            scaler.fit_(x[:2])
        ScaledNet(net, scaler).scores(x, np.arange(min(2, len(x))), 2)
    return _wake(net)


def _wake(net: nn.Module) -> nn.Module:
    """Make a net ready to train. Pretrained ones come wholly in eval mode; a mixture of modes is kept."""
    if not any(layer.training for layer in net.modules()):
        net.train()
    rest_frozen_norms(net)
    return net


def rest_frozen_norms(net: nn.Module) -> None:
    """A frozen batch norm would go on changing, through its running statistics."""
    for layer in net.modules():
        weights = (
            list(layer.parameters(recurse=False)) if getattr(layer, "track_running_stats", False) else []
        )
        if weights and not any(weight.requires_grad for weight in weights):
            layer.eval()


class _ReadsIdsError(Exception):
    """A module has turned floats into integers."""


class _NoIds(TorchFunctionMode):
    """Stops at the conversion, since on a GPU the look-up of a negative id would end the process."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        converts = function in (Tensor.long, Tensor.int, Tensor.to, Tensor.type, Tensor.type_as)
        to_integers = getattr(result, "dtype", None) in (torch.int32, torch.int64)
        if converts and to_integers and args[0].is_floating_point():
            raise _ReadsIdsError
        return result


def check_standardized(net: nn.Module, x: Tensor) -> None:
    """For a net that is about to be given the table ``x`` standardised: it must not read ids from it."""
    head, reads_ids = x[:_CHECKED_ROWS], False
    try:
        with deciding(net), _NoIds():
            net(head[:2].to(next(net.parameters())))
    except _ReadsIdsError:
        reads_ids = True
    except (RuntimeError, TypeError, ValueError, AttributeError, LookupError):
        pass  # the real call fails too, and explains itself
    message = (
        f"{type(net).__name__} reads ids, but X is taken for a table and standardised, which turns ids into "
        "meaningless fractions. Pass standardize=False to give it X as it is."
    )
    if reads_ids and (head == head.round()).all():
        raise InputError(message)
    if reads_ids or any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) for layer in net.modules()):
        warn(message, DataWarning)


def by_member(model: nn.Module, parameters: Iterable[Tensor]) -> list[Tensor]:
    """Views of the parameters with a leading member axis, which has length 1 for an ordinary model."""
    stacked = any(isinstance(layer, StackedLinear) for layer in model.modules())
    return [p.detach() if stacked else torch.atleast_1d(p.detach()).unsqueeze(0) for p in parameters]


def weights_digest(net: nn.Module) -> str:
    """Tells apart two modules whose layers, weights or frozen parts differ."""
    digest = hashlib.sha256(repr((net, [p.requires_grad for p in net.parameters()])).encode())
    for value in net.state_dict().values():
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value):
            digest.update(value.cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def described(value: object, depth: int = 6) -> str:
    """A setting in words that another process would spell the same, which ``repr`` of a function is not."""
    if value is None or isinstance(value, int | float | str | type | np.number):
        return str(value)
    if not depth:  # a function may refer to itself
        return type(value).__name__
    if isinstance(value, Mapping):
        return str({key: described(part, depth - 1) for key, part in value.items()})
    if isinstance(value, list | tuple):
        return str([described(part, depth - 1) for part in value])
    return type(value).__name__ + described(_makings(value), depth)


def _makings(value: object) -> list[object]:
    """What decides the result of calling ``value``, as far as that can be read."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.isfunction(value):
        code, outer = value.__code__, inspect.getclosurevars(value)
        constants = [part for part in code.co_consts if not inspect.iscode(part)]
        defaults = value.__defaults__, value.__kwdefaults__
        return [value.__qualname__, code.co_names, constants, defaults, outer.nonlocals, outer.globals]
    if inspect.ismethod(value):
        return [value.__func__, getattr(value.__self__, "__dict__", None)]
    return [getattr(value, "__dict__", None)] if callable(value) and not isinstance(value, nn.Module) else []
