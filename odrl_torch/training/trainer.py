"""A Lightning Trainer that behaves as a library should: quiet, and leaving no files or changed state."""

import copy
import inspect
import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Trainer
from torch import distributed

from odrl_torch.errors import InputError, suggestion
from odrl_torch.training.features import resolve_device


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
    if options["devices"] == 1 and not options.keys() & {"num_nodes", "strategy", "plugins"}:
        # A lone fit inside a cluster job is not one of its ranks.
        options["plugins"] = [LightningEnvironment()]
    return options


def make_trainer(**options: Any) -> Trainer:
    """A Trainer, or Lightning's reason for refusing as an ``InputError``."""
    if "strategy" in options:  # a Trainer takes over its strategy, and a fit may need several Trainers
        options["strategy"] = copy.deepcopy(options["strategy"])
    try:
        return Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refused the trainer settings: {error}") from error
