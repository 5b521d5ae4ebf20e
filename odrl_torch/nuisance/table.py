"""The encoded covariates on the fit's device, where the built-in models train and predict."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from odrl_torch import memory
from odrl_torch.nn.scaling import Standardize
from odrl_torch.nn.stacked import row_chunks
from odrl_torch.nuisance.plan import FoldSplit, LazyForecast, Target
from odrl_torch.training.devices import fits_on

Reader = Callable[[Tensor], Tensor]  # from the indexes of rows to their inputs
Model = Callable[[Tensor, Tensor], Tensor]  # from some rows' inputs and arms to a column for each version

_LARGE_CELLS = 2**22
_WIDTH = 64  # about the most values that a model holds at once for each row


class DeviceTable:
    """Reads rows for the nets, and for the models that work in double precision.

    A table that is too large for the device stays on the host, and is sent a batch at a time.

    Attributes:
        device: Where the nets run.
        precise: Where all else runs. It is the same device, unless that is MPS, which has no float64.
    """

    def __init__(self, x: Tensor, device: torch.device) -> None:
        self.n_rows, self.n_columns = x.shape
        self.device, self.precise = device, torch.device("cpu") if device.type == "mps" else device
        self._x = x.to(self.precise) if fits_on(self.precise, x) else x
        self._scaler = Standardize().to(self._x.device).fit_(self._x)
        self._scaled = self._scaler.eval()(self._x).to(device) if x.numel() < _LARGE_CELLS else None
        self._columns: dict[Target, list[Tensor]] = {}

    def scaled(self, rows: Tensor) -> Tensor:
        """The given rows, standardised. A large table is scaled as it is read, and so is not held twice."""
        if self._scaled is not None:
            return self._scaled.index_select(0, rows.to(self.device))
        return self._scaler(self._x.index_select(0, rows.to(self._x.device))).to(self.device)

    def raw(self, rows: Tensor) -> Tensor:
        """The given rows in their original units, in float64."""
        return self._x.index_select(0, rows.to(self._x.device)).to(self.precise).double()

    def send(self, array: np.ndarray) -> Tensor:
        """A copy on the ``precise`` device. In numpy's memory, a product's rounding would vary by run."""
        return torch.tensor(np.ascontiguousarray(array), device=self.precise)

    def columns(self, target: Target) -> list[Tensor]:
        """A target's values, weights and arms, to be read only. Each is sent once, for all of its models."""
        if target not in self._columns:
            arrays = (
                c.copy() if c.strides[0] < 0 else c for c in (target.values, target.weight, target.arms)
            )
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The given NumPy array is not writable")
                self._columns[target] = [torch.from_numpy(array).to(self.precise) for array in arrays]
        return self._columns[target]

    def by_block(self, compute: Callable[..., Tensor], *columns: np.ndarray) -> np.ndarray:
        """``compute`` of a few entries of each of the columns at a time, gathered on the host."""
        sent, result = [self.send(column) for column in columns], np.empty(0)
        for block in row_chunks(len(sent[0]), max(self.n_columns, _WIDTH)):
            part = compute(*(column[block] for column in sent)).cpu().numpy()
            if not block.start:
                result = memory.empty((len(sent[0]), *part.shape[1:]), part.dtype)
            result[block] = part
        return result

    def under_own_arms(self, read: Reader, model: Model, target: Target, rows: np.ndarray) -> np.ndarray:
        """A model's columns for these rows, each under the arm that it received."""
        return self.by_block(lambda rows, arms: model(read(rows), arms.long()), rows, target.arms[rows])

    def forecast(self, read: Reader, model: Model, target: Target, split: FoldSplit) -> LazyForecast:
        """A model's forecast for one split."""

        def under_each_arm(weights: Tensor, rows: Tensor) -> Tensor:
            x, arms = read(rows), range(len(target.arm_inputs))
            return torch.stack([model(x, torch.full_like(rows, arm)) @ weights for arm in arms], dim=1)

        def weighted(weights: np.ndarray) -> np.ndarray:
            return self.by_block(partial(under_each_arm, self.send(weights)), split.predict).T

        return LazyForecast(self.under_own_arms(read, model, target, split.tune), weighted)
