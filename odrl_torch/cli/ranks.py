"""Fits on several devices, where each process runs the whole command."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from odrl_torch.cli.config import Settings
from odrl_torch.errors import InputError

_SEED = "ODRL_LAUNCH_SEED"


def is_first(trainer: Settings) -> bool:
    """Whether this is the one process that writes and prints."""
    if not _is_parallel(trainer):
        return True  # a scheduler's rank variables then number independent jobs
    if "RANK" in os.environ:
        return _variable("RANK") == 0
    return not any(map(_variable, ("LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")))


def inherited_seed(trainer: Settings) -> int | None:
    """The seed that the first process drew, or None in a process that is free to draw one."""
    if not _is_parallel(trainer):
        return None
    if _SEED in os.environ:
        return _variable(_SEED)
    if max(_variable("WORLD_SIZE"), _variable("SLURM_NTASKS")) > 1 or trainer.get("num_nodes", 1) != 1:
        raise InputError(
            "These processes were started separately, and must agree on their folds. Give --seed."
        )
    return None


@contextmanager
def sharing_seed(seed: int) -> Iterator[None]:
    """Pass the seed to the processes that Lightning starts."""
    os.environ[_SEED] = str(seed)
    try:
        yield
    finally:
        del os.environ[_SEED]


def _is_parallel(trainer: Settings) -> bool:
    """Whether these Trainer settings, or torchrun, start several processes."""
    several = trainer.get("devices", 1) != 1 or trainer.get("num_nodes", 1) != 1
    return several or "ddp" in str(trainer.get("strategy")) or "TORCHELASTIC_RUN_ID" in os.environ


def _variable(name: str) -> int:
    return int(os.environ.get(name) or 0)
