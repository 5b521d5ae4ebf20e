"""Batches cut from tensors that stay on the device, in an order that survives resuming and sharding."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from odrl_torch.nn.schedule import batch_size_for

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

VALIDATION_BATCH = 4096


class Batch(NamedTuple):
    """Rows for the second stage. A plain ``(x, z)`` pair from your own loader also serves.

    Attributes:
        x: Encoded covariates in their original units, of shape (rows, features).
        z: The double residual.
        weight: Sample weights with mean 1; 0 on the rows that pad a shard.
        overlap: (A - e)^2.
        fold: Each row's fold, for members that hold one out.
    """

    x: Tensor
    z: Tensor
    weight: Tensor | None = None
    overlap: Tensor | None = None
    fold: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """All the rows. ``columns`` holds z, weight, overlap and fold, so that one gather cuts them all."""

    x: Tensor
    columns: Tensor

    @classmethod
    def pack(
        cls,
        x: Tensor,
        z: np.ndarray,
        weight: np.ndarray | None,
        overlap: np.ndarray | None,
        fold: np.ndarray,
    ) -> "Rows":
        columns = np.ones((len(x), 4), np.float32)
        for position, values in enumerate((z, weight, overlap, fold)):
            if values is not None:
                columns[:, position] = values
        return cls(x, torch.from_numpy(columns))

    def to(self, device: torch.device) -> "Rows":
        return replace(self, x=self.x.to(device), columns=self.columns.to(device))

    def scales(self) -> Tensor:
        """The weighted means of |z| and of the overlap, or 1 in place of 0."""
        z, weight, overlap, _ = self.columns.unbind(1)
        means = torch.stack([(weight * z.abs()).mean(), (weight * overlap).mean()]) / weight.mean()
        return torch.where(means > 0, means, 1.0)


class Batches:
    """A loader of equal batches, of which each process takes its own share.

    Batch t depends only on the seed and t. So a resumed run sees what an unbroken one would, and several
    processes together see what one would.

    Args:
        rows: The tensors to cut from.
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
        self._length = -(-len(index) // (batch_size or batch_size_for(len(index))))
        self._rank, self._world = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        self.served = 0
        self._order: tuple[int, Tensor] | None = None

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Batch]:
        if self._seed is None:
            self.served = 0
        return (self._next() for _ in range(self._length))

    def _next(self) -> Batch:
        epoch, position = divmod(self.served, self._length)
        self.served += 1
        start, stop = (len(self._index) * k // self._length for k in (position, position + 1))
        whole = self._shuffled(epoch)[start:stop]
        own = whole[self._rank :: self._world]
        padded = len(own) < -(-len(whole) // self._world)
        own = torch.cat([own, whole[:1]]) if padded else own
        z, weight, overlap, fold = self.rows.columns.index_select(0, own).unbind(1)
        if padded:
            weight[-1:].zero_()
        return Batch(self.rows.x.index_select(0, own), z, weight, overlap, fold)

    def _shuffled(self, epoch: int) -> Tensor:
        if self._order is None or self._order[0] != epoch:
            index = self._index
            if self._seed is not None:
                index = np.random.default_rng([self._seed, 4, epoch]).permutation(index)
            self._order = epoch, torch.from_numpy(index).to(self.rows.x.device, non_blocking=True)
        return self._order[1]
