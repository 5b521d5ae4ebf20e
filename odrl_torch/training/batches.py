"""Batches: ours, in an order that survives resuming and sharding, and a user's own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from odrl_torch import memory
from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.nn.calling import to_device
from odrl_torch.nn.schedule import DENOISED, RAW, Schedule, batch_size_for, growing
from odrl_torch.training.devices import fits_on
from odrl_torch.training.nets import suited_batch_size

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

VALIDATION_BATCH = 4096
_SAMPLED_ROWS = 4096
_DENOISED_BATCH, _BATCH_GROWTH = 600, 0.15  # for 1,000 real rows, and the power by which that grows
_SHORTEST_DENOISED_EPOCH = 12  # steps: however few the real rows, a boundary takes some hundreds to copy
_BATCHES_AT_ONCE = 512  # whose row numbers go to the device, or to a Dataset's workers, together


class Batch(NamedTuple):
    """Rows for the second stage. A plain ``(x, z)`` pair from your own loader also serves.

    Attributes:
        x: Encoded covariates in their original units, of shape (rows, features), or a module's own inputs.
        z: The gain from treating: the double residual, or its denoised form. With three or more arms it has
            a column for each.
        weight: Sample weights with mean 1; 0 on the rows that pad a shard.
        overlap: (A - e)^2.
        fold: Each row's fold, for members that hold one out. Denoised rows are in none, and have -1.
    """

    x: Any
    z: Tensor
    weight: Tensor | None = None
    overlap: Tensor | None = None
    fold: Tensor | None = None


def as_batch(batch: Any, n_arms: int = 2) -> Batch:
    """Accept a user's (x, z), with columns of shape (n,) or (n, 1), and z of (n, arms) for over two arms."""
    row_shape = () if n_arms == 2 else (n_arms,)
    if isinstance(batch, Batch) and batch.z.shape[1:] == row_shape:
        return batch
    x, *columns = batch if isinstance(batch, list | tuple) else [batch]
    if not 1 <= len(columns) <= 4:
        raise InputError(
            f"A batch must have 2 to 5 parts, but this one has {1 + len(columns)}. Have the loader give "
            "(x, z), followed if you wish by weight, overlap and fold."
        )
    z, *rest = columns
    n = len(x) if isinstance(x, Tensor) else z.numel() // math.prod(row_shape)
    if z.numel() != n * math.prod(row_shape) or any(part is not None and part.numel() != n for part in rest):
        shapes = [tuple(part.shape) for part in columns if part is not None]
        raise InputError(
            f"For {n_arms} arms, a batch of {n} rows must have a z of shape {(n, *row_shape)}, and one value "
            f"a row in each later part. But the parts after x have the shapes {shapes}. Check n_arms."
        )
    return Batch(x, z.reshape(n, *row_shape), *(None if part is None else part.reshape(n) for part in rest))


