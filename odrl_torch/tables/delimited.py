"""Text files whose cells are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import chain, islice
from pathlib import Path

import pandas as pd

from odrl_torch.errors import InputError
from odrl_torch.tables import regular
from odrl_torch.tables.decoding import read_lines
from odrl_torch.tables.source import HEAD_ROWS, Grid, Row, find_header, header_names, is_filled

_DELIMITERS = "\t;,| "  # in a tie the first wins, since commas and spaces also occur in cells
_SPELT_OUT = {"tab": "\t", "\\t": "\t", "space": " "}
_WAVE = 4  # blocks that are parsed at once
_TAIL = 2**16  # characters at the end of a file, in which a footer is compared with the rows above it


class Delimited(Grid):
    """A text file. The delimiter is the one that best reveals the ``expected`` column names.

    Attributes:
        head: The first few rows, as text.
    """

    def __init__(
        self, path: Path, expected: Sequence[str], encoding: str | None, delimiter: str | None
    ) -> None:
        self.path, self._encoding = path, encoding
        delimiter = delimiter and _SPELT_OUT.get(delimiter, delimiter)
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise InputError(f"delimiter must be one character, 'tab' or 'space', but got {delimiter!r}.")
        with closing(read_lines(path, encoding, first=HEAD_ROWS)) as blocks:
            head = list(_lines(islice(blocks, 1)))
            if not any(is_filled(line.strip(",;|\r\n")) for line in head):
                raise InputError(f"{path} is empty.")
            # A delimiter that is absent gives the same one column as any other.
            present = [d for d in _DELIMITERS if d == "\t" or any(d in line for line in head)]
            trials = {d: self._try(head, d) for d in delimiter or present}
            self.delimiter = max(trials, key=lambda d: _merit(trials[d], expected))
            everything = self._split(chain(head, _lines(blocks)), self.delimiter)
            rows = trials[self.delimiter] or list(islice(everything, HEAD_ROWS))
        index, _ = find_header(rows, expected)
        (self._header_row, header), body = rows[index], rows[index + 1 :]
        self.names = header_names(header)
        breaks_in_header = len(re.findall(r"\r\n?|\n", " ".join(header)))
        self._above = self._header_row + breaks_in_header  # lines above the data
        # R's write.table gives its row names no cell in the header.
        longer = all(len(cells) == len(header) + 1 for _, cells in body)
        if longer and (filled := [row for row in body if is_filled(row[1][-1])]):
            if len({cells[0] for _, cells in body}) < len(body) or not head[self._header_row].startswith('"'):
                self._fit_to_header(*filled[0])
            self.names.insert(0, "")
        body = [row for row in body if len(row[1]) == len(self.names)]
        self.head = pd.DataFrame(
            [cells for _, cells in body], [n for n, _ in body], range(len(self.names)), object
        )

    def frames(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        """pandas parses as far as the lines are regular, and the strict ``csv`` module from there on."""
        with closing(read_lines(self.path, self._encoding, first=self._above)) as blocks:
            number, block, self.empty_rows = self._above + 1, "", 0
            next(blocks)
            wave = list(islice(blocks, 1))  # alone, since the caller learns from it which columns hold text
            while wave:
                for k, (block, frame) in enumerate(
                    zip(wave, self._parse(wave, positions, text), strict=True)
                ):
                    if frame is None:
                        rows = self._split(
                            _lines(chain([block], wave[k + 1 :], blocks)), self.delimiter, number
                        )
                        yield from self._tabulate(
                            (self._fit_to_header(*row) for row in rows), positions, text
                        )
                        return
                    yield frame.set_axis(range(number, number + len(frame)))
                    number += len(frame)
                wave = list(islice(blocks, _WAVE))
        tail = list(_lines([block[block.rfind("\n", 0, -_TAIL) + 1 :]]))
        self._warn_of_footer(list(self._split(tail, self.delimiter, number - len(tail))))

    def _parse(self, blocks: list[str], positions: list[int], text: set[int]) -> list[pd.DataFrame | None]:
        layout = (self.delimiter, len(self.names), positions, text, self.mark)
        # pandas sets filters on warnings as it works, and threads can leave them set.
        with warnings.catch_warnings(), ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(lambda block: regular.parse(block, *layout), blocks))

    def _try(self, head: list[str], delimiter: str) -> list[Row]:
        """The filled rows that this delimiter gives, as far as it can be used."""
        rows: list[Row] = []
        with suppress(InputError):
            rows.extend(row for row in self._split(head, delimiter) if any(map(is_filled, row[1])))
        return rows

    def _split(self, lines: Iterable[str], delimiter: str, start: int = 1) -> Iterator[Row]:
        if delimiter == " ":
            lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        else:
            padding = re.compile(rf'" +(?={re.escape(delimiter)}|\r|$)')
            lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
        # Strict, or a quote that is never closed would swallow the rows below it.
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        number = start
        try:
            for cells in reader:
                yield number, cells
                number = start + reader.line_num
        except csv.Error as error:
            raise InputError(
                f"Row {number} of {self.path} cannot be read ({error}). "
                "Look there for a stray quotation mark, and check that the file is complete."
            ) from error

    def _fit_to_header(self, number: int, cells: list[str]) -> Row:
        width = len(self.names)
        if len(cells) == width or not any(map(is_filled, cells)):
            return number, cells
        if any(map(is_filled, cells[width:])) or any(self.names[len(cells) :]):
            row_names = " If rows begin with row names, give those a header." * (len(cells) == width + 1)
            raise InputError(
                f"Row {number} of {self.path} has {len(cells)} cell{'s' * (len(cells) > 1)}, starting with "
                f"{cells[0][:40]!r}, but the header (row {self._header_row}) has {width}. "
                f"Delete any notes below the table, quote cells that hold {self.delimiter!r}, or name "
                f"another delimiter with --delimiter.{row_names}"
            )
        return number, (cells + [""] * width)[:width]


def _lines(blocks: Iterable[str]) -> Iterator[str]:
    return chain.from_iterable(io.StringIO(block, newline="") for block in blocks)


def _merit(rows: list[Row], expected: Sequence[str]) -> tuple[int, float]:
    """How many expected names a split reveals, then how many rows share one width above 1."""
    if not rows:
        return -1, 0
    width, count = Counter(len(cells) for _, cells in rows).most_common(1)[0]
    hits = find_header(rows, expected)[1]
    if hits == len(expected) == 1 and len(rows[0][1]) == 1:
        return hits, count * (width == 1)  # a single column, whose cells may hold spaces
    return hits, count * (width > 1)
