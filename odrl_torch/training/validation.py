"""The figures that a run logs on held-out rows."""

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torchmetrics import Metric

from odrl_torch.functional import loss_by_name
from odrl_torch.metrics import ODRLCriterion, ShareTreated, WeightedMean
from odrl_torch.training.logs import log_histogram


class HeldOutLoss(WeightedMean):
    """mean(-z * g)."""

    def update(self, scores: Tensor, z: Tensor, weight: Tensor) -> None:
        self._add(loss_by_name("bounded_hinge", scores, z), weight.expand_as(scores))


def held_out_metrics(stage: str) -> nn.ModuleDict:
    """The metrics of "val" or "test", under their names in the log."""
    metrics: dict[str, Metric] = {
        "loss": HeldOutLoss(),
        "criterion": ODRLCriterion(),
        "share_treated": ShareTreated(),
    }
    return nn.ModuleDict({f"{stage}/{name}": metric for name, metric in metrics.items()})


@torch.compiler.disable  # the metrics count their updates, and each count would be compiled anew
def log_held_out(
    module: LightningModule,
    metrics: nn.ModuleDict,
    scores: Tensor,
    gains: Tensor,
    weight: Tensor,
    batch_idx: int,
) -> None:
    """Add a batch of shape (rows, members) to the metrics."""
    for name, metric in metrics.items():
        assert isinstance(metric, Metric)
        metric.update(*((scores, weight) if isinstance(metric, ShareTreated) else (scores, gains, weight)))
        module.log(name, metric, batch_size=len(scores), prog_bar=isinstance(metric, ODRLCriterion))
    if batch_idx == 0 and module.trainer.loggers and module.trainer.validating:
        log_histogram(module.trainer, "val/score", nn.functional.hardtanh(scores).nan_to_num())
