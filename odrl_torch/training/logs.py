"""The figures that a run logs: held-out metrics, sparsity and the first stage's diagnostics."""

from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torchmetrics import Metric

from odrl_torch.functional import loss_by_name
from odrl_torch.metrics import ODRLCriterion, ShareTreated, WeightedMean
from odrl_torch.nn.stacked import count_nonzero
from odrl_torch.training.selection import by_member

if TYPE_CHECKING:
    from lightning.pytorch import Trainer


def log_histogram(trainer: "Trainer", name: str, values: Any) -> None:
    """Write a histogram to each TensorBoard logger."""
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_histogram(name, values, trainer.global_step, bins="tensorflow", max_bins=60)


def sparsity_figures(model: nn.Module) -> dict[str, Tensor]:
    """The number of non-zero parameters and the share of zeros, as means over the members."""
    parameters = by_member(model, model.parameters())
    nonzero = count_nonzero(parameters).float().mean()
    size = sum(tensor[0].numel() for tensor in parameters)
    return {"sparsity/nonzero": nonzero, "sparsity/zero_share": 1 - nonzero / size}


def log_nuisances(trainer: "Trainer", figures: dict[str, float], propensity: Any) -> None:
    """Write the first stage's figures, and a histogram of the chances of the arms other than the control."""
    for logger in trainer.loggers:
        logger.log_metrics(
            {f"nuisance/{name}": value for name, value in figures.items()}, trainer.global_step
        )
    log_histogram(trainer, "nuisance/propensity", propensity[:, 1:])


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
