"""Work on a long table a few rows at a time."""

_BLOCK_CELLS = 2**18  # 2 MB of float64, which stays in the processor's cache


def row_blocks(n_rows: int, width: int) -> list[slice]:
    """Consecutive ranges of rows, each with a bounded number of cells."""
    size = max(_BLOCK_CELLS // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, n_rows, size)]
