"""Text files whose cells are separated by commas, semicolons, tabs, bars or spaces.

Arrow splits all the text into cells. This module finds the delimiter and the header, checks the quotation
marks, which Arrow does not, and numbers the rows as an editor does.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from odrl_torch.errors import InputError
from odrl_torch.memory import MAX_LINE_BYTES
from odrl_torch.tables.decoding import read_lines
from odrl_torch.tables.source import (
    BLANKS,
    HEAD_ROWS,
    Row,
    Source,
    find_header,
    header_names,
    is_filled,
    warn_of_footer,
    warn_of_units,
)

_DELIMITERS = "\t;,| "  # in a tie the first wins, since commas and spaces also occur in cells
_SPELT_OUT = {"tab": "\t", "\\t": "\t", "space": " "}
_UNIT_SEPARATOR = "\x1f"  # stands in for a delimiter outside ASCII, which Arrow does not take
_LINE_BREAK = r"\r\n?|\n"
_TAIL_CELLS = 2**14  # at the end of a file, in which a footer is compared with the rows above it


class _Block(NamedTuple):
    """Some consecutive rows, as text.

    Attributes:
        numbers: Each row's first line.
        table: The rows that have as many cells as were expected.
        ragged: The cells of the others, by their positions among all the rows.
    """

    numbers: np.ndarray
    table: pa.Table
    ragged: dict[int, list[str]]


class Delimited(Source):
    """A text file. The delimiter is the one that best reveals the ``expected`` column names."""

    def __init__(
        self, path: Path, expected: Sequence[str], encoding: str | None, delimiter: str | None
    ) -> None:
        self.path, self._encoding = path, encoding
        delimiter = delimiter and _SPELT_OUT.get(delimiter, delimiter)
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise InputError(f"--delimiter must be one character, 'tab' or 'space', but got {delimiter!r}.")
        with closing(read_lines(path, encoding, first=HEAD_ROWS)) as texts:
            top = next(texts, "")
        if not top.strip(BLANKS + ",;|"):
            raise InputError(f"{path} is empty.")
        # A delimiter that is absent gives the same one column as any other.
        candidates = delimiter or [mark for mark in _DELIMITERS if mark == "\t" or mark in top]
        trials = {mark: self._filled_rows(top, mark) for mark in candidates}
        self.delimiter: str = max(trials, key=lambda mark: _merit(trials[mark], expected))
        if not (rows := trials[self.delimiter]):
            raise self._quotation_error(1)
        index, _ = find_header(rows, expected)
        (self._header_row, header), body = rows[index], rows[index + 1 :]
        self.names = header_names(header)
        self._lines_above = self._header_row + len(re.findall(_LINE_BREAK, " ".join(header)))
        # R's write.table gives its row names, which it quotes, no cell in the header.
        longer = all(len(cells) == len(header) + 1 for _, cells in body)
        if longer and any(is_filled(cells[-1]) for _, cells in body):
            quoted = re.split(_LINE_BREAK, top)[self._header_row].startswith('"')
            if quoted and len({cells[0] for _, cells in body}) == len(body):
                self.names.insert(0, "")
        warn_of_units(path, body)

    def frames(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        """Every cell as it is written, in Arrow's type for text."""
        n_rows, n_filled, tail = 0, 0, None
        with closing(read_lines(self.path, self._encoding, first=self._lines_above)) as texts:
            next(texts)
            for block in self._blocks(texts, self.delimiter, len(self.names), self._lines_above + 1):
                table = self._rectangle(block)
                if len(filled := _not_empty(table)):
                    n_filled += len(filled)
                    self.empty_rows = n_rows + int(filled[-1]) + 1 - n_filled
                    tail = block.numbers[filled], table.take(filled) if len(filled) < len(table) else table
                    yield _as_frame(*tail, positions)
                n_rows += len(table)
        if tail is not None:
            count = max(3, _TAIL_CELLS // len(self.names))
            warn_of_footer(self.path, list(zip(tail[0][-count:], _as_lists(tail[1][-count:]), strict=True)))

    def _blocks(self, texts: Iterable[str], delimiter: str, width: int, number: int) -> Iterator[_Block]:
        """The rows in some runs of whole lines, of which the first has this ``number``."""
        quoting, unfinished = _Quoting(delimiter), ""
        for text in texts:
            text = quoting.unpadded(unfinished + text + ("" if text.endswith(("\r", "\n")) else "\n"))
            end = quoting.end_of_rows(text)
            text, unfinished = text[:end], text[end:]
            if text:
                table, ragged = _split(text, delimiter, width)
                heights = quoting.heights(text, len(table) + len(ragged))
                yield _Block(number + np.cumsum(heights) - heights, table, ragged)
                number += int(heights.sum())
            if len(unfinished) > MAX_LINE_BYTES:
                break
        if unfinished:
            raise self._quotation_error(number)

    def _filled_rows(self, top: str, delimiter: str) -> list[Row]:
        """The rows that a delimiter makes of the first lines, as far as their quotation marks allow."""
        rows: list[Row] = []
        with suppress(InputError):
            for numbers, table, ragged in self._blocks([top], delimiter, 1, 1):
                single = iter(_as_lists(table))
                rows += [(number, ragged.get(k) or next(single)) for k, number in enumerate(numbers.tolist())]
        return [(number, cells) for number, cells in rows if any(map(is_filled, cells))]

    def _rectangle(self, block: _Block) -> pa.Table:
        """All of a block's rows, each with a cell for each column of the header."""
        if not block.ragged:
            return block.table
        places = sorted(block.ragged)
        rows = [self._fit_to_header(block.numbers[k], block.ragged[k]) for k in places]
        mended = pa.table(list(map(list, zip(*rows, strict=True))), schema=block.table.schema)
        order = np.append(np.delete(np.arange(len(block.numbers)), places), places).argsort()
        return pa.concat_tables([block.table, mended]).take(order)

    def _fit_to_header(self, number: int, cells: list[str]) -> list[str]:
        """Only empty cells may be cut off, and only columns without a name filled in."""
        width = len(self.names)
        if not any(map(is_filled, cells)):
            return [" "] * width
        if any(map(is_filled, cells[width:])) or any(self.names[len(cells) :]):
            row_names = " If rows begin with row names, give those a header." * (len(cells) == width + 1)
            raise InputError(
                f"Row {number} of {self.path} has {len(cells)} cell{'s' * (len(cells) > 1)}, starting with "
                f"{cells[0][:40]!r}, but the header (row {self._header_row}) has {width}. "
                f"Delete any notes below the table, quote cells that hold {self.delimiter!r}, or name "
                f"another delimiter with --delimiter.{row_names}"
            )
        return (cells + [""] * width)[:width]

    def _quotation_error(self, number: int) -> InputError:
        return InputError(
            f"Row {number} of {self.path} has a quoted cell that is never closed, or has more text after its "
            "closing mark. Look there for a stray quotation mark, and check that the file is complete."
        )


class _Quoting:
    """Where quoted cells lie. Left alone, Arrow would let a stray mark swallow the rows below it."""

    def __init__(self, delimiter: str) -> None:
        self._by_spaces = delimiter == " "
        inner = rf"[^{re.escape(delimiter)}\r\n]"  # a character that neither begins nor ends a cell
        start, end, opened = f"(?<!{inner})", f"(?!{inner})", '"[^"]*+(?:""[^"]*+)*+'
        quotes = f'(?:{start}{opened}"{end}|(?<={inner})")'  # a quoted cell, or a mark within an unquoted one
        self._text = f'[^"]*+(?:{quotes}[^"]*+)*+'
        self._row = rf'[^"\r\n]*+(?:{quotes}[^"\r\n]*+)*+(?:{_LINE_BREAK})'
        # Its one group is a quoted cell, in which spaces are kept.
        self._padding = rf'{start}(?: *+({opened}"?)(?: ++{end})?| ++)' + r"| ++(?=[\r\n])" * self._by_spaces

    def unpadded(self, text: str) -> str:
        """Without the spaces around quoted cells. Where spaces separate cells, one is left of each run."""
        if self._by_spaces:
            text = text.replace("\t", " ")
        elif '"' not in text or not (' "' in text or '" ' in text):
            return text
        return "".join(filter(None, re.split(self._padding, text)))

    def end_of_rows(self, text: str) -> int:
        """Where the first row begins that has an open or a stray quotation mark, or the end of the text."""
        if '"' not in text or re.fullmatch(self._text, text):
            return len(text)
        return len(re.findall(f"^(?:{self._row})*+", text)[0])

    def heights(self, text: str, n_rows: int) -> np.ndarray:
        """How many lines each row takes."""
        if '"' not in text or _count_lines(text) == n_rows:
            return np.ones(n_rows, np.int64)
        return np.array([_count_lines(row) for row in re.findall(self._row, text)])


def _split(text: str, delimiter: str, width: int) -> tuple[pa.Table, dict[int, list[str]]]:
    """The rows that have ``width`` cells, and the cells of the others by their positions."""
    by_width: dict[int, dict[int, str]] = defaultdict(dict)

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        by_width[row.actual_columns][row.number - 1] = row.text + "\n"
        return "skip"

    mark, names = delimiter if delimiter.isascii() else _UNIT_SEPARATOR, list(map(str, range(width)))
    data = text.replace(delimiter, mark).encode()
    columns = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
        pyarrow.csv.ParseOptions(
            delimiter=mark,
            newlines_in_values='"' in text,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(names, pa.string()),
            # In a single column an empty line is an empty row, but "" is a missing value.
            null_values=[""],
            strings_can_be_null=width == 1,
            quoted_strings_can_be_null=False,
        ),
    ).columns
    if mark != " " and " " in text:
        columns = [pc.ascii_ltrim(cells, " ") if _has_space(cells) else cells for cells in columns]
    if mark != delimiter:
        columns = [pc.replace_substring(cells, mark, delimiter) for cells in columns]
    ragged: dict[int, list[str]] = {}
    for count, lines in by_width.items():
        table, _ = _split("".join(lines.values()).replace(mark, delimiter), delimiter, count)
        ragged |= zip(lines, _as_lists(table), strict=True)
    return pa.table([columns[0].fill_null(" "), *columns[1:]], names), ragged


