"""One quiet, resumable Lightning run of a user's module, for either stage."""

import hashlib
import inspect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from tqdm import tqdm

from odrl_torch.training.nets import described, seeded, suited_steps, weights_digest
from odrl_torch.training.serving import Split
from odrl_torch.training.trainer import contained, make_trainer

_ROUNDS = 10  # the run is validated and checkpointed this many times
_HASHED_ROWS = 4096
_SHAPING = (  # the Trainer's options that change the trained net
    *("max_steps", "max_epochs", "limit_train_batches", "accumulate_grad_batches", "precision"),
    *("gradient_clip_val", "gradient_clip_algorithm"),
)


class Progress(Callback):
    """One bar for a whole run, whose epochs may be only a few steps long."""

    def __init__(self, title: str) -> None:
        self.title = title

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps, hidden = trainer.estimated_stepping_batches, not trainer.is_global_zero
        self._bar = tqdm(
            desc=self.title, total=steps, initial=trainer.global_step, disable=hidden, leave=False
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()


def fit_module(
    module: LightningModule, data: Split, options: Mapping[str, Any], own: list[Callback], folder: Path | None
) -> Trainer:
    """Train ``module``, continuing from the last checkpoint in ``folder``.

    Args:
        module: What to train.
        data: The rows.
        options: The user's Trainer arguments.
        own: Callbacks that run after the user's.
        folder: Where the checkpoints of this very run go, or None.
    """
    options = dict(options)
    given = _listed(options.pop("callbacks", None))
    batches = math.ceil(len(data.train) / data.batch_size)
    defaults: dict[str, Any] = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    defaults |= {"num_sanity_val_steps": 0, "log_every_n_steps": 1}
    if "max_epochs" not in options:
        defaults |= {"max_steps": suited_steps(len(data.train), data.batch_size), "max_epochs": -1}
    steps = (defaults | options).get("max_steps", -1)
    steps = steps if steps > 0 else (options.get("max_epochs") or 1) * batches
    if (options.get("logger") or given) and _validates(module):
        defaults["check_val_every_n_epoch"] = max(1, steps // batches // _ROUNDS)
    else:
        defaults["limit_val_batches"] = 0
    callbacks, checkpoint = [*given, *own], None
    if folder is not None and options.get("enable_checkpointing", True):
        callbacks.append(ModelCheckpoint(folder, "{step:09d}", every_n_train_steps=max(1, steps // _ROUNDS)))
        checkpoint = max(folder.glob("step=*.ckpt"), default=None)
    defaults["enable_checkpointing"] = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    with contained(), torch.inference_mode(False), torch.enable_grad():
        trainer = make_trainer(callbacks=callbacks, **(defaults | options))
        alone = trainer.world_size == 1  # or this process may have to fork, and must not start CUDA
        with seeded(
            data.seed + trainer.global_rank, trainer.strategy.root_device if alone else module.device
        ):
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    for optimizer in trainer.optimizers:  # a Trainer is a cycle, and would hold these until it is collected
        optimizer.state.clear()
        optimizer.param_groups.clear()
    return trainer


def run_name(net: nn.Module, data: Split, options: Mapping[str, Any], settings: Any) -> str:
    """Names the checkpoints of one fit, so that no other fit resumes from them."""
    callbacks = [_arguments(callback) for callback in _listed(options.get("callbacks"))]
    shaping = [options.get(key) for key in _SHAPING]
    facts = weights_digest(net), described(settings), shaping, callbacks, data.batch_size, data.seed
    digest = hashlib.sha256(repr(facts).encode())
    x = data.rows.x
    inputs = x[:: 1 + len(x) // _HASHED_ROWS].cpu() if data.rows.is_table else x.row_hashes()
    for array in (inputs, data.rows.columns.cpu(), data.train, *data.held_out):
        digest.update(b"|" if array is None else np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


def _validates(module: LightningModule) -> bool:
    return type(module).validation_step is not LightningModule.validation_step


def _listed(callbacks: Any) -> list[Callback]:
    return list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks] if callbacks else []


def _arguments(callback: Callback) -> tuple[str, dict[str, Any]]:
    """A callback's class and plain arguments, which another process would spell the same."""
    values = {name: getattr(callback, name, None) for name in inspect.signature(type(callback)).parameters}
    return type(callback).__name__, {
        k: v for k, v in values.items() if isinstance(v, int | float | str | list | tuple)
    }
