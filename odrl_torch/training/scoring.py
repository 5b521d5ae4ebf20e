"""A user's module with the scaling that it was trained behind, and its scores for many rows."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.errors import InputError
from odrl_torch.nn.scaling import Standardize
from odrl_torch.training.devices import to_device
from odrl_torch.training.nets import deciding, in_precision, net_output, seeded, wake


class ScaledNet(nn.Module):
    """From a batch of inputs to one unclipped number a row. An unfitted scaler leaves inputs untouched."""

    def __init__(self, net: nn.Module, scaler: Standardize) -> None:
        super().__init__()
        self.net, self.scaler = net, scaler

    def forward(self, x: Any) -> Tensor:
        return scaled_output(self.net, self.scaler, x)

    def scores(self, x: Tensor | ModuleInputs, rows: np.ndarray, batch_size: int) -> np.ndarray:
        """The outputs for ``rows`` of x, as float64, with dropout and batch statistics off."""
        scores, device = np.empty(len(rows)), self.scaler.statistics.device
        places = np.array_split(np.arange(len(rows)), max(1, -(-len(rows) // batch_size)))
        batches = [rows[place] for place in places if len(place)]
        inputs = (x[batch] for batch in batches) if isinstance(x, Tensor) else x.load(batches)
        with deciding(self):
            for place, batch in zip(places, inputs, strict=False):
                output = self(to_device(batch, device))
                if len(output) != len(place):
                    raise InputError(
                        f"A module must return one number a row, but {type(self.net).__name__} gave "
                        f"{len(output)} for {len(place)} rows. Keep the rows on the first axis."
                    )
                scores[place] = output.cpu().double().numpy()
        return scores


def scaled_output(net: nn.Module, scaler: Standardize, x: Any) -> Tensor:
    """The net's output for a table that ``scaler`` has measured, or else for x as it is."""
    return net_output(net, scaler(x) if scaler.fitted else in_precision(x, scaler.statistics.dtype))


def working_copy(net: nn.Module, x: Tensor | ModuleInputs, seed: int) -> nn.Module:
    """A copy to train, on the CPU in float32. Two rows are tried on it, which also sizes any lazy layers."""
    cpu = torch.device("cpu")
    with torch.inference_mode(False), seeded(seed, cpu):
        net = copy.deepcopy(net).to(cpu, torch.float32)
        scaler = Standardize().fit_(x[:2]) if isinstance(x, Tensor) else Standardize()
        ScaledNet(net, scaler).scores(x, np.arange(min(2, len(x))), 2)
    return wake(net)
