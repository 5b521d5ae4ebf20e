"""Where the first stage runs, and how several processes divide it."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import distributed

T = TypeVar("T")

# A process may rightly wait hours for another's model. One that has died is noticed at once, by its socket.
_LONGEST_WAIT = timedelta(days=7)


@dataclass(frozen=True)
class Workplace:
    """One process's part in the first stage. Every process must make the same calls, in the same order.

    Attributes:
        device: Where this process trains nets.
        verbose: Whether to show progress bars.
        workdir: The folder for the log and for checkpoints, or None to write nothing.
        trainer: The user's Trainer arguments, of which a nuisance module takes the precision and the logger.
        rank: This process's number.
        size: The number of processes.
    """

    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    verbose: bool = False
    workdir: Path | None = None
    trainer: Mapping[str, Any] = field(default_factory=dict)
    rank: int = 0
    size: int = 1

    def gather(self, compute: Callable[[], T]) -> list[T]:
        """Each process's result of ``compute``, by rank. An error in one process is raised in all."""
        if self.size == 1:
            return [compute()]
        group = _patient_group(distributed.group.WORLD)
        result, failure = None, None
        try:
            result = compute()
        except Exception as error:
            failure = error
        outcomes: list[Any] = [None] * self.size
        with torch.inference_mode(False):
            distributed.all_gather_object(outcomes, (result, failure and portable(failure)), group)
        for raised in (failure, *(other for _, other in outcomes)):
            if raised is not None:
                raise raised
        return [result for result, _ in outcomes]

    def first(self, compute: Callable[[], T]) -> T:
        """Call ``compute`` in the first process alone, and give all its result."""
        return self.share([compute])[0]

    def share(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """The results of all the tasks, of which each process does its own share."""
        shares = self.gather(lambda: [task() for task in tasks[self.rank :: self.size]])
        return [shares[index % self.size][index // self.size] for index in range(len(tasks))]


def portable(error: Exception) -> Exception:
    """The error, or its words if it cannot be sent to another process."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@cache
def _patient_group(world: Any) -> Any:
    """One group for each ``world``, on the CPU whatever the device."""
    return distributed.new_group(backend="gloo", timeout=_LONGEST_WAIT)
