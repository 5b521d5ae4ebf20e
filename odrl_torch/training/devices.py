"""Which device a fit runs on, and how a table gets there."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError

_THREADED_CELLS = 2_000_000
_RESIDENT_SHARE = 0.5  # of a GPU's free memory; the rest is for the nets and their activations


def feature_tensor(design: Design, covariates: Covariates) -> Tensor:
    """The design matrix in original units: float32, unless that would blur a column such as 1e9 + noise.

    It may share the caller's memory, so never write to it.
    """
    size = np.maximum(np.abs(design.center), design.scale)
    blurred = covariates.values.dtype == np.float64 and (size > 1e4 * design.scale).any()
    matrix = design.transform(covariates, np.float64 if blurred else np.float32)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(matrix.copy() if min(matrix.strides) < 0 else matrix)


def resolve_device(accelerator: str) -> torch.device:
    """The device for one of Lightning's accelerators. MPS lacks float64, so "auto" passes over it."""
    if ":" in accelerator:  # a device that Lightning has already chosen
        return torch.device(accelerator)
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    wanted = {"auto": ["cuda", "cpu"], "gpu": ["cuda", "mps"]}.get(accelerator, [accelerator])
    for name in wanted:
        if present.get(name):
            return torch.device(name)
    usable = ", ".join(repr(name) for name in ("auto", *present) if present.get(name, True))
    raise InputError(f"accelerator={accelerator!r} is not available on this machine. Choose from {usable}.")


def fits_on(device: torch.device, x: Tensor) -> bool:
    """Whether a table may stay on the device. If not, it stays where it is and is sent a batch at a time."""
    if device.type == "cuda" and not x.is_cuda:
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return x.nbytes <= _RESIDENT_SHARE * (torch.cuda.mem_get_info(device)[0] + cached)
    if device.type == "mps" and not x.is_mps:
        return x.nbytes <= _RESIDENT_SHARE * torch.mps.recommended_max_memory()
    return True


def on_host() -> AbstractContextManager:
    """Make new tensors on the CPU, whatever ``torch.set_default_device`` says. A fit moves them itself."""
    return nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


@contextmanager
def threads_for(covariates: Covariates) -> Iterator[None]:
    """The setting for the library's own nets: ``on_host``, and one thread on a small table.

    Its steps are too short to gain from threads, and if any core is busy they wait on each other at every
    operation, which can make a fit tens of times slower.
    """
    threads = torch.get_num_threads()
    with on_host(), ExitStack() as restore:
        if threads > 1 and len(covariates) * max(covariates.values.shape[1], 20) < _THREADED_CELLS:
            restore.enter_context(threadpool_limits(1, "blas"))
            torch.set_num_threads(1)
            restore.callback(torch.set_num_threads, threads)
        yield


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed dropout and augmentation, on the CPU and on ``device``, and then give the generators back."""
    with ExitStack() as restore:
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            restore.callback(torch.cuda.set_rng_state, torch.cuda.get_rng_state(device), device)
            index = torch.cuda.current_device() if device.index is None else device.index
            torch.cuda.default_generators[index].manual_seed(seed)
        elif device.type == "mps":
            restore.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
            torch.mps.manual_seed(seed)
        yield
