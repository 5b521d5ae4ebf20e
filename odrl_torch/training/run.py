"""What the callbacks and the module need to know of a model and of a run."""

import math
from collections.abc import Iterable

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor, nn

from odrl_torch.errors import InputError, warn
from odrl_torch.nn.stacked import StackedLinear


def linear_layers(model: nn.Module) -> list[nn.Module]:
    """The model's linear layers, in the order in which they were defined."""
    layers = [layer for layer in model.modules() if isinstance(layer, nn.Linear | StackedLinear)]
    if not layers:
        raise InputError(f"This callback acts on linear layers, but {type(model).__name__} has none.")
    return list(layers)


def by_member(model: nn.Module, parameters: Iterable[Tensor]) -> list[Tensor]:
    """Views of the parameters with a leading member axis, which has length 1 for an ordinary model."""
    stacked = any(isinstance(layer, StackedLinear) for layer in model.modules())
    return [p.detach() if stacked else p.detach().view(1, *(p.shape or (1,))) for p in parameters]


def total_steps(trainer: Trainer) -> int:
    """The number of optimiser steps in the run, to which every schedule is stretched."""
    steps = trainer.estimated_stepping_batches
    if not 0 <= steps < math.inf:
        raise InputError(
            "The schedules need a run of known length. Give the Trainer max_epochs or max_steps."
        )
    return int(steps)


def forget_best(trainer: Trainer) -> None:
    """Make checkpointing and early stopping forget their best scores, which an unfinished net earned.

    Checkpoints already written stay until a later one displaces them, as any later one now will.
    """
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, EarlyStopping):
            callback.best_score = torch.tensor(math.inf if callback.mode == "min" else -math.inf)
            callback.wait_count = 0
        elif isinstance(callback, ModelCheckpoint) and callback.monitor and callback.best_k_models:
            worst = torch.tensor(math.inf if callback.mode == "min" else -math.inf)
            callback.best_k_models = dict.fromkeys(callback.best_k_models, worst)
            callback.kth_value = callback.best_model_score = worst


def warn_if_best_is_forgotten(trainer: Trainer) -> None:
    """Warn of a best checkpoint that nothing displaced after ``forget_best``."""
    for callback in trainer.checkpoint_callbacks:
        score = getattr(callback, "best_model_score", None)
        if score is not None and score.isinf():
            warn(
                "The best checkpoint is from before training reached its last phase, since none was scored "
                "afterwards. Use the module as it now is, or validate more often."
            )