def _has_space(cells: pa.ChunkedArray) -> bool:
    return any(b" " in chunk.buffers()[2].to_pybytes() for chunk in cells.chunks)


def _as_frame(numbers: np.ndarray, table: pa.Table, positions: list[int]) -> pd.DataFrame:
    consecutive = numbers[-1] - numbers[0] + 1 == len(numbers)  # a range takes no memory
    index = pd.RangeIndex(numbers[0], numbers[-1] + 1) if consecutive else numbers
    columns = (pd.arrays.ArrowExtensionArray(table.column(j)) for j in positions)
    return pd.DataFrame(dict(enumerate(columns)), index, copy=False)


def _as_lists(table: pa.Table) -> list[list[str]]:
    return np.column_stack([cells.to_numpy() for cells in table.columns]).tolist()


def _not_empty(table: pa.Table) -> np.ndarray:
    """The positions of the rows that are not empty. In a single column, "" is a missing value."""
    blank = f"^[{BLANKS}]{'+' if table.num_columns == 1 else '*'}$"
    empty = np.arange(len(table))
    for cells in table.itercolumns():
        if len(empty):
            empty = empty[pc.match_substring_regex(cells.take(empty), blank).to_numpy()]
    return np.delete(np.arange(len(table)), empty)


def _count_lines(text: str) -> int:
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def _merit(rows: list[Row], expected: Sequence[str]) -> tuple[int, float]:
    """How many expected names a split reveals, then how many rows share one width above 1."""
    if not rows:
        return -1, 0
    width, count = Counter(len(cells) for _, cells in rows).most_common(1)[0]
    hits = find_header(rows, expected)[1]
    if hits == len(expected) == 1 and len(rows[0][1]) == 1:
        return hits, count * (width == 1)  # a single column, whose cells may hold spaces
    return hits, count * (width > 1)
