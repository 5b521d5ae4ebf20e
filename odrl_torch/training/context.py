"""Where the first stage runs, and how several processes divide it."""

import pickle
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import distributed

from odrl_torch.errors import ODRLWarning, issue
from odrl_torch.training.devices import resolve_device

T = TypeVar("T")

# A process may rightly wait hours for another's model. One that has died is noticed at once, by its socket.
_LONGEST_WAIT = timedelta(days=7)
_PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy", "plugins")


@dataclass(frozen=True)
class TrainingContext:
    """One process's part in the first stage. Every process must make the same calls, in the same order.

    Attributes:
        device: Where this process trains nets.
        verbose: Whether to show progress bars.
        workdir: The folder for the log and for checkpoints, or None to write nothing.
        trainer: The user's Trainer arguments, of which a nuisance module takes the precision and the logger.
        rank: This process's number.
        size: The number of processes.
        launches: Whether ``run`` is to start the processes that ``trainer`` asks for.
    """

    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    verbose: bool = False
    workdir: Path | None = None
    trainer: Mapping[str, Any] = field(default_factory=dict)
    rank: int = 0
    size: int = 1
    launches: bool = False

    @classmethod
    def on(
        cls,
        accelerator: str,
        *,
        verbose: bool = False,
        workdir: Path | None = None,
        trainer: Mapping[str, Any] | None = None,
    ) -> "TrainingContext":
        """This process on an accelerator or, given a Trainer's arguments, that Trainer's processes."""
        if trainer is None:
            return cls(resolve_device(accelerator), verbose, workdir)
        from odrl_torch.training.trainer import trainer_options  # Lightning takes seconds to load

        return cls(
            verbose=verbose, workdir=workdir, trainer=trainer_options(trainer, accelerator), launches=True
        )

    def run(self, compute: Callable[["TrainingContext"], T]) -> T:
        """Call ``compute`` in each process, with that process's own context."""
        return _launch(compute, self) if self.launches else compute(self)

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


def _launch(compute: Callable[[TrainingContext], T], asked: TrainingContext) -> T:
    """Call ``compute`` in each process that a Trainer with the ``asked`` arguments would have.

    The user's own strategy starts them, so its time-out, backend and cluster hold for the whole fit.
    """
    from lightning.pytorch.strategies import ParallelStrategy

    from odrl_torch.training.trainer import contained, explaining_lost_processes, make_trainer

    placement = {key: asked.trainer[key] for key in _PLACEMENT if key in asked.trainer}
    with contained():
        probe = make_trainer(**placement, barebones=True)
    strategy, launcher = probe.strategy, probe.strategy.launcher
    context = replace(asked, device=strategy.root_device, launches=False)
    if not isinstance(strategy, ParallelStrategy) or launcher is None or strategy.world_size == 1:
        return compute(context)
    if launcher.is_interactive_compatible:
        return _in_forks(
            compute, context, probe.device_ids if context.device.type == "cuda" else probe.num_devices
        )
    if not hasattr(launcher, "cluster_environment"):  # spawned workers last for one Trainer's run only
        return compute(context)
    with contained():
        launcher.launch(strategy.setup_environment, trainer=probe)
    with explaining_lost_processes():
        return compute(_as_member(context, strategy))


def _as_member(context: TrainingContext, strategy: Any) -> TrainingContext:
    rank, size = strategy.global_rank, strategy.world_size
    return replace(
        context, device=strategy.root_device, verbose=context.verbose and not rank, rank=rank, size=size
    )


def _in_forks(
    compute: Callable[[TrainingContext], T], context: TrainingContext, devices: list[int] | int
) -> T:
    """For a notebook, whose own process must not start CUDA: it could not fork for the second stage."""
    from lightning.fabric import Fabric

    from odrl_torch.training.trainer import contained

    with tempfile.TemporaryDirectory() as folder:
        # Fabric's way back is a pipe that nothing reads until the workers end, and a large result fills it.
        handover = Path(folder) / "result"

        def work(fabric: Fabric) -> None:
            result, failure = None, None
            with warnings.catch_warnings(record=True) as caught:
                try:
                    result = compute(_as_member(context, fabric.strategy))
                except Exception as error:
                    failure = portable(error)
            if fabric.is_global_zero:
                handover.write_bytes(pickle.dumps((result, failure, [each.message for each in caught])))

        with contained():
            Fabric(accelerator=context.device.type, devices=devices, strategy="ddp_fork").launch(work)
        result, failure, messages = pickle.loads(handover.read_bytes())
    for message in messages:
        if isinstance(message, ODRLWarning):
            issue(message)
        else:
            warnings.warn(message, stacklevel=2)
    if failure is not None:
        raise failure
    return result
