"""Train the stack of candidates and folds with the library's own Lightning parts."""

import hashlib
import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm import tqdm

from odrl_torch.callbacks import InputSparsity, MagnitudePruning, WeightClipping
from odrl_torch.module import ODRLModule
from odrl_torch.nn.schedule import steps_for
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.rules.net.selection import Candidate
from odrl_torch.rules.sample import Run
from odrl_torch.training.batches import VALIDATION_BATCH, Batches, Rows
from odrl_torch.training.serving import ResumableDataModule
from odrl_torch.training.trainer import contained, make_trainer

_ROUNDS = 10  # the run is logged and checkpointed this many times, however many passes over the rows it makes
_MOST_VALIDATION_BATCHES = 5  # for the log only; selection reads every row
_SHAPING = (  # the Trainer's options that change the trained net
    *("max_steps", "max_epochs", "limit_train_batches", "accumulate_grad_batches", "precision"),
    *("gradient_clip_val", "gradient_clip_algorithm"),
)


@dataclass(frozen=True)
class Stack:
    """A member for each candidate and each held-out fold, with the settings that they share."""

    candidates: list[Candidate]
    held_out: list[int]
    settings: dict[str, Any]  # for ODRLModule
    keep: float
    batch_size: int | None
    seed: int

    def module(self, n_features: int) -> ODRLModule:
        members = self._members()
        return ODRLModule(
            n_features,
            members=len(members),
            warmup_loss=[member.warmup_loss for member in members],
            ramps=[member.ramps for member in members],
            prices=[member.price for member in members] if any(member.price for member in members) else None,
            held_out=self.held_out * len(self.candidates),
            random_state=self.seed,
            **self.settings,
        )

    def callbacks(self) -> list[Callback]:
        # Pruning the first layer too costs accuracy where many covariates matter.
        inner = range(1, len(self.settings["hidden"])) or [0]
        pruning = [MagnitudePruning(keep=self.keep, layers=inner)] if self.keep < 1 else []
        return [InputSparsity([member.penalty for member in self._members()]), *pruning, WeightClipping()]

    def _members(self) -> list[Candidate]:
        return [candidate for candidate in self.candidates for _ in self.held_out]


class _AllRows(ResumableDataModule):
    """Serves every row for training and for validation: each member masks its own side of the split."""

    def __init__(self, rows: Rows, stack: Stack, run: Run) -> None:
        super().__init__()
        self.rows, self.stack, self.nuisances = rows, stack, run.nuisances

    def train_dataloader(self) -> Batches:
        assert self.trainer is not None
        self.rows = self.rows.to(self.trainer.strategy.root_device)
        index = np.arange(len(self.rows.x))
        return self._continuing(
            Batches(self.rows, index, self.stack.batch_size, self.stack.seed, self.trainer)
        )

    def val_dataloader(self) -> Batches:
        n = len(self.rows.x)
        index = np.arange(0, n, 1 + n // (VALIDATION_BATCH * _MOST_VALIDATION_BATCHES))
        return Batches(self.rows, index, VALIDATION_BATCH, None, self.trainer)


class _WholeRunBar(TQDMProgressBar):
    """One bar for the run, since its rounds are not epochs."""

    def init_train_tqdm(self) -> Any:
        steps = self.trainer.estimated_stepping_batches
        return tqdm(
            desc="Learning the rule", total=steps, initial=self.trainer.global_step, disable=self.is_disabled
        )

    def on_train_epoch_start(self, *_: Any) -> None:
        pass

    def on_train_batch_end(self, *_: Any) -> None:  # type: ignore[override]
        self.train_progress_bar.update(self.trainer.global_step - self.train_progress_bar.n)

    def init_validation_tqdm(self) -> Any:
        return tqdm(disable=True)


def train(stack: Stack, rows: Rows, options: dict[str, Any], run: Run) -> tuple[ScoreNet, Trainer]:
    """The trained stack. In a work folder the run is logged, and continues from its last checkpoint."""
    options = dict(options)
    extra = options.pop("callbacks", None) or []
    extra = list(extra) if isinstance(extra, list | tuple) else [extra]
    callbacks = [*stack.callbacks(), *extra]
    logger = run.workdir is not None and TensorBoardLogger(
        run.workdir, "tensorboard", run.name, default_hp_metric=False
    )
    defaults: dict[str, Any] = {
        "logger": logger,
        "enable_progress_bar": run.verbose,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 1,
    }
    if not options.get("logger", logger) and not extra:
        defaults["limit_val_batches"] = 0
    if "max_epochs" not in options:
        steps = options.get("max_steps", steps_for(len(rows.x)))
        defaults |= {"max_steps": steps, "max_epochs": -1}
        if not options.keys() & {"limit_train_batches", "val_check_interval", "accumulate_grad_batches"}:
            defaults |= {"val_check_interval": max(1, steps // _ROUNDS), "check_val_every_n_epoch": None}
    options = defaults | options
    if options["enable_progress_bar"]:
        callbacks.append(_WholeRunBar())
    checkpoint = None
    if run.workdir is not None and options.get("enable_checkpointing", True):
        folder = run.workdir / "resume" / _digest(stack, rows, options, extra)
        every = max(1, options.get("max_steps", steps_for(len(rows.x))) // _ROUNDS)
        callbacks.append(ModelCheckpoint(folder, "{step:09d}", every_n_train_steps=every))
        checkpoint = max(folder.glob("step=*.ckpt"), default=None)
    options.setdefault("enable_checkpointing", any(isinstance(c, ModelCheckpoint) for c in callbacks))
    with contained(), torch.inference_mode(False), torch.enable_grad():
        module = stack.module(rows.x.shape[1])
        trainer = make_trainer(callbacks=callbacks, **options)
        trainer.fit(module, datamodule=_AllRows(rows, stack, run), ckpt_path=checkpoint, weights_only=True)
    return module.net.to(trainer.strategy.root_device), trainer


def log_selection(trainer: Trainer, net: ScoreNet, scores: np.ndarray, gain: np.ndarray) -> None:
    """Log the chosen blend, from its held-out scores. The rest of the log is of the whole stack."""
    figures = {
        "selected/criterion": float(np.mean(np.where(scores >= 0, gain, -gain))),
        "selected/share_treated": float(np.mean(scores >= 0)),
        "selected/nonzero": float(net.count_nonzero().sum()),
    }
    for logger in trainer.loggers:
        logger.log_metrics(figures, trainer.global_step)
        logger.finalize("success")


def _digest(stack: Stack, rows: Rows, options: dict[str, Any], callbacks: list[Callback]) -> Path:
    """Names the checkpoints of this very fit, so that no other fit resumes from them."""
    settings = [options.get(key) for key in _SHAPING], [_arguments(callback) for callback in callbacks]
    digest = hashlib.sha256(repr((stack, settings, rows.x.shape)).encode())
    digest.update(rows.columns.numpy().data)
    return Path(f"net-{digest.hexdigest()[:16]}")


def _arguments(callback: Callback) -> tuple[str, dict[str, Any]]:
    """A callback's class and plain arguments, which another process would spell the same."""
    values = {name: getattr(callback, name, None) for name in inspect.signature(type(callback)).parameters}
    return type(callback).__name__, {
        k: v for k, v in values.items() if isinstance(v, int | float | str | list)
    }