def sample_of(loader: object, n_arms: int) -> Batch | None:
    """Evenly spaced rows, the same in every process, or None if reading them would use up a stream."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return None
    if loader.batch_sampler is None:  # its sampler may hold indexes of any kind
        return None
    n = len(loader.dataset)  # type: ignore[arg-type]
    rows = np.linspace(0, n - 1, min(n, _SAMPLED_ROWS)).round().astype(int).tolist()
    (batch,) = DataLoader(
        loader.dataset, batch_sampler=[rows], collate_fn=loader.collate_fn, generator=torch.Generator()
    )
    return as_batch(batch, n_arms)


@dataclass(frozen=True, eq=False)
class Rows:
    """All the rows.

    Attributes:
        x: A table, which the model standardises, or inputs that reach it untouched.
        columns: The other parts of a ``Batch``.
        n_real: If the gains are denoised, the number of real rows that these stand for. Otherwise 0.
        meaning: What the inputs and the arms are, as ``CrossFitDataModule.meaning`` says it.
    """

    x: Any
    columns: tuple[Tensor, ...]
    n_real: int = 0
    meaning: dict[str, Any] | None = None

    @classmethod
    def pack(
        cls,
        x: Tensor | ModuleInputs,
        z: np.ndarray,
        weight: np.ndarray | None,
        overlap: np.ndarray | None,
        fold: np.ndarray | None = None,
    ) -> "Rows":
        """The arrays as tensors in float32. Those that are None become ones, and the folds -1."""
        ones = np.ones(len(x), np.float32)
        weight, overlap = (ones if values is None else values for values in (weight, overlap))
        columns = z, weight, overlap, -ones if fold is None else fold
        return cls(x, tuple(torch.from_numpy(memory.spill(column.astype(np.float32))) for column in columns))

    @property
    def is_table(self) -> bool:
        return isinstance(self.x, Tensor)

    def to(self, device: torch.device) -> "Rows":
        """The rows on the device, if they are a table that fits. Otherwise Lightning sends each batch."""
        if not self.is_table:
            return self
        if device.type == "mps" and self.x.dtype == torch.float64:
            warn(
                "A covariate varies very little beside its size, and the rule reads a rounded copy of it, "
                "because MPS has no float64. Subtract a constant from it, or pass accelerator='cpu'.",
                DataWarning,
            )
        elif not fits_on(device, self.x):
            return self
        return replace(self, x=to_device(self.x, device), columns=to_device(self.columns, device))


class Batches:
    """A loader of equal batches, of which each process reads only its own share.

    Batch t depends only on the seed and t. So a resumed run sees what an unbroken one would, and several
    processes together see what one would.

    Args:
        rows: The rows to cut from.
        index: The rows to serve.
        batch_size: Rows in a batch over all processes; None chooses from the number of rows.
        seed: Shuffles each pass. None keeps the order.
        trainer: Tells this process's rank and the number of processes.
    """

    def __init__(
        self,
        rows: Rows,
        index: np.ndarray,
        batch_size: int | None,
        seed: int | None,
        trainer: "Trainer | None",
    ) -> None:
        self.rows, self._index, self._seed = rows, index, seed
        size = batch_size or _default_batch_size(rows, len(index))
        self._per_pass = math.ceil(len(index) / size)
        # An epoch of denoised rows is as long as one of the real rows, and the next goes on where it ends.
        self._length = math.ceil((rows.n_real or len(index)) / size)
        if rows.n_real and batch_size is None:
            self._length = max(self._length, _SHORTEST_DENOISED_EPOCH)
        self._rank, self._world = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        self.served = 0

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Batch]:
        if self._seed is None:
            self.served = 0
        return self._until(self.served + self._length)

    def _until(self, last: int) -> Iterator[Batch]:
        """An epoch that resumes within a pass over the rows runs on into the next."""
        while self.served < last:
            passes, first = divmod(self.served, self._per_pass)
            positions = range(first, min(self._per_pass, first + last - self.served))
            order = self._index
            if self._seed is not None:
                order = memory.spill(np.random.default_rng([self._seed, 4, passes]).permutation(order))
            for start in range(0, len(positions), _BATCHES_AT_ONCE):
                yield from self._serve(order, positions[start : start + _BATCHES_AT_ONCE])

    def _serve(self, order: np.ndarray, positions: range) -> Iterator[Batch]:
        shards, padded = zip(*(self._shard(order, position) for position in positions), strict=True)
        indexes = to_device(torch.from_numpy(np.concatenate(shards)), self.rows.columns[0].device)
        indexes = indexes.split([len(shard) for shard in shards])
        if self.rows.is_table:
            inputs = (self.rows.x.index_select(0, index) for index in indexes)
        else:
            seed = np.random.default_rng([self._seed or 0, 6, self.served, self._rank]).integers(2**62)
            inputs = self.rows.x.load(shards, int(seed))
        for x, index, has_padding in zip(inputs, indexes, padded, strict=True):
            z, weight, overlap, fold = (column.index_select(0, index) for column in self.rows.columns)
            if has_padding:
                weight[-1:].zero_()
            self.served += 1
            yield Batch(x, z, weight, overlap, fold)

    def _shard(self, order: np.ndarray, position: int) -> tuple[np.ndarray, bool]:
        """This process's rows of a batch, and whether the last only pads them to the others' number."""
        start, stop = (len(order) * k // self._per_pass for k in (position, position + 1))
        whole = order[start:stop]
        own = whole[self._rank :: self._world]
        padded = len(own) < math.ceil(len(whole) / self._world)
        return (np.append(own, whole[0]) if padded else own), padded


def schedule_for(loader: object) -> Schedule:
    """How to train on a loader. A user's own is taken to hold raw gains."""
    return DENOISED if isinstance(loader, Batches) and loader.rows.n_real else RAW


def _default_batch_size(rows: Rows, n_rows: int) -> int:
    """Noise in small batches keeps a net from fitting raw gains too closely. Denoised ones need none."""
    if rows.n_real:
        return growing(_DENOISED_BATCH, rows.n_real, _BATCH_GROWTH)
    return batch_size_for(n_rows) if rows.is_table else suited_batch_size(n_rows)


def reading_batch_size(rows: Rows, batch_size: int | None) -> int:
    """Rows to score at once. A batch of inputs that could be trained on is known to fit in memory."""
    return VALIDATION_BATCH if rows.is_table else batch_size or suited_batch_size(len(rows.x))
