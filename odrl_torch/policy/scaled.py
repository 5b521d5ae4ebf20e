"""A user's module with the scaling that it was trained behind, and its scores for many rows."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.errors import InputError
from odrl_torch.nn.calling import deciding, in_precision, map_tensors, net_output, to_device
from odrl_torch.nn.scaling import Standardize


class ScaledNet(nn.Module):
    """From a batch of inputs to one unclipped number a row. An unfitted scaler leaves inputs untouched."""

    def __init__(self, net: nn.Module, scaler: Standardize) -> None:
        super().__init__()
        self.net, self.scaler = net, scaler

    def forward(self, x: Any) -> Tensor:
        return scaled_output(self.net, self.scaler, x)

    def scores(self, x: Tensor | ModuleInputs, rows: np.ndarray, batch_size: int) -> np.ndarray:
        """The outputs for ``rows`` of x, as float64, with dropout and batch statistics off."""
        weight = next((p for p in self.net.parameters() if p.is_floating_point()), self.scaler.statistics)
        self.scaler.to(weight.device, weight.dtype)  # the user may have moved their module
        scores, device = np.empty(len(rows)), weight.device
        places = np.array_split(np.arange(len(rows)), max(1, math.ceil(len(rows) / batch_size)))
        batches = [rows[place] for place in places if len(place)]
        inputs = (x[batch] for batch in batches) if isinstance(x, Tensor) else x.load(batches)
        with deciding(self):
            for place, batch in zip(places, inputs, strict=False):
                output = self._explained(to_device(batch, device))
                if len(output) != len(place):
                    raise InputError(
                        f"A module must return one number a row, but {type(self.net).__name__} gave "
                        f"{len(output)} for {len(place)} rows. Keep the rows on the first axis."
                    )
                scores[place] = output.cpu().double().numpy()
        return scores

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


def scaled_output(net: nn.Module, scaler: Standardize, x: Any) -> Tensor:
    """The net's output for a table that ``scaler`` has measured, or else for x as it is."""
    return net_output(net, scaler(x) if scaler.fitted else in_precision(x, scaler.statistics.dtype))
