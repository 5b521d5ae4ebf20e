"""Train one copy of a user's module for one target, through Lightning."""

import re
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors.numpy
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from torch import Tensor, nn

from odrl_torch.nn.scaling import Standardize
from odrl_torch.nn.schedule import cosine_rate
from odrl_torch.nuisance.plan import FoldSplit, Forecast
from odrl_torch.policy.module import ScaledNet
from odrl_torch.training.batches import Batch, Rows, reading_batch_size
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.nets import suited_batch_size, suited_rate, working_copy
from odrl_torch.training.selection import KeepBest, total_steps
from odrl_torch.training.trainer import (
    Progress,
    RowsDataModule,
    fit_module,
    run_name,
    scheduled_optimizer,
    trainer_options,
)

if TYPE_CHECKING:
    from odrl_torch.nuisance.modules import NuisanceNet

_DECAY = 0.02
_PATIENCE = 4  # of a run's 20 checks
_MOST_JUDGED = 2000  # rows that are read at every check; calibration reads them all
_INHERITED = ("precision", "gradient_clip_val", "gradient_clip_algorithm")


class Regression(LightningModule):
    """Fits a batch's ``z``: by log loss, from a logit that starts at ``offset``, or else by squared error."""

    def __init__(self, model: ScaledNet, learner: "NuisanceNet", offset: float | None) -> None:
        super().__init__()
        self.model, self.offset = model, offset
        self.rate = suited_rate(model) if learner.learning_rate is None else learner.learning_rate
        self.make_optimizer = learner.optimizer

    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        output = self.model(batch.x).to(batch.z.dtype)
        if self.offset is None:
            return (batch.weight * (output - batch.z).square()).mean() / 2  # type: ignore[operator]
        return nn.functional.binary_cross_entropy_with_logits(output + self.offset, batch.z, batch.weight)

    def configure_optimizers(self) -> Any:
        factor = partial(cosine_rate, total=total_steps(self.trainer))
        return scheduled_optimizer(self, self.make_optimizer, self.rate, _DECAY, factor)


@dataclass(frozen=True)
class TrainingTask:
    """One model of a plan.

    Attributes:
        name: Its name in the log.
        rows: The inputs, with the labels as ``z``.
        scaler: The scaling of a table.
        offset: The logit of the mean of a 0/1 target, or None for another.
        train: The rows to train on.
        splits: The rows to stop on and to predict.
        seed: Seeds the batches and dropout.
    """

    name: str
    rows: Rows
    scaler: Standardize
    offset: float | None
    train: np.ndarray
    splits: list[FoldSplit]
    seed: int


def raw_forecasts(learner: "NuisanceNet", task: TrainingTask, context: TrainingContext) -> list[Forecast]:
    """The module's outputs for each split. A work folder keeps them, so that no model is trained twice."""
    batch_size = learner.batch_size or suited_batch_size(len(task.train))
    judges = [split.tune[:: 1 + len(split.tune) // _MOST_JUDGED] for split in task.splits]
    data = RowsDataModule(task.rows, task.train, judges, batch_size, task.seed)
    device = {"accelerator": context.device.type, "devices": 1}
    inherited = {key: context.trainer[key] for key in _INHERITED if key in context.trainer}
    options = trainer_options(inherited | dict(learner.trainer or {}) | device, context.device.type)
    if context.device.index is not None:
        options["devices"] = [context.device.index]
    if context.workdir is None:
        return _train(learner, task, data, options, context, None)
    folder = context.workdir / "resume" / f"module-{run_name(learner, data, options, task.offset)}"
    kept = folder.with_suffix(".safetensors")
    if not kept.exists():
        forecasts = _train(learner, task, data, options, context, folder)
        folder.mkdir(parents=True, exist_ok=True)
        arrays = {f"{k}.{part}": v for k, each in enumerate(forecasts) for part, v in each._asdict().items()}
        safetensors.numpy.save_file(arrays, folder / kept.name)
        (folder / kept.name).replace(kept)  # in one step, so that a kill leaves no half of a file
        shutil.rmtree(folder)
    arrays = safetensors.numpy.load_file(kept)
    return [Forecast(arrays[f"{k}.tune"], arrays[f"{k}.predict"]) for k in range(len(task.splits))]


def _train(
    learner: "NuisanceNet",
    task: TrainingTask,
    data: RowsDataModule,
    options: dict[str, Any],
    context: TrainingContext,
    folder: Path | None,
) -> list[Forecast]:
    model = ScaledNet(working_copy(learner.net, task.rows.x, task.seed, context.device), task.scaler)
    module, loggers = Regression(model, learner, task.offset), _loggers(context)
    tag = "nuisance/" + re.sub(r"\W+", "_", task.name).strip("_")

    def report(judge: int, loss: float, step: int) -> None:
        for logger in loggers:
            logger.log_metrics({f"{tag}/fold_{task.splits[judge].fold}": loss}, step)

    best = KeepBest(Regression.training_step, _PATIENCE, report)
    own: list[Callback] = [best, Progress(f"Cross-fitting {task.name}")] if context.verbose else [best]
    fit_module(module, data, options, own, folder)
    for logger in loggers:
        if "logger" in context.trainer:
            logger.save()  # the second stage goes on with it
        else:
            logger.finalize("success")
    module.to(context.device)
    size, forecasts = reading_batch_size(task.rows, data.batch_size), []
    for judge, split in enumerate(task.splits):
        best.restore(module, judge)
        forecasts.append(
            Forecast(*(model.scores(task.rows.x, rows, size) for rows in (split.tune, split.predict)))
        )
    # A Trainer is a cycle of references. Without this, each fold's weights would stay until it is collected.
    del module.model
    best.forget()
    return forecasts


def _loggers(context: TrainingContext) -> list[Logger]:
    """The user's loggers, or else one in the work folder. Only the first process writes."""
    given = context.trainer.get("logger", True)
    if context.rank or not given:
        return []
    if given is True:
        return (
            []
            if context.workdir is None
            else [TensorBoardLogger(context.workdir, "tensorboard", "nuisances")]
        )
    return [given] if isinstance(given, Logger) else list(given)
