"""One quiet, resumable Lightning run, for either stage. It leaves no files and no changed state."""

import copy
import hashlib
import inspect
import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, distributed, nn
from tqdm import tqdm

from odrl_torch.errors import InputError, suggestion
from odrl_torch.nn.calling import to_device
from odrl_torch.nn.schedule import BETAS, adamw
from odrl_torch.training.batches import Batch, Batches, Rows, reading_batch_size
from odrl_torch.training.devices import resolve_device, seeded
from odrl_torch.training.nets import MakeOptimizer, described, suited_steps, weights_digest


class ResumableDataModule(LightningDataModule):
    """Keeps the training loader's place in checkpoints.

    Lightning can do that itself, but not once an optimiser has asked for the length of the run.
    """

    _training: Batches | None = None
    _resume_at = 0

    def state_dict(self) -> dict[str, Any]:
        return {"served": 0 if self._training is None else self._training.served}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        self._resume_at = state_dict["served"]

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Rows that stay on the device need no search for tensors to move, and MPS takes no float64."""
        is_table = isinstance(batch, Batch) and isinstance(batch.x, Tensor)
        return batch if is_table and batch.x.device == batch.z.device == device else to_device(batch, device)

    def _continuing(self, loader: Batches) -> Batches:
        reloaded = self._training is not None and self.trainer is not None and self.trainer.global_step > 0
        loader.served = self._resume_at or (self.state_dict()["served"] if reloaded else 0)
        self._training, self._resume_at = loader, 0
        return loader


class RowsDataModule(ResumableDataModule):
    """Rows to train on, and sets of rows that are held out.

    Args:
        rows: The rows.
        train: Those to train on.
        held_out: Sets of rows to validate on.
        batch_size: Rows in a batch, or None to choose.
        seed: Seeds the batches and dropout.
        held_out_rows: What ``held_out`` indexes, if that is not ``rows``.
    """

    nuisances: Any = None  # for the log

    def __init__(
        self,
        rows: Rows,
        train: np.ndarray,
        held_out: list[np.ndarray],
        batch_size: int | None,
        seed: int,
        held_out_rows: Rows | None = None,
    ) -> None:
        super().__init__()
        self.rows, self.train, self.held_out = rows, train, held_out
        self.batch_size, self.seed, self.held_out_rows = batch_size, seed, held_out_rows
        self._loaders: list[Batches] = []

    @property
    def table_width(self) -> int | None:
        """The number of columns that the model is to standardise, if any."""
        return self.rows.x.shape[1] if self.rows.is_table else None

    @property
    def steps_per_epoch(self) -> int:
        return len(Batches(self.rows, self.train, self.batch_size, None, None))

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        self._resident = self.rows.to(self.trainer.strategy.root_device)

    def train_dataloader(self) -> Batches:
        self._loaders.append(Batches(self._resident, self.train, self.batch_size, self.seed, self.trainer))
        return self._continuing(self._loaders[-1])

    def val_dataloader(self) -> list[Batches]:
        rows, size = self.held_out_rows or self._resident, reading_batch_size(self.rows, self.batch_size)
        loaders = [Batches(rows, index, size, None, self.trainer) for index in self.held_out]
        self._loaders += loaders
        return loaders

    def teardown(self, stage: str) -> None:
        """Free the device now. A Trainer is a cycle, and the collector does not see a GPU's memory."""
        self._resident = self.rows
        for loader in self._loaders:
            loader.rows = self.rows


def scheduled_optimizer(
    module: LightningModule,
    given: MakeOptimizer | None,
    rate: float,
    decay: float,
    factor: Callable[[int], float],
    betas: tuple[float, float] = BETAS,
) -> OptimizerLRScheduler:
    """What ``configure_optimizers`` returns: AdamW or the user's own, its rate times ``factor(step)``."""
    trainer = module.trainer
    if given is not None:
        optimizer = given([parameter for parameter in module.parameters() if parameter.requires_grad])
    elif trainer.gradient_clip_val and "mixed" in trainer.precision:  # Lightning cannot clip for a fused one
        optimizer = torch.optim.AdamW(module.parameters(), rate, betas, weight_decay=decay)
    else:
        optimizer = adamw(module.parameters(), rate, decay, betas)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


@contextmanager
def contained() -> Iterator[None]:
    """Silence the advice of Lightning, and let Ctrl-C raise: Lightning would exit, and ignore the next."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    loggers += [logging.getLogger(f"{logger.name}.utilities.rank_zero") for logger in loggers]
    levels = [logger.level for logger in loggers]
    handler = signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", "Checkpoint directory .* is not empty")
            warnings.filterwarnings("ignore", "You passed in a `val_dataloader` but have no")
            warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
            with explaining_lost_processes():
                yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


@contextmanager
def explaining_lost_processes() -> Iterator[None]:
    """Say what to do when a process dies. The others learn of it as a bare error of their sockets."""
    try:
        yield
    except RuntimeError as error:
        if distributed.is_available() and distributed.is_initialized() and not hasattr(error, "__notes__"):
            error.add_note(
                f"Process {distributed.get_rank()} of {distributed.get_world_size()} cannot go on. If a "
                "connection was closed, another process has died, and its own output says why. A fit with a "
                "work folder continues from its last checkpoint when it is started again."
            )
        raise


def trainer_options(given: Mapping[str, Any] | None, accelerator: str) -> dict[str, Any]:
    """The user's Trainer arguments, checked, over a default of one device."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"trainer must be a dict of Trainer arguments, but got {given!r}.")
    known = inspect.signature(Trainer).parameters
    for key in given or {}:
        if key not in known:
            raise InputError(f"Lightning's Trainer has no argument {key!r}.{suggestion(key, known)}")
    options = {"accelerator": accelerator, "devices": 1, **(given or {})}
    if options["accelerator"] == "auto":
        options["accelerator"] = resolve_device("auto").type
    alone = options["devices"] == 1
    if ":" in str(options["accelerator"]):  # Lightning takes a device's number apart from its kind
        device = resolve_device(options["accelerator"])
        options["accelerator"] = device.type
        if alone and device.type == "cuda":
            options["devices"] = [device.index]
    if alone and not options.keys() & {"num_nodes", "strategy", "plugins"}:
        # A lone fit inside a cluster job is not one of its ranks.
        options["plugins"] = [LightningEnvironment()]
    return options


