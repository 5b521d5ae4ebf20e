"""A Lightning Trainer that behaves as a library should: quiet, and leaving no files or changed state."""

import inspect
import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Trainer

from odrl_torch.errors import InputError, suggestion

T = TypeVar("T")

_PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy", "plugins")
_SELF_STARTED = ("spawn", "fork", "notebook")  # their workers start after the first stage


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
            warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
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


def trainer_options(given: Mapping[str, Any] | None, accelerator: str) -> dict[str, Any]:
    """The user's Trainer arguments, checked, over a default of one device."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"trainer must be a dict of Trainer arguments, but got {given!r}.")
    known = inspect.signature(Trainer).parameters
    for key in given or {}:
        if key not in known:
            raise InputError(f"Lightning's Trainer has no argument {key!r}.{suggestion(key, known)}")
    options = {"accelerator": accelerator, "devices": 1, **(given or {})}
    if options["devices"] == 1 and not options.keys() & {"num_nodes", "strategy", "plugins"}:
        # A lone fit inside a cluster job is not one of its ranks.
        options["plugins"] = [LightningEnvironment()]
    return options


def make_trainer(**options: Any) -> Trainer:
    """A Trainer, or Lightning's reason for refusing as an ``InputError``."""
    try:
        return Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refused the trainer settings: {error}") from error


def on_first_process(compute: Callable[[str], T], options: dict[str, Any]) -> T:
    """Call ``compute(device)`` once, however many processes will run the script, and give all its result."""
    with contained():
        placement = {key: value for key, value in options.items() if key in _PLACEMENT}
        probe = make_trainer(**placement, barebones=True)
        device = str(probe.strategy.root_device) if probe.num_devices == 1 else None
        processes = probe.num_devices * probe.num_nodes
        if processes == 1 or any(word in str(options.get("strategy")) for word in _SELF_STARTED):
            fabric = None
        else:
            fabric = Fabric(**{**placement, "strategy": "ddp"})
            fabric.launch()
    if fabric is None:
        return compute(device or str(probe.strategy.parallel_devices[0]))  # type: ignore[attr-defined]
    result = compute(str(fabric.device)) if fabric.is_global_zero else None
    with torch.inference_mode(False):
        return fabric.broadcast(result)  # type: ignore[return-value]
