"""Batches in an order that survives resuming and sharding, cut from tensors or read from a Dataset."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from odrl_torch import memory
from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.nn.calling import to_device
from odrl_torch.nn.schedule import batch_size_for
from odrl_torch.training.devices import fits_on
from odrl_torch.training.nets import suited_batch_size

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

VALIDATION_BATCH = 4096
_BATCHES_AT_ONCE = 512  # whose row numbers go to the device, or to a Dataset's workers, together


class Batch(NamedTuple):
    """Rows for the second stage. A plain ``(x, z)`` pair from your own loader also serves.

    Attributes:
        x: Encoded covariates in their original units, of shape (rows, features), or a module's own inputs.
        z: The double residual.
        weight: Sample weights with mean 1; 0 on the rows that pad a shard.
        overlap: (A - e)^2.
        fold: Each row's fold, for members that hold one out.
    """

    x: Any
    z: Tensor
    weight: Tensor | None = None
    overlap: Tensor | None = None
    fold: Tensor | None = None


def as_batch(batch: Any) -> Batch:
    """Accept a user's (x, z), with columns of shape (n,) or (n, 1)."""
    if isinstance(batch, Batch) and batch.z.ndim == 1:
        return batch
    x, *columns = batch if isinstance(batch, list | tuple) else [batch]
    sizes = {column.numel() for column in columns if column is not None}
    if not 1 <= len(columns) <= 4 or len(sizes | ({len(x)} if isinstance(x, Tensor) else set())) > 1:
        raise InputError(
            "A batch must be (x, z) or (x, z, weight, overlap, fold), with one value a row after x."
        )
    return Batch(x, *(None if column is None else column.reshape(-1) for column in columns))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Rows:
    """All the rows.

    Attributes:
        x: A table, which the model standardises, or inputs that reach it untouched.
        columns: z, weight, overlap and fold, so that one gather cuts them all.
    """

    x: Any
    columns: Tensor

    @classmethod
    def pack(
        cls,
        x: Tensor | ModuleInputs,
        z: np.ndarray,
        weight: np.ndarray | None,
        overlap: np.ndarray | None,
        fold: np.ndarray,
    ) -> "Rows":
        columns = np.ones((len(x), 4), np.float32)
        for position, values in enumerate((z, weight, overlap, fold)):
            if values is not None:
                columns[:, position] = values
        return cls(x, torch.from_numpy(memory.spill(columns)))

    @property
    def is_table(self) -> bool:
        return isinstance(self.x, Tensor)

    def to(self, device: torch.device) -> "Rows":
        """The rows on the device, if they are a table that fits. Otherwise Lightning sends each batch."""
        if not self.is_table:
            return self
        if device.type == "mps" and self.x.dtype == torch.float64:
            warn(
                "MPS has no float64, so the rule reads a rounded copy of a covariate whose spread is tiny "
                "beside its size. Subtract a constant from that covariate, or pass accelerator='cpu'.",
                DataWarning,
            )
        elif not fits_on(device, self.x):
            return self
        return replace(self, x=to_device(self.x, device), columns=to_device(self.columns, device))

    def scales(self) -> Tensor:
        """The weighted means of |z| and of the overlap, or 1 in place of 0."""
        z, weight, overlap, _ = self.columns.unbind(1)
        means = torch.stack([(weight * z.abs()).mean(), (weight * overlap).mean()]) / weight.mean()
        return torch.where(means > 0, means, 1.0)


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
        batch_size = batch_size or (batch_size_for if rows.is_table else suited_batch_size)(len(index))
        self._length = math.ceil(len(index) / batch_size)
        self._rank, self._world = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        self.served = 0

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Batch]:
        if self._seed is None:
            self.served = 0
        return self._one_pass()

    def _one_pass(self) -> Iterator[Batch]:
        """A pass that resumes within an epoch runs on into the next."""
        epoch, position = divmod(self.served, self._length)
        yield from self._part_of(epoch, range(position, self._length))
        if position:
            yield from self._part_of(epoch + 1, range(position))

    def _part_of(self, epoch: int, positions: range) -> Iterator[Batch]:
        order = self._index
        if self._seed is not None:
            order = memory.spill(np.random.default_rng([self._seed, 4, epoch]).permutation(order))
        for first in range(0, len(positions), _BATCHES_AT_ONCE):
            yield from self._serve(order, positions[first : first + _BATCHES_AT_ONCE])

    def _serve(self, order: np.ndarray, positions: range) -> Iterator[Batch]:
        shards, padded = zip(*(self._shard(order, position) for position in positions), strict=True)
        indexes = to_device(torch.from_numpy(np.concatenate(shards)), self.rows.columns.device)
        indexes = indexes.split([len(shard) for shard in shards])
        if self.rows.is_table:
            inputs = (self.rows.x.index_select(0, index) for index in indexes)
        else:
            seed = np.random.default_rng([self._seed or 0, 6, self.served, self._rank]).integers(2**62)
            inputs = self.rows.x.load(shards, int(seed))
        for x, index, has_padding in zip(inputs, indexes, padded, strict=True):
            z, weight, overlap, fold = self.rows.columns.index_select(0, index).unbind(1)
            if has_padding:
                weight[-1:].zero_()
            self.served += 1
            yield Batch(x, z, weight, overlap, fold)

    def _shard(self, order: np.ndarray, position: int) -> tuple[np.ndarray, bool]:
        """This process's rows of a batch, and whether the last only pads them to the others' number."""
        start, stop = (len(order) * k // self._length for k in (position, position + 1))
        whole = order[start:stop]
        own = whole[self._rank :: self._world]
        padded = len(own) < math.ceil(len(whole) / self._world)
        return (np.append(own, whole[0]) if padded else own), padded


def reading_batch_size(rows: Rows, batch_size: int | None) -> int:
    """Rows to score at once. A batch of inputs that could be trained on is known to fit in memory."""
    return VALIDATION_BATCH if rows.is_table else batch_size or suited_batch_size(len(rows.x))
