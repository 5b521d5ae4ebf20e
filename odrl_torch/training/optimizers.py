"""The optimiser of either stage, with its schedule."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch.optim import Optimizer

from odrl_torch.nn.schedule import adamw

MakeOptimizer = Callable[[Iterable], Optimizer]


def scheduled_optimizer(
    module: LightningModule,
    given: MakeOptimizer | None,
    rate: float,
    decay: float,
    factor: Callable[[int], float],
) -> Any:
    """What ``configure_optimizers`` returns: AdamW or the user's own, its rate times ``factor(step)``."""
    trainer = module.trainer
    if given is not None:
        optimizer = given([parameter for parameter in module.parameters() if parameter.requires_grad])
    else:
        optimizer = adamw(module.parameters(), rate, decay)
        # Lightning cannot clip for a fused one.
        if trainer.gradient_clip_val and "mixed" in trainer.precision:
            optimizer = torch.optim.AdamW(
                module.parameters(), rate, optimizer.defaults["betas"], weight_decay=decay
            )
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}
