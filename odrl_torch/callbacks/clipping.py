"""Bounded weights."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from odrl_torch.errors import check_number


class WeightClipping(Callback):
    """Keep every trainable parameter within ``[-limit, limit]``. The paper's class has a limit of 1.

    Example:
        >>> WeightClipping().limit
        1.0
    """

    def __init__(self, limit: float = 1.0) -> None:
        check_number("limit", limit, 1e-12)
        self.limit = float(limit)
        self._parameters: list[torch.Tensor] = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._parameters = [p.detach() for p in pl_module.parameters() if p.requires_grad]

    def on_train_batch_end(self, *_: Any) -> None:  # type: ignore[override]
        for parameter in self._parameters:
            parameter.clamp_(-self.limit, self.limit)
