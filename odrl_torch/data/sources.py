"""Where a module's inputs come from: arrays that are at hand, or a Dataset that is read as it is needed."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, SequentialSampler, default_collate

from odrl_torch.data.frames import as_native
from odrl_torch.errors import InputError

_HASHED_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class ArraySource:
    """A tensor or an array, which may be memory-mapped, or a dict of them. Rows come first in each."""

    arrays: Any
    collate_fn, num_workers = None, 0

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
    arrays = None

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


Source = ArraySource | DatasetSource


def open_source(X: Any, collate_fn: Callable | None, num_workers: int, *, is_dataset: bool) -> Source:
    """Check a DataLoader, a Dataset or some arrays."""
    start_worker = None
    if isinstance(X, DataLoader):
        _check_loader(X)
        collate_fn = collate_fn or (None if X.collate_fn is default_collate else X.collate_fn)
        X, num_workers, start_worker = X.dataset, num_workers or X.num_workers, X.worker_init_fn
    elif not is_dataset and collate_fn is None:
        arrays = _checked_arrays("X", X)
        if len({len(array) for _, array in leaves(arrays)}) > 1:
            counts = ", ".join(f"{name} has {len(array):,}" for name, array in leaves(arrays))
            raise InputError(f"The tensors of X must have the same number of rows, but {counts}.")
        return ArraySource(arrays)
    if isinstance(X, IterableDataset) or not hasattr(X, "__len__"):
        raise InputError(
            "Cross-fitting reads rows by number, so X must be a map-style Dataset with a length, but got "
            f"{type(X).__name__}. Give it __getitem__ and __len__."
        )
    return DatasetSource(X, collate_fn, num_workers, start_worker)


def leaves(value: object, name: str = "") -> Iterator[tuple[str, Any]]:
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


def _cut(arrays: Any, rows: np.ndarray | int) -> Any:
    if isinstance(arrays, Mapping):
        return {key: _cut(value, rows) for key, value in arrays.items()}
    return arrays[rows].detach() if isinstance(arrays, Tensor) else torch.from_numpy(np.array(arrays[rows]))


def _hash_all(items: list[Any]) -> list[int | None]:
    return [_hash(item) for item in items]


def _hash(item: object) -> int | None:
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


def _check_loader(loader: DataLoader) -> None:
    if not isinstance(loader.batch_sampler, BatchSampler):
        raise InputError("A DataLoader given as X must have a batch_size. Otherwise pass its dataset.")
    if not isinstance(loader.batch_sampler.sampler, SequentialSampler):
        raise InputError(
            "Rows of X are matched with y by position, but this DataLoader shuffles or samples them. "
            "Leave out shuffle= and sampler=: training shuffles the rows itself."
        )


def _checked_arrays(name: str, values: object) -> Any:
    if isinstance(values, Mapping) and values:
        return {key: _checked_arrays(f"{name}[{key!r}]", value) for key, value in values.items()}
    if isinstance(values, Tensor) and values.ndim:
        return values
    array = values if isinstance(values, np.ndarray) else np.asarray(as_native(name, values))
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise InputError(
            f"{name} goes to the module as it is, so it must be numbers with a row for each subject, but "
            f"got {type(values).__name__} of type {array.dtype} and shape {array.shape}. Encode it first."
        )
    return array
