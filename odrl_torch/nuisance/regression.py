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
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from odrl_torch.nn.scaling import Standardize
from odrl_torch.nn.schedule import cosine_rate
from odrl_torch.nuisance.plan import FoldSplit, Forecast
from odrl_torch.persistence.atomic import atomic_write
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

    def configure_optimizers(self) -> OptimizerLRScheduler:
        factor = partial(cosine_rate, total=total_steps(self.trainer))
        return scheduled_optimizer(self, self.make_optimizer, self.rate, _DECAY, factor)


@dataclass(frozen=True)
class ModuleJob:
    """One copy's training. ``name`` is for the log, and ``offset`` is as for ``Regression``."""

    learner: "NuisanceNet"
    name: str
    rows: Rows
    scaler: Standardize
    offset: float | None
    train: np.ndarray
    splits: list[FoldSplit]
    seed: int
    context: TrainingContext

    def outputs(self) -> list[Forecast]:
        """The module's outputs for each split. A work folder keeps them, so that no copy is trained twice."""
        learner, device, workdir = self.learner, self.context.device, self.context.workdir
        batch_size = learner.batch_size or suited_batch_size(len(self.train))
        judges = [split.tune[:: 1 + len(split.tune) // _MOST_JUDGED] for split in self.splits]
        data = RowsDataModule(self.rows, self.train, judges, batch_size, self.seed)
        inherited = {key: value for key, value in self.context.trainer.items() if key in _INHERITED}
        placed = {"accelerator": device.type, "devices": 1 if device.index is None else [device.index]}
        options = trainer_options(inherited | dict(learner.trainer or {}) | placed, device.type)
        if workdir is None:
            return self._train(data, options, None)
        folder = workdir / "resume" / f"module-{run_name(learner, data, options, self.offset)}"
        kept = folder.with_suffix(".safetensors")
        if not kept.exists():
            by_split = enumerate(self._train(data, options, folder))
            arrays = {f"{k}.{part}": array for k, one in by_split for part, array in one._asdict().items()}
            with atomic_write(kept) as unfinished:
                safetensors.numpy.save_file(arrays, unfinished)
            shutil.rmtree(folder, ignore_errors=True)
        arrays = safetensors.numpy.load_file(kept)
        return [Forecast(arrays[f"{k}.tune"], arrays[f"{k}.predict"]) for k in range(len(self.splits))]

    def _train(self, data: RowsDataModule, options: dict[str, Any], folder: Path | None) -> list[Forecast]:
        x, context = self.rows.x, self.context
        model = ScaledNet(working_copy(self.learner.net, x, self.seed, context.device), self.scaler)
        module, loggers = Regression(model, self.learner, self.offset), _loggers(context)
        tag = "nuisance/" + re.sub(r"\W+", "_", self.name).strip("_")

        def report(judge: int, loss: float, step: int) -> None:
            for logger in loggers:
                logger.log_metrics({f"{tag}/fold_{self.splits[judge].fold}": loss}, step)

        best = KeepBest(Regression.training_step, _PATIENCE, report)
        own: list[Callback] = [best, Progress(f"Cross-fitting {self.name}")] if context.verbose else [best]
        fit_module(module, data, options, own, folder)
        for logger in loggers:
            if "logger" in context.trainer:
                logger.save()  # the second stage goes on with it
            else:
                logger.finalize("success")
        module.to(context.device)
        size, forecasts = reading_batch_size(self.rows, data.batch_size), []
        for judge, split in enumerate(self.splits):
            best.restore(module, judge)
            forecasts.append(
                Forecast(model.scores(x, split.tune, size), model.scores(x, split.predict, size))
            )
        # A Trainer is a cycle of references, so each fold's weights would stay until it was collected.
        del module.model
        best.forget()
        return forecasts


def _loggers(context: TrainingContext) -> list[Logger]:
    """The user's loggers, or else one in the work folder. Only the first process writes."""
    given = context.trainer.get("logger", True)
    if given is True:
        given = context.workdir and TensorBoardLogger(context.workdir, "tensorboard", "nuisances")
    if context.rank or not given:
        return []
    return [given] if isinstance(given, Logger) else list(given)
