"""Bounded weights."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from odrl_torch.callbacks.constraint import Constraint
from odrl_torch.errors import check_number


class WeightClipping(Constraint):
    """Keep every trainable parameter within ``[-limit, limit]``. The paper's class has a limit of 1.

    Example:
        >>> WeightClipping().limit
        1.0
    """

    def __init__(self, limit: float = 1.0) -> None:
        check_number("limit", limit, 1e-12)
        self.limit = float(limit)
        self._parameters: dict[str, torch.Tensor] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._parameters = {name: p.detach() for name, p in pl_module.named_parameters() if p.requires_grad}

    def on_train_batch_end(self, *_: Any) -> None:  # type: ignore[override]
        self.impose(self._parameters)

    def impose(self, weights: Mapping[str, torch.Tensor]) -> None:
        for name in self._parameters:
            weights[name].clamp_(-self.limit, self.limit)
