"""Moving rows to a device, within what the device can hold."""

import torch
from torch import Tensor

from odrl_torch.nn.calling import to_device

__all__ = ["fits_on", "to_device"]

_RESIDENT_SHARE = 0.5  # of a GPU's free memory; the rest is for the nets and their activations


def fits_on(device: torch.device, x: Tensor) -> bool:
    """Whether a table may stay on the device. If not, it stays where it is and is sent a batch at a time."""
    if device.type == "cuda" and not x.is_cuda:
        return x.nbytes <= _RESIDENT_SHARE * torch.cuda.mem_get_info(device)[0]
    if device.type == "mps" and not x.is_mps:
        return x.nbytes <= _RESIDENT_SHARE * torch.mps.recommended_max_memory()
    return True