def first_device(options: Mapping[str, Any]) -> torch.device | None:
    """The device of a Trainer with one process. None for several, whose parent must not start CUDA."""
    devices = options["devices"]
    if options.keys() & {"num_nodes", "strategy"} or not isinstance(options["accelerator"], str):
        return None
    if isinstance(devices, list | tuple) and len(devices) == 1:
        return torch.device(resolve_device(options["accelerator"]).type, devices[0])
    return resolve_device(options["accelerator"]) if devices == 1 else None


def make_trainer(**options: Any) -> Trainer:
    """A Trainer, or Lightning's reason for refusing as an ``InputError``."""
    if "strategy" in options:  # a Trainer takes over its strategy, and a fit may need several Trainers
        options["strategy"] = copy.deepcopy(options["strategy"])
    try:
        return Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refused the trainer settings: {error}") from error


_ROUNDS = 10  # the run is validated and checkpointed this many times
_HASHED_ROWS = 4096
# With no other of the Trainer's options, nothing reads the log, which takes a quarter of a small fit's time.
_UNWATCHED = {"accelerator", "devices", "max_steps", "max_epochs", "precision", "plugins"}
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

    def on_train_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()


class _Seeding(Callback):
    """Seeds each process's own device. Before the run, one that may have to fork must not start CUDA."""

    def __init__(self, seed: int) -> None:
        self.seed, self._restore = seed, ExitStack()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._restore.enter_context(seeded(self.seed + trainer.global_rank, trainer.strategy.root_device))

    def on_fit_end(self, *_: object, **__: object) -> None:
        self._restore.close()

    def on_exception(self, *_: object, **__: object) -> None:
        self._restore.close()


def fit_module(
    module: LightningModule,
    data: RowsDataModule,
    options: Mapping[str, Any],
    own: list[Callback],
    folder: Path | None,
) -> Trainer:
    """Train with the user's Trainer ``options``, and the callbacks ``own`` after theirs.

    ``folder`` holds the checkpoints of this very run, which continues from the last.
    """
    options = dict(options)
    if folder is None and options.keys() <= _UNWATCHED:
        options |= {"barebones": True, "log_every_n_steps": 0}
    given = listed(options.pop("callbacks", None))
    batches = data.steps_per_epoch
    defaults: dict[str, Any] = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    defaults |= {"num_sanity_val_steps": 0, "log_every_n_steps": 1}
    if "max_epochs" not in options:
        defaults |= {"max_steps": suited_steps(batches), "max_epochs": -1}
    steps = (defaults | options).get("max_steps", -1)
    steps = steps if steps > 0 else (options.get("max_epochs") or 1) * batches
    if (options.get("logger") or given) and data.held_out and is_overridden("validation_step", module):
        defaults["check_val_every_n_epoch"] = max(1, steps // batches // _ROUNDS)
    else:
        defaults["limit_val_batches"] = 0
    callbacks, checkpoint = [*given, *own, _Seeding(data.seed)], None
    if folder is not None and options.get("enable_checkpointing", True):
        callbacks.append(ModelCheckpoint(folder, "{step:09d}", every_n_train_steps=max(1, steps // _ROUNDS)))
        checkpoint = max(folder.glob("step=*.ckpt"), default=None)
    defaults["enable_checkpointing"] = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    with contained(), torch.inference_mode(False), torch.enable_grad():
        trainer = make_trainer(callbacks=callbacks, **(defaults | options))
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    # A Trainer is a cycle, and would hold the optimiser's state until it is collected.
    for optimizer in trainer.optimizers:
        optimizer.state.clear()
        optimizer.param_groups.clear()
    return trainer


def run_name(net: nn.Module, data: RowsDataModule, options: Mapping[str, Any], settings: object) -> str:
    """Names the checkpoints of one fit, so that no other fit resumes from them."""
    callbacks = [_arguments(callback) for callback in listed(options.get("callbacks"))]
    shaping = [options.get(key) for key in _SHAPING]
    facts = weights_digest(net), described(settings), shaping, callbacks, data.batch_size, data.seed
    digest = hashlib.sha256(repr(facts).encode())
    x = data.rows.x
    inputs = x[:: 1 + len(x) // _HASHED_ROWS].cpu() if data.rows.is_table else x.row_hashes()
    for array in (inputs, *(column.cpu() for column in data.rows.columns), data.train, *data.held_out):
        digest.update(b"|" if array is None else np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


def listed(callbacks: Callback | Sequence[Callback] | None) -> list[Callback]:
    """A Trainer's ``callbacks``, which may be one or none."""
    return list(callbacks) if isinstance(callbacks, Sequence) else [callbacks] if callbacks else []


def _arguments(callback: Callback) -> tuple[str, dict[str, Any]]:
    """A callback's class and plain arguments, which another process would spell the same."""
    values = {name: getattr(callback, name, None) for name in inspect.signature(type(callback)).parameters}
    plain = {name: v for name, v in values.items() if isinstance(v, int | float | str | list | tuple)}
    return type(callback).__name__, plain
