"""The figures that a run logs: held-out metrics, sparsity and the first stage's diagnostics."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from torch import Tensor, nn

from odrl_torch._tensors import decisions
from odrl_torch.functional import loss_by_name
from odrl_torch.metrics import WeightedMean
from odrl_torch.nn.stacked import count_nonzero
from odrl_torch.training.nets import by_member

_HELD_OUT = ("loss", "criterion", "share_treated", "gain")


class Ratio(WeightedMean):
    """One sum over another, across batches and processes."""

    def update(self, numerator: Tensor, denominator: Tensor) -> None:
        self.total = self.total + numerator.detach().sum()
        self.total_weight = self.total_weight + denominator.expand_as(numerator).sum()


def held_out_metrics() -> nn.ModuleDict:
    """A metric for each of the figures of ``log_held_out``."""
    return nn.ModuleDict({name: Ratio() for name in _HELD_OUT})


@torch.compiler.disable  # the metrics count their updates, and each count would be compiled anew
def log_held_out(
    module: LightningModule,
    stage: str,
    metrics: Any,
    n_arms: int,
    margins: Tensor,
    gains: Tensor,
    weight: Tensor,
    overlap: Tensor | None,
) -> None:
    """Add a batch to the metrics of "val" or "test".

    ``margins`` and ``gains`` have shape (rows, members, pairs of arms), with the control's pairs first.
    """
    gains = gains.expand_as(margins)
    over_control = gains[..., : n_arms - 1]
    lead, best_treatment = margins[..., : n_arms - 1].max(dim=2, keepdim=True)
    treated = (decisions(lead) + 1) / 2
    gain = treated * over_control.gather(2, best_treatment)
    values = {
        "loss": loss_by_name("bounded_hinge", margins, gains).sum(dim=2, keepdim=True),
        "criterion": 2 * (gain - over_control.sum(dim=2, keepdim=True) / n_arms),  # Z d, for two arms
        "share_treated": treated,
    }
    for name, value in values.items():
        metrics[name].update(value * weight, weight)
        module.log(f"{stage}/{name}", metrics[name], batch_size=len(gain), prog_bar=name == "criterion")
    if overlap is not None:  # a unit of effect adds half the overlap to Z
        metrics["gain"].update(gain * weight, weight * overlap / 2)
        module.log(f"{stage}/gain", metrics["gain"], batch_size=len(gain))


def log_histogram(loggers: Iterable[Logger], name: str, values: Tensor | np.ndarray, step: int) -> None:
    """Write a histogram to each TensorBoard logger."""
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_histogram(name, values, step, bins="tensorflow", max_bins=60)


def log_settings(loggers: Iterable[Logger], settings: dict[str, Any]) -> None:
    """Write the hyperparameters. Until a validation ``hp_metric`` is NaN, where Lightning would put -1."""
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(settings, {"hp_metric": math.nan}, step=0)
        else:
            logger.log_hyperparams(settings)


def sparsity_figures(model: nn.Module) -> dict[str, Tensor]:
    """The number of non-zero parameters and the share of zeros, as means over the members."""
    parameters = by_member(model, model.parameters())
    nonzero = count_nonzero(parameters).float().mean()
    size = sum(tensor[0].numel() for tensor in parameters)
    return {"sparsity/nonzero": nonzero, "sparsity/zero_share": 1 - nonzero / size}


def log_nuisances(loggers: Iterable[Logger], nuisances: Any) -> None:
    """Write the first stage's figures, its nets' held-out curves, and a histogram of the propensities."""
    figures = {f"nuisance/{name}": value for name, value in (nuisances.losses | nuisances.overlap).items()}
    for logger in loggers:
        logger.log_metrics(figures, 0)
        for target, curve in nuisances.curves.items():
            for step, loss in curve:
                logger.log_metrics({f"nuisance_nets/{target}": loss}, int(step))
    log_histogram(loggers, "nuisance/propensity", nuisances.propensity[:, 1:], 0)
