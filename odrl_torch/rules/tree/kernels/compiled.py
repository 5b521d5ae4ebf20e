"""How the search's kernels are compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and keep the machine code on disk where that is possible."""
    # numba's cache goes by this name, and would not otherwise notice a change in another file's callee.
    function.__qualname__ += f"_{_SOURCES:x}"
    try:
        return numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # neither the package's folder nor the user's cache folder can be written
        return numba.njit(function, nogil=True)
