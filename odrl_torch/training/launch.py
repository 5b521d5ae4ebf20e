"""Start the processes of a fit before its first stage, so that they share that too."""

import pickle
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from lightning.fabric import Fabric
from lightning.pytorch.strategies import ParallelStrategy

from odrl_torch.training.trainer import contained, explaining_lost_processes, make_trainer
from odrl_torch.training.workplace import Workplace, portable

T = TypeVar("T")

_PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy", "plugins")


def launch(
    compute: Callable[[Workplace], T],
    options: Mapping[str, Any],
    *,
    verbose: bool = False,
    workdir: Path | None = None,
) -> T:
    """Call ``compute`` in each process that a Trainer with these options would have.

    The user's own strategy starts them, so its time-out, backend and cluster hold for the whole fit.
    """
    with contained():
        probe = make_trainer(**{key: options[key] for key in _PLACEMENT if key in options}, barebones=True)
    strategy, launcher = probe.strategy, probe.strategy.launcher
    place = Workplace(strategy.root_device, verbose, workdir, options)
    if not isinstance(strategy, ParallelStrategy) or launcher is None or strategy.world_size == 1:
        return compute(place)
    if launcher.is_interactive_compatible:
        return _in_forks(
            compute, place, probe.device_ids if place.device.type == "cuda" else probe.num_devices
        )
    if not hasattr(launcher, "cluster_environment"):  # spawned workers last for one Trainer's run only
        return compute(place)
    with contained():
        launcher.launch(strategy.setup_environment, trainer=probe)
    with explaining_lost_processes():
        return compute(_as_member(place, strategy))


def _as_member(place: Workplace, strategy: Any) -> Workplace:
    rank, size = strategy.global_rank, strategy.world_size
    return replace(
        place, device=strategy.root_device, verbose=place.verbose and not rank, rank=rank, size=size
    )


def _in_forks(compute: Callable[[Workplace], T], place: Workplace, devices: list[int] | int) -> T:
    """For a notebook, whose own process must not start CUDA: it could not fork for the second stage."""
    with tempfile.TemporaryDirectory() as folder:
        # Fabric's way back is a pipe that nothing reads until the workers end, and a large result fills it.
        handover = Path(folder) / "result"

        def work(fabric: Fabric) -> None:
            result, failure = None, None
            with warnings.catch_warnings(record=True) as caught:
                try:
                    result = compute(_as_member(place, fabric.strategy))
                except Exception as error:
                    failure = portable(error)
            if fabric.is_global_zero:
                handover.write_bytes(pickle.dumps((result, failure, [each.message for each in caught])))

        with contained():
            Fabric(accelerator=place.device.type, devices=devices, strategy="ddp_fork").launch(work)
        result, failure, messages = pickle.loads(handover.read_bytes())
    for message in messages:
        warnings.warn(message, stacklevel=2)
    if failure is not None:
        raise failure
    return result
