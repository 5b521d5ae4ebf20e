"""What every file format provides, and the layout rules that text files and spreadsheets share."""

import importlib
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.cells import as_text
from odrl_torch.errors import InputError, warn

HEAD_ROWS = 100  # the header must lie within this many rows of the top
Row = tuple[int, list[Any]]  # a row's number in the file, and its cells

_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?")


class Source(ABC):
    """A file's column names and its raw cells. Frames are indexed by the rows' numbers in the file."""

    path: Path
    names: list[str]  # "" for a column without a name
    delimiter: str | None = None
    empty_rows = 0  # how many were passed over between rows of data

    @abstractmethod
    def frames(self, positions: list[int], n_rows: int) -> Iterator[pd.DataFrame]:
        """The columns at ``positions``, at most ``n_rows`` at a time."""

    def n_rows(self) -> int | None:
        """The number of rows, where the file states it."""
        return None


class Grid(Source):
    """A source of plain rows, with titles above the header and empty rows anywhere."""

    header_row: int

    @abstractmethod
    def _rows(self) -> Iterator[Row]:
        """Every row of the file."""

    @abstractmethod
    def _fit_to_header(self, number: int, cells: list[Any]) -> list[Any]:
        """A row whose length is not the header's, made so."""

    def frames(self, positions: list[int], n_rows: int) -> Iterator[pd.DataFrame]:
        rows, last = self._data_rows(), []
        while block := list(islice(rows, n_rows)):
            numbers, cells = zip(*block, strict=True)
            yield pd.DataFrame(np.array(cells, object)[:, positions], index=list(numbers), dtype=object)
            last = block
        self._warn_of_footer(last)

    def _data_rows(self) -> Iterator[Row]:
        self.empty_rows = pending = 0
        width = len(self.names)
        for number, cells in self._rows():
            if number <= self.header_row:
                continue
            # In a table of one column, a quoted empty cell is a gap and not an empty row.
            if not any(map(is_filled, cells)) and not (width == 1 and cells == [""]):
                pending += 1
                continue
            self.empty_rows, pending = self.empty_rows + pending, 0
            yield number, cells if len(cells) == width else self._fit_to_header(number, cells)

    def _warn_of_footer(self, block: list[Row]) -> None:
        if len(block) < 3:
            return
        number, cells = block[-1]
        # A footnote is a few words alone in their row.
        alone = len(cells) > 2 and len({cell for cell in cells if is_filled(cell)}) == 1
        for j, cell in enumerate(cells):
            text = as_text(cell).casefold()
            remark = _TOTAL.fullmatch(text) or (alone and " " in text)
            if remark and all(row[j] != cell for _, row in block[:-1]):
                message = (
                    f"Row {number} of {self.path} says {cell!r}. If it is not a subject's row, delete it."
                )
                warn(message)
                return


def is_filled(cell: Any) -> bool:
    """Whether a raw cell holds anything but blanks."""
    return bool(cell.strip(" \t\r\n\0\x1a\xa0")) if isinstance(cell, str) else cell is not None


def header_names(cells: Iterable[Any]) -> list[str]:
    """A header row's cells as names."""
    return [as_text(cell) if is_filled(cell) else "" for cell in cells]


def find_header(rows: Sequence[Row], expected: Iterable[str]) -> tuple[int, int]:
    """The index of the header among ``rows``, and how many of the ``expected`` names it holds.

    The header is the first row with the most expected names. Without any, it is the first row that is not
    much emptier than the fullest.
    """
    wanted = {as_text(name).casefold() for name in expected}
    names = [[name.casefold() for name in header_names(cells) if name] for _, cells in rows]
    fullest = max(map(len, names))
    ranks = [(len(wanted.intersection(row)), len(row) > 0.6 * fullest) for row in names]
    index = ranks.index(max(ranks))
    return index, ranks[index][0]


def import_extra(module: str, extra: str, path: Path) -> ModuleType:
    """An optional dependency, or a message that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"Reading {path} needs {module}: pip install 'odrl-torch[{extra}]'.") from error
