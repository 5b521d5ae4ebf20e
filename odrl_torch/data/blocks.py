"""Work on a long table a few rows at a time."""

from collections.abc import Callable

import numpy as np

from odrl_torch.data.scratch import spill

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
