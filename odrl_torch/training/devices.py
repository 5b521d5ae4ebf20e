"""Moving rows to a device, within what the device can hold."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

_RESIDENT_SHARE = 0.5  # of a GPU's free memory; the rest is for the nets and their activations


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


def fits_on(device: torch.device, x: Tensor) -> bool:
    """Whether a table may stay on the device. If not, it stays where it is and is sent a batch at a time."""
    if device.type == "cuda" and not x.is_cuda:
        return x.nbytes <= _RESIDENT_SHARE * torch.cuda.mem_get_info(device)[0]
    if device.type == "mps" and not x.is_mps:
        return x.nbytes <= _RESIDENT_SHARE * torch.mps.recommended_max_memory()
    return True
