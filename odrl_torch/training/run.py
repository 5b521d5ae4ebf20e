"""What the callbacks and the module need to know of a model and of a run."""

import math
from collections.abc import Iterable

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor, nn

from odrl_torch.errors import InputError, warn
from odrl_torch.nn.stacked import StackedLinear
from odrl_torch.training.best import KeepBest

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


def weighted_layers(model: nn.Module) -> list[nn.Module]:
    """The model's linear and convolutional layers, in the order in which they were defined."""
    layers = [
        layer for layer in model.modules() if isinstance(layer, (nn.Linear, StackedLinear, *_CONVOLUTIONS))
    ]
    if not layers:
        raise InputError(
            f"This callback acts on linear and convolutional layers, but {type(model).__name__} has none."
        )
    return list(layers)


def parameter_names(model: nn.Module, parameters: Iterable[Tensor]) -> list[str]:
    """Their keys in the model's ``state_dict``."""
    names = {id(parameter): name for name, parameter in model.named_parameters()}
    return [names[id(parameter)] for parameter in parameters]


def by_member(model: nn.Module, parameters: Iterable[Tensor]) -> list[Tensor]:
    """Views of the parameters with a leading member axis, which has length 1 for an ordinary model."""
    stacked = any(isinstance(layer, StackedLinear) for layer in model.modules())
    return [p.detach() if stacked else torch.atleast_1d(p.detach()).unsqueeze(0) for p in parameters]


def total_steps(trainer: Trainer) -> int:
    """The number of optimiser steps in the run, to which every schedule is stretched."""
    steps = trainer.estimated_stepping_batches
    if not 0 <= steps < math.inf:
        raise InputError(
            "The schedules need a run of known length. Give the Trainer max_epochs or max_steps."
        )
    return int(steps)


def forget_best(trainer: Trainer, warming_up: bool = False) -> None:
    """Make checkpointing and early stopping forget their best scores, which an unfinished net earned.

    Checkpoints already written stay until a later one displaces them, as any later one now will.
    ``KeepBest`` judges a warm-up by its own loss, so it need not forget on that account.
    """
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, KeepBest) and not warming_up:
            callback.forget()
        elif isinstance(callback, EarlyStopping):
            callback.load_state_dict(
                callback.state_dict() | {"best_score": _worst(callback), "wait_count": 0}
            )
        elif isinstance(callback, ModelCheckpoint) and callback.monitor and callback.best_k_models:
            worst = _worst(callback)
            scores = {"best_k_models": dict.fromkeys(callback.best_k_models, worst)}
            callback.load_state_dict(
                callback.state_dict() | scores | {"kth_value": worst, "best_model_score": worst}
            )


def _worst(callback: EarlyStopping | ModelCheckpoint) -> Tensor:
    return torch.tensor(math.inf if callback.mode == "min" else -math.inf)


def warn_if_best_is_forgotten(trainer: Trainer) -> None:
    """Warn of a best checkpoint that nothing displaced after ``forget_best``."""
    for callback in trainer.checkpoint_callbacks:
        score = getattr(callback, "best_model_score", None)
        if score is not None and score.isinf():
            warn(
                "The best checkpoint is from before training reached its last phase, since none was scored "
                "afterwards. Use the module as it now is, or validate more often."
            )
