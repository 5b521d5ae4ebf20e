"""Histograms and first-stage diagnostics, for the loggers that can show them."""

from typing import TYPE_CHECKING, Any

from lightning.pytorch.loggers import TensorBoardLogger

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

    from odrl_torch.nuisance import Nuisances


def log_histogram(trainer: "Trainer", name: str, values: Any) -> None:
    """Write a histogram to each TensorBoard logger."""
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_histogram(name, values, trainer.global_step, bins="tensorflow", max_bins=60)


def log_nuisances(trainer: "Trainer", nuisances: "Nuisances") -> None:
    """Write the out-of-fold losses, the overlap and a histogram of the propensity."""
    for logger in trainer.loggers:
        figures = {
            f"nuisance/{name}": value for name, value in (nuisances.losses | nuisances.overlap).items()
        }
        logger.log_metrics(figures, step=trainer.global_step)
    log_histogram(trainer, "nuisance/propensity", nuisances.propensity[:, 1:])
