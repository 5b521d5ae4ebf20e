"""The largest inputs accepted. They lie above real use, and turn a crash into a message."""

import os
from contextlib import suppress
from pathlib import Path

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
