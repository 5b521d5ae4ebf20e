"""Arrays on disk, for tables and per-row results that are too large to keep in memory."""

import errno
import math
import mmap
import os
import tempfile
from contextlib import nullcontext, suppress
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

LARGE_BYTES = 2**24

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def empty(shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """An uninitialised array: an ordinary one if it is small, and otherwise one on disk."""
    size = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize
    return np.empty(shape, dtype) if size < LARGE_BYTES else on_disk(shape, dtype)


def nameless_file() -> IO[bytes]:
    """A file that leaves nothing behind, even if the process is killed."""
    return tempfile.TemporaryFile(dir=_folder())


def on_disk(shape: int | tuple[int, ...], dtype: DTypeLike, file: IO[bytes] | None = None) -> np.ndarray:
    """An array in a nameless file: a new one, or the caller's, which stays open."""
    size, folder = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize, _folder()
    try:
        with nameless_file() if file is None else nullcontext(file) as opened:
            _reserve(opened, max(size, 1))
            return np.ndarray(shape, dtype, mmap.mmap(opened.fileno(), max(size, 1)))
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


def spill_fields(record: Any) -> None:
    """``spill`` each array of a dataclass, from its ``__post_init__``."""
    for name, value in vars(record).items():
        if isinstance(value, np.ndarray):
            object.__setattr__(record, name, spill(value))


def is_mapped(array: Any) -> bool:
    """Whether the array is a view of a file."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.obj if isinstance(array, memoryview) else array.base
    return isinstance(array, mmap.mmap)


def _folder() -> str:
    """TMPDIR if it is set. Otherwise /var/tmp, since many systems keep /tmp in memory."""
    chosen = any(map(os.environ.get, ("TMPDIR", "TEMP", "TMP")))
    return "/var/tmp" if not chosen and os.access("/var/tmp", os.W_OK) else tempfile.gettempdir()


def _reserve(file: Any, size: int) -> None:
    """Claim the space at once: a write to a mapping that finds the disk full kills the process."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
        return
    for start in range(0, size, 2**20):
        file.write(bytes(min(2**20, size - start)))
    file.flush()
