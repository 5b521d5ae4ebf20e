"""Work within a machine's memory: limits on size, scratch arrays on disk, and blocks of rows."""

import errno
import math
import mmap
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from odrl_torch.errors import InputError

MAX_COLUMNS = 50_000
MAX_LEVELS = 5_000
MAX_ARMS = 50
MAX_LINE_BYTES = 16 * 2**20

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> float:
    """The bytes of memory in this machine, container or job; infinite where the system does not say."""
    sizes = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    with suppress(ImportError):  # Windows has no such limits
        import resource

        sizes += [limit for limit in resource.getrlimit(resource.RLIMIT_DATA)[:1] if limit > 0]
    return min(sizes)


def check_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse to hold one table that takes over half of the memory, since fitting needs as much again."""
    if needed > 2**20 and needed > (memory := machine_memory()) / 2:
        raise InputError(
            f"{what} would take about {needed / 2**30:.3g} GiB, over the limit of half this machine's "
            f"{memory / 2**30:.3g} GiB of memory. {remedy}"
        )


def check_width(what: str, n_columns: int) -> None:
    """Refuse a table with more than ``MAX_COLUMNS`` columns."""
    if n_columns > MAX_COLUMNS:
        raise InputError(
            f"{what} has {n_columns:,} columns, over the limit of {MAX_COLUMNS:,}. "
            "Check that each row is one subject, or keep fewer columns."
        )


LARGE_BYTES = 2**24

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def empty(shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """An uninitialised array: an ordinary one if it is small, and otherwise one on disk."""
    size = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize
    return np.empty(shape, dtype) if size < LARGE_BYTES else on_disk(shape, dtype)


def on_disk(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array in a nameless file, which leaves nothing behind even if the process is killed."""
    size, folder = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize, _folder()
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            _reserve(file, max(size, 1))
            return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), max(size, 1)))
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(
            error.errno,
            f"A large table needs {size / 2**30:.3g} GiB of scratch space, and {folder} has no room for it. "
            "Free some space, or set the environment variable TMPDIR to a folder on a larger disk.",
        ) from error


def spill(array: np.ndarray) -> np.ndarray:
    """A copy on disk of a large array that is to be kept. Without room there, it is the array itself."""
    costly = array.nbytes >= LARGE_BYTES and 0 not in array.strides and not is_mapped(array)
    if costly and array.dtype != object:
        with suppress(OSError):
            copy = on_disk(array.shape, array.dtype)
            copy[...] = array
            return copy
    return array


def spill_fields(record: object) -> None:
    """``spill`` each array of a dataclass, from its ``__post_init__``."""
    for name, value in vars(record).items():
        if isinstance(value, np.ndarray):
            object.__setattr__(record, name, spill(value))


def is_mapped(array: object) -> bool:
    """Whether the array is a view of a file."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.obj if isinstance(array, memoryview) else array.base
    return isinstance(array, mmap.mmap)


def _folder() -> str:
    """TMPDIR if it is set. Otherwise /var/tmp, since many systems keep /tmp in memory."""
    chosen = any(map(os.environ.get, ("TMPDIR", "TEMP", "TMP")))
    return "/var/tmp" if not chosen and os.access("/var/tmp", os.W_OK) else tempfile.gettempdir()


def _reserve(file: IO[bytes], size: int) -> None:
    """Claim the space at once: a write to a mapping that finds the disk full kills the process."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
        return
    for start in range(0, size, 2**20):
        file.write(bytes(min(2**20, size - start)))
    file.flush()


_BLOCK_CELLS = 2**18  # 2 MB of float64, which stays in the processor's cache


def row_blocks(n_rows: int, width: int) -> list[slice]:
    """Consecutive ranges of rows, each with a bounded number of cells."""
    size = max(_BLOCK_CELLS // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, n_rows, size)]


def by_block(shape: tuple[int, ...], compute: Callable[[slice], np.ndarray]) -> np.ndarray:
    """An array of which ``compute`` gives each range of rows, so that its temporaries stay small."""
    result = np.empty(shape)
    for rows in row_blocks(len(result), result[:1].size):
        result[rows] = compute(rows)
    return spill(result)
