"""Cross-fit a user's torch module."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit
from torch import Tensor, nn

from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.errors import InputError, check_number
from odrl_torch.nn.scaling import Standardize
from odrl_torch.nuisance.plan import FoldPlan, FoldSplit, Forecast, Link, Target
from odrl_torch.training import nets
from odrl_torch.training.batches import Rows
from odrl_torch.training.context import TrainingContext

_SETTINGS = ("learning_rate", "optimizer", "batch_size", "trainer")
_PLACEMENT = {"accelerator", "devices", "num_nodes", "strategy", "plugins", "logger"}


class NuisanceNet(nn.Module):
    """A torch module as a nuisance model, with the settings of its training. A bare module gets the defaults.

    Copies of it train from its present weights. It returns one number a row: a logit for a 0/1 target, and
    a standardised value for another. Its predictions are blended, on held-out rows, with a constant and, for
    small images and the like, with a kernel regression on the same inputs.

    Args:
        net: The module, which is left as it is.
        learning_rate: AdamW's highest rate. None chooses from the number of trainable parameters.
        optimizer: Makes an optimiser from the trainable parameters, in place of AdamW.
        batch_size: Rows in a batch. None chooses from the number of rows, up to 64.
        trainer: Arguments for the Trainer of each copy, such as ``{"max_epochs": 3}``.

    Example:
        >>> NuisanceNet(nn.Linear(3, 1), trainer={"max_epochs": 3}).trainer
        {'max_epochs': 3}
    """

    def __init__(
        self,
        net: nn.Module,
        *,
        learning_rate: float | None = None,
        optimizer: Callable[[Iterable[Tensor]], torch.optim.Optimizer] | None = None,
        batch_size: int | None = None,
        trainer: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        nets.check_trainable(net, "A nuisance module")
        nets.check_optimizer(optimizer)
        check_number("learning_rate", 0 if learning_rate is None else learning_rate, 0)
        check_number("batch_size", 1 if batch_size is None else batch_size, 1, integer=True)
        if placed := sorted(_PLACEMENT.intersection(trainer or ())):
            raise InputError(
                f"A nuisance module takes its devices and logger from the fit, but trainer has {placed}. "
                "Give those to the rule's trainer, or to your own Trainer."
            )
        self.net, self.learning_rate, self.optimizer = net, learning_rate, optimizer
        self.batch_size, self.trainer = batch_size, trainer

    def extra_repr(self) -> str:
        given = [key for key in _SETTINGS if getattr(self, key) is not None]
        return ", ".join(f"{key}={nets.described(getattr(self, key))}" for key in given)


def module_forecasts(
    module: nn.Module,
    x: Tensor | ModuleInputs,
    target: Target,
    plan: FoldPlan,
    seed: int,
    context: TrainingContext,
) -> list[Forecast]:
    """For each of the plan's splits, the calibrated predictions of a copy of ``module``.

    The processes share the copies, and each holds one at a time. A tensor is a table, and is standardised.
    """
    learner = module if isinstance(module, NuisanceNet) else NuisanceNet(module)
    scaler = Standardize()
    if isinstance(x, Tensor):
        scaler.fit_(x)
        nets.check_standardized(learner.net, x)

    def fit(train: np.ndarray, splits: list[FoldSplit]) -> list[Forecast]:
        from odrl_torch.nuisance.regression import ModuleJob  # Lightning is slow to import

        train, model = target.counted(train), splits[0].model
        link, name = Link.of(target, train), f"{target.name}, model {model + 1}"
        labels, weight = link.labels(target.values), target.weight / (target.weight[train].mean() or 1.0)
        rows, offset = Rows.pack(x, labels, weight, None, plan.folds), link.offset if link.binary else None
        job, forecasts = (
            ModuleJob(learner, name, rows, scaler, offset, train, splits, seed + model, context),
            [],
        )
        for split, outputs in zip(splits, job.outputs(), strict=True):
            if not np.isfinite(np.concatenate(outputs)).all():
                raise InputError(
                    f"The model of the {target.name} ({type(learner.net).__name__}) must predict finite "
                    f"numbers, but did not in fold {split.fold} (counting from 0). Check X for missing "
                    "values, or pass NuisanceNet(module, learning_rate=...) with a lower rate."
                )
            level, slope = calibration(outputs.tune, labels[split.tune], target.weights(split.tune), offset)
            calibrated = (torch.from_numpy(level + slope * output[:, None]) for output in outputs)
            forecasts.append(Forecast(*(link.predictions(output).numpy() for output in calibrated)))
        return forecasts

    return plan.by_split(fit, context)


def calibration(
    output: np.ndarray, labels: np.ndarray, weight: np.ndarray, offset: float | None
) -> np.ndarray:
    """The intercept and slope that suit a module's outputs to held-out labels; on the logit, given an offset.

    A net that has trained for long is too sure of itself. A weak prior holds them near 0 and 1.
    """
    design, start = np.column_stack([np.ones(len(output)), output]), np.array([0.0, 1.0])

    def objective(line: np.ndarray) -> tuple[float, np.ndarray]:
        index = design @ line
        if offset is None:
            losses, errors = (index - labels) ** 2 / 2, index - labels
        else:
            index = index + offset
            losses, errors = np.logaddexp(0, index) - labels * index, expit(index) - labels
        away = line - start
        return weight @ losses + away @ away / 2, (weight * errors) @ design + away

    return minimize(objective, start, jac=True, bounds=[(None, None), (0, None)]).x
