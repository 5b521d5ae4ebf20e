"""Where a module's inputs come from: arrays that are at hand, or a Dataset that is read as it is needed."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

_HASHED_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class ArraySource:
    """A tensor or an array, which may be memory-mapped, or a dict of them. Rows come first in each."""

    arrays: Any

    def __len__(self) -> int:
        return len(next(leaves(self.arrays))[1])

    def load(self, batches: list[np.ndarray], seed: int = 0) -> Iterator[Any]:
        """The given rows, a batch at a time."""
        return (_cut(self.arrays, rows) for rows in batches)

    @cached_property
    def hashes(self) -> np.ndarray | None:
        """One hash a row."""
        return np.array([_hash(_cut(self.arrays, row)) for row in range(len(self))], np.uint64)


@dataclass(frozen=True, eq=False)
class DatasetSource:
    """A map-style Dataset whose items are inputs alone, with no outcome."""

    dataset: Any
    collate_fn: Callable[[list[Any]], Any] | None = None
    num_workers: int = 0
    worker_init_fn: Callable[[int], None] | None = None

    def __len__(self) -> int:
        return len(self.dataset)

    def load(self, batches: list[np.ndarray], seed: int = 0) -> Iterator[Any]:
        """The given rows, a batch at a time. ``seed`` seeds the workers."""
        for batch in self._loader(batches, self.collate_fn or default_collate, seed):
            # A TensorDataset wraps even a single tensor.
            yield batch[0] if self.collate_fn is None and self._wraps_its_items else batch

    @cached_property
    def hashes(self) -> np.ndarray | None:
        """One hash a row, or None where items are random, as under augmentation, or of an unknown type."""
        parts = np.array_split(np.arange(len(self)), 1 + len(self) // _HASHED_AT_ONCE)
        with torch.random.fork_rng([]):
            once, again = (_hash_all([self.dataset[row] for row in parts[0][:8].tolist()]) for _ in range(2))
        if None in once or once != again:
            return None
        hashes = [value for part in self._loader(parts, _hash_all, 0) for value in part]
        return None if None in hashes else np.array(hashes, np.uint64)

    @cached_property
    def _wraps_its_items(self) -> bool:
        item = self.dataset[0]
        return isinstance(item, tuple) and len(item) == 1

    def _loader(self, batches: list[np.ndarray], collate: Callable, seed: int) -> DataLoader:
        return DataLoader(
            self.dataset,
            batch_sampler=(rows.tolist() for rows in batches),
            collate_fn=collate,
            num_workers=self.num_workers if len(batches) > 1 else 0,
            worker_init_fn=self.worker_init_fn,
            generator=torch.Generator().manual_seed(seed),  # or it would draw from the global one
        )


def leaves(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Each value within nested dicts and tuples, under a name such as ``image`` or ``text.ids``."""
    if isinstance(value, Mapping):
        parts: Iterable[tuple[Any, Any]] = sorted(value.items(), key=lambda part: str(part[0]))
    elif isinstance(value, tuple | list) and not all(isinstance(part, int | float | str) for part in value):
        parts = enumerate(value)
    else:
        yield name, value
        return
    for key, part in parts:
        yield from leaves(part, f"{name}.{key}" if name else str(key))


def _cut(arrays: Any, rows: Any) -> Any:
    if isinstance(arrays, Mapping):
        return {key: _cut(value, rows) for key, value in arrays.items()}
    return arrays[rows].detach() if isinstance(arrays, Tensor) else torch.from_numpy(np.array(arrays[rows]))


def _hash_all(items: list[Any]) -> list[int | None]:
    return [_hash(item) for item in items]


def _hash(item: Any) -> int | None:
    """Floats count in single precision, so that one row has one hash however it is stored."""
    digest = hashlib.blake2b(digest_size=8)
    for _, value in leaves(item):
        if isinstance(value, Tensor):
            value = (value.float() if value.is_floating_point() else value).numpy(force=True)
        array = np.asarray(value)
        if array.dtype.kind == "O":
            return None
        digest.update((array.astype(np.float32) if array.dtype.kind == "f" else array).tobytes())
    return int.from_bytes(digest.digest())
