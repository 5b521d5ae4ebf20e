"""Text files whose cells are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from odrl_torch.errors import InputError
from odrl_torch.tables.decoding import read_lines
from odrl_torch.tables.source import HEAD_ROWS, Grid, Row, find_header, header_names, is_filled

_DELIMITERS = (
    "\t",
    ";",
    ",",
    "|",
    " ",
)  # in a tie the first wins, since commas and spaces also occur in cells
_SPELT_OUT = {"tab": "\t", "\\t": "\t", "space": " "}


class Delimited(Grid):
    """A text file. The delimiter is the one that best reveals the ``expected`` column names."""

    delimiter: str

    def __init__(
        self, path: Path, expected: Sequence[str], encoding: str | None, delimiter: str | None
    ) -> None:
        self.path, self._encoding = path, encoding
        if delimiter is not None:
            delimiter = _SPELT_OUT.get(delimiter, delimiter)
            if len(delimiter) != 1 or delimiter in '"\r\n':
                raise InputError(f"delimiter must be one character, 'tab' or 'space', but got {delimiter!r}.")
        with closing(read_lines(path, encoding)) as lines:
            head = list(islice(lines, HEAD_ROWS))
        if not any(is_filled(line.strip(",;|\r\n")) for line in head):
            raise InputError(f"{path} is empty.")
        trials = {d: self._try(head, d) for d in ([delimiter] if delimiter else _DELIMITERS)}
        self.delimiter = max(trials, key=lambda d: _merit(trials[d], expected))
        rows = trials[self.delimiter] or list(islice(self._rows(), HEAD_ROWS))
        index, _ = find_header(rows, expected)
        self.header_row, self.names = rows[index][0], header_names(rows[index][1])
        body = [cells for _, cells in rows[index + 1 :]]
        # R's write.table gives its row names no cell in the header.
        longer = body and all(len(cells) == len(self.names) + 1 for cells in body)
        if longer and any(is_filled(cells[-1]) for cells in body):
            if len({cells[0] for cells in body}) < len(body) or not head[self.header_row].startswith('"'):
                self._fit_to_header(*next(row for row in rows[index + 1 :] if is_filled(row[1][-1])))
            self.names.insert(0, "")

    def _rows(self) -> Iterator[Row]:
        with closing(read_lines(self.path, self._encoding)) as lines:
            yield from self._split(lines, self.delimiter)

    def _try(self, head: list[str], delimiter: str) -> list[Row]:
        """The filled rows that this delimiter gives, as far as it can be used."""
        rows: list[Row] = []
        with suppress(InputError):
            rows.extend(row for row in self._split(head, delimiter) if any(map(is_filled, row[1])))
        return rows

    def _split(self, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
        if delimiter == " ":
            lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        else:
            padding = re.compile(rf'" +(?={re.escape(delimiter)}|\r|$)')
            lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
        # Strict, or a quote that is never closed would swallow the rows below it.
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        number = 1
        try:
            for cells in reader:
                yield number, cells
                number = reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"Row {number} of {self.path} cannot be read ({error}). "
                "Look there for a stray quotation mark, and check that the file is complete."
            ) from error

    def _fit_to_header(self, number: int, cells: list[Any]) -> list[Any]:
        width = len(self.names)
        if any(map(is_filled, cells[width:])) or any(self.names[len(cells) :]):
            row_names = " If rows begin with row names, give those a header." * (len(cells) == width + 1)
            raise InputError(
                f"Row {number} of {self.path} has {len(cells)} cell{'s' * (len(cells) > 1)}, starting with "
                f"{cells[0][:40]!r}, but the header (row {self.header_row}) has {width}. "
                f"Delete any notes below the table, quote cells that hold {self.delimiter!r}, or name "
                f"another delimiter with --delimiter.{row_names}"
            )
        return (cells + [""] * width)[:width]


def _merit(rows: list[Row], expected: Sequence[str]) -> tuple[int, float]:
    """How many expected names a split reveals, then how many rows share one width above 1."""
    if not rows:
        return -1, 0
    width, count = Counter(len(cells) for _, cells in rows).most_common(1)[0]
    hits = find_header(rows, expected)[1]
    if hits == len(expected) == 1 and len(rows[0][1]) == 1:
        return hits, count * (width == 1)  # a single column, whose cells may hold spaces
    return hits, count * (width > 1)
