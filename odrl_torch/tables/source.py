"""What every file format provides, and the layout rules that text files and spreadsheets share."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from odrl_torch.data.cells import as_number, as_text, listed, spells_missing
from odrl_torch.errors import DataWarning, InputError, warn

BLANKS = " \t\r\n\0\x1a\xa0"
HEAD_ROWS = 100  # the header must lie within this many rows of the top
Row = tuple[int, list[Any]]  # a row's number in the file, and its cells

_FRAME_CELLS = 2**21
_FEWEST_ROWS = 3  # to tell whether one is unlike the others
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?")


class Source(ABC):
    """A file's column names and its cells. Frames are indexed by the rows' numbers in the file."""

    path: Path
    names: list[str]  # "" for a column without a name
    n_rows: int | None = None  # where the file states it
    delimiter: str | None = None  # of a text file
    empty_rows = 0  # how many were passed over between rows of data
    value_labels: Mapping[int, dict[Hashable, str]] = {}  # by a column's position, the label of each code

    @abstractmethod
    def frames(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        """The columns at ``positions``, some rows at a time. Those in ``text`` are wanted as labels."""

    def labelled(self, positions: list[int]) -> dict[int, int]:
        """Those of the columns that are stored as numbers but stand for labels, with how many labels."""
        return {}

    @property
    def step(self) -> int:
        """How many rows make a frame."""
        return min(2**16, _FRAME_CELLS // max(1, len(self.names)))


def warn_of_units(path: Path, first_rows: Sequence[Row]) -> None:
    """Warn if the row below the header has no numbers, and words or dashes that occur nowhere below it."""
    if len(first_rows) < _FEWEST_ROWS:
        return
    if any(_is_number(str(cell).replace(",", ".")) for cell in first_rows[0][1]):  # under either decimal mark
        return
    columns = zip(*(cells for _, cells in first_rows), strict=False)
    filled = [(top, below) for top, *below in columns if is_filled(top) and not spells_missing(top)]
    units = [top for top, below in filled if sum(map(_is_number, below)) > len(below) / 2]
    if units and not any(top in below for top, below in filled):
        warn(
            f"Row {first_rows[0][0]} of {path} has {listed(units, 3)} where the rows below it have numbers. "
            "If it gives units or continues the header, delete that row.",
            DataWarning,
            saved="The first row of the file looked like a row of units.",
        )


def _is_number(cell: object) -> bool:
    return (number := as_number(cell)) is not None and not math.isnan(number)


def warn_of_footer(path: Path, last_rows: Sequence[Row]) -> None:
    """Warn if a table ends in a total or a footnote."""
    if len(last_rows) < _FEWEST_ROWS:
        return
    number, cells = last_rows[-1]
    # A footnote is a few words alone in their row.
    alone = len(cells) > 2 and len({cell for cell in cells if is_filled(cell)}) == 1
    for j, cell in enumerate(cells):
        text = as_text(cell).casefold()
        remark = _TOTAL.fullmatch(text) or (alone and " " in text)
        if remark and all(row[j] != cell for _, row in last_rows[:-1]):
            message = f"Row {number} of {path} says {cell!r}. If it is a total or a note, delete that row."
            warn(message, DataWarning, saved="The last row of the file looked like a total or a footnote.")
            return


def is_filled(cell: object) -> bool:
    """Whether a raw cell holds anything but blanks."""
    return bool(cell.strip(BLANKS)) if isinstance(cell, str) else cell is not None


def header_names(cells: Iterable[object]) -> list[str]:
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


def numbered(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """The frames, with their rows counted from 1."""
    start = 1
    for frame in frames:
        yield frame.set_axis(range(start, start + len(frame)))
        start += len(frame)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Name the file in a reader's error. Libraries report a damaged file with almost any exception."""
    try:
        yield
    except (InputError, MemoryError, PermissionError, Warning):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300] or type(error).__name__
        message = f"{path} cannot be read as {kind}, and may be truncated or damaged: {reason}"
        raise InputError(message) from error
