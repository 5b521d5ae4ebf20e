"""Choosing the best weights of a run, by the library's early stopping or by Lightning's."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor, nn

from odrl_torch.errors import InputError, warn
from odrl_torch.nn.calling import deciding, to_device
from odrl_torch.training.batches import Batch, Batches

_CHECKS = 20


@dataclass
class Record:
    """The best weights so far by one judge, and the checks since they were found."""

    loss: float = math.inf
    weights: dict[str, Tensor] | None = None
    waited: int = 0


class KeepBest(Callback):
    """Keeps, for each of several judges, the weights with the least loss on that judge's own rows.

    Each of the DataModule's validation loaders is a judge. One whose patience has run out looks at no later
    weights, and training goes on for the others. So what one judge keeps does not depend on another's rows,
    not even through the length of the run.

    Args:
        loss: A batch's mean loss under the model that is being fitted.
        patience: The checks without improvement after which a judge stops.
        report: Is told each judge's number, its loss and the step.
    """

    def __init__(
        self,
        loss: Callable[[Any, Batch], Tensor],
        patience: float = math.inf,
        report: Callable[[int, float, int], None] | None = None,
    ) -> None:
        self._loss, self._patience, self._report = loss, patience, report
        self.records: list[Record] = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._judges = trainer.datamodule.val_dataloader()  # type: ignore[attr-defined]
        self._steps = int(trainer.estimated_stepping_batches)
        self._every, self._checked = max(1, self._steps // _CHECKS), trainer.global_step
        self.records = self.records or [Record() for _ in self._judges]

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *_: object, **__: object
    ) -> None:
        step = trainer.global_step
        if step > self._checked and (step % self._every == 0 or step == self._steps):
            self.check(trainer, pl_module)
            trainer.should_stop |= all(record.waited >= self._patience for record in self.records)

    def check(self, trainer: Trainer, model: LightningModule) -> None:
        """Put the present weights before each judge that is still looking."""
        self._checked = trainer.global_step
        for number, (judge, record) in enumerate(zip(self._judges, self.records, strict=True)):
            if record.waited >= self._patience:
                continue
            loss = self._mean_loss(trainer, model, judge)
            record.waited += 1
            if loss < record.loss:
                record.loss, record.weights, record.waited = loss, _changing_weights(model), 0
            if self._report is not None:
                self._report(number, loss, trainer.global_step)

    def restore(self, model: nn.Module, judge: int = 0) -> None:
        """Give the model the weights that a judge kept, if any earned a finite loss."""
        if self.records and (weights := self.records[judge].weights) is not None:
            model.load_state_dict(weights, strict=False)

    def forget(self) -> None:
        """Start afresh, since the weights so far do not meet the model's constraints."""
        self.records = [Record() for _ in self.records]

    def state_dict(self) -> dict[str, Any]:
        return {"records": [dict(vars(record)) for record in self.records]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.records = [Record(**record) for record in state_dict["records"]]

    def _mean_loss(self, trainer: Trainer, model: LightningModule, judge: Batches) -> float:
        sums = torch.zeros(2, device=model.device)
        with deciding(model), trainer.precision_plugin.forward_context():
            for batch in judge:
                loss = self._loss(model, to_device(batch, model.device))
                sums[0] += loss * len(batch.z)
                sums[1] += len(batch.z)
        total, count = trainer.strategy.reduce(sums, reduce_op="sum").tolist()
        return total / count


def _changing_weights(model: nn.Module) -> dict[str, Tensor]:
    """A copy on the CPU, without the frozen parameters, which may be most of a pretrained net."""
    return {
        name: value.detach().to("cpu", copy=True)
        for name, value in model.state_dict(keep_vars=True).items()
        if isinstance(value, Tensor) and (value.requires_grad or not isinstance(value, nn.Parameter))
    }


def total_steps(trainer: Trainer) -> int:
    """The number of optimiser steps in the run, to which every schedule is stretched."""
    steps = trainer.estimated_stepping_batches
    if not 0 <= steps < math.inf:
        raise InputError(
            "The learning rate and the pruning need a run of known length, but this one has no end. Give the "
            "Trainer max_epochs or max_steps."
        )
    return int(steps)


def forget_best(trainer: Trainer) -> None:
    """Make checkpointing and early stopping forget the best scores of a net that has too many weights.

    Checkpoints already written stay until a later one displaces them, as any later one now will.
    """
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, KeepBest):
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
                "The best checkpoint is from before pruning reached its target, because no later one was "
                "validated. Use the module as it is now, or validate more often."
            )
