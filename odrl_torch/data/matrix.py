"""A table's cells as one matrix of numbers and level indexes."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch import memory
from odrl_torch.data import cells as cell
from odrl_torch.data.columns import Column, conform, infer
from odrl_torch.data.frames import find_columns
from odrl_torch.errors import InputError
from odrl_torch.memory import check_memory, row_blocks

_LARGE_CELLS = 2**22
_FEW_ROWS = 16  # up to here, reading cell by cell is quicker than setting up pandas' columns


def encode(
    table: np.ndarray | pd.DataFrame, names: list[str], fitted: Sequence[Column] | None
) -> tuple[np.ndarray, list[tuple[str, ...] | None]]:
    """The matrix and each column's levels, which are found anew unless they were ``fitted``."""
    levels: list[tuple[str, ...] | None] = [None] * len(names)
    if fitted is not None:
        levels = [column.levels for column in fitted]
    dtypes = {table.dtype} if isinstance(table, np.ndarray) else set(table.dtypes)
    all_numbers = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)
    all_numbers &= all(found is None for found in levels)
    dtype = np.float32 if dtypes == {np.dtype(np.float32)} else np.float64
    if all_numbers and isinstance(table, np.ndarray) and table.dtype == dtype and min(table.strides) >= 0:
        return np.asarray(table), levels
    if all_numbers and memory.is_mapped(table):
        values = memory.empty(table.shape, np.result_type(table.dtype, np.float32).newbyteorder("="))
        values[...] = table
        return values, levels
    check_memory("The covariates", 8 * table.size, "Use fewer rows or columns.")
    if all_numbers and len(dtypes) == 1:
        # A frame holds its numbers by column. Rows are quicker to read, but not worth a copy of a large one.
        view = np.asarray(table, dtype)
        shared = view.size >= _LARGE_CELLS and min(view.strides) >= 0
        return (view if shared else np.array(view, order="C")), levels
    values = np.empty(table.shape)
    frame = pd.DataFrame(table, copy=False)
    for j, (_, cells) in enumerate(frame.items()):
        if fitted is None:
            values[:, j], levels[j] = infer(names[j], cells)
        else:
            values[:, j] = conform(fitted[j], cells)
    return values, levels


def find_missing(values: np.ndarray, names: list[str], table: Any) -> list[bool]:
    """Which columns have missing values. Infinite ones are refused."""
    gaps = np.zeros(len(names), bool)
    for rows in row_blocks(*values.shape):
        if np.isfinite(block := values[rows]).all():
            continue
        if (infinite := np.isinf(block).any(axis=0)).any():
            j = int(infinite.argmax())
            raise InputError(
                f"Column {names[j]!r} is infinite in {cell.located(np.isinf(values[:, j]), table)}. "
                "Replace inf with a number, or mark it as missing.",
                remedies=("missing",),
            )
        gaps |= np.isnan(block).any(axis=0)
    return gaps.tolist()


def encode_few(
    table: Any, fitted: Sequence[Column], needed: Sequence[int] | None = None
) -> np.ndarray | None:
    """The matrix of a frame of a few rows, as when one subject is scored, if all its cells are plain."""
    if not (isinstance(table, pd.DataFrame) and 0 < len(table) <= _FEW_ROWS):
        return None
    columns = fitted if needed is None else [fitted[j] for j in needed]
    places = _places(tuple([column.name for column in columns]), tuple(table.columns.tolist()))
    cells = table.to_numpy()
    if cells.dtype.kind not in "Ofi":
        return None
    codes = [
        [column.plain_code(row[i]) for column, i in zip(columns, places, strict=True)]
        for row in cells.tolist()
    ]
    if any(None in row for row in codes):
        return None
    values = np.zeros((len(codes), len(fitted)), np.float32 if cells.dtype == np.float32 else float)
    values[:, slice(None) if needed is None else list(needed)] = codes
    return values


@lru_cache(maxsize=16)
def _places(wanted: tuple[str, ...], present: tuple[Any, ...]) -> list[int]:
    return find_columns(wanted, present, "X")
