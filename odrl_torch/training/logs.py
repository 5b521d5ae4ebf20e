"""Histograms and first-stage diagnostics, for the loggers that can show them."""

from typing import TYPE_CHECKING, Any

from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from odrl_torch.nn.sparsity import count_nonzero
from odrl_torch.training.run import by_member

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
