"""Text files whose cells are separated by commas, semicolons, tabs, bars or spaces.

Arrow splits the file into cells of text, a block of lines at a time. The first lines, and any block that
Arrow would refuse or misread, go through Python's strict ``csv`` module, which names the row at fault.
"""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from odrl_torch.errors import InputError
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
)

_DELIMITERS = "\t;,| "  # in a tie the first wins, since commas and spaces also occur in cells
_SPELT_OUT = {"tab": "\t", "\\t": "\t", "space": " "}
_LINE_BREAK = r"\r\n?|\n"
_TRIED_CELLS = 16
_TAIL_CELLS = 2**14  # at the end of a file, in which a footer is compared with the rows above it

Block = tuple[np.ndarray, pa.Table]  # each row's first line and then the next block's, and the cells as text


class Delimited(Source):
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
        breaks_in_header = len(re.findall(_LINE_BREAK, " ".join(header)))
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
        """Numbers where a column plainly holds them, and otherwise text as it is written."""
        self.empty_rows, trailing, tail = 0, 0, None
        with closing(read_lines(self.path, self._encoding, first=self._above)) as lines:
            next(lines)
            number, blocks = self._above + 1, _whole_rows(lines)
            for block in blocks:
                numbers, table = self._parse(block, number) or self._parse_strictly(block, blocks, number)
                number, filled = int(numbers[-1]), _filled_rows(table)
                if len(filled):
                    self.empty_rows += trailing + int(filled[-1]) + 1 - len(filled)
                    trailing = len(table) - int(filled[-1]) - 1
                    table = table.take(filled) if len(filled) < len(table) else table
                    tail = numbers[filled], table
                    yield self._frame(table, numbers[filled], positions, text)
                else:
                    trailing += len(table)
        if tail is not None:
            warn_of_footer(self.path, _last_rows(*tail))

    def _parse(self, block: str, start: int) -> Block | None:
        """None unless each row is as long as the header and each quotation mark is in its place."""
        quoted = '"' in block
        if self.delimiter == " " or not self.delimiter.isascii() or len(self.names) == 1:
            return None
        if quoted and not _is_well_quoted(block, self.delimiter):
            return None
        data, names = block.encode(), [str(j) for j in range(len(self.names))]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter, newlines_in_values=quoted, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        if " " in block and _is_padded(b"\n" + data, self.delimiter):
            table = pa.table([pc.ascii_ltrim(column, " ") for column in table.columns], names)
        heights = np.ones(len(table), np.int64)
        if quoted and _count_lines(block) != len(table):
            heights += sum(pc.count_substring_regex(cells, _LINE_BREAK).to_numpy() for cells in table.columns)
        return np.cumsum(np.append(start, heights)), table

    def _parse_strictly(self, block: str, later: Iterator[str], start: int) -> Block:
        """The rows of one block. A cell that runs past its end takes in ``later`` ones."""
        waiting, end = deque(_lines([block])), start

        def lines() -> Iterator[str]:
            nonlocal end
            while True:
                if not waiting:
                    waiting.extend(_lines(islice(later, 1)))
                if not waiting:
                    return
                end += 1
                yield waiting.popleft()

        rows = {}
        for number, cells in self._split(lines(), self.delimiter, start):
            rows[number] = self._fit_to_header(number, cells)
            if not waiting:
                break
        columns = [pa.array(column, pa.string()) for column in zip(*rows.values(), strict=True)]
        return np.array([*rows, end]), pa.table(columns, [str(j) for j in range(len(columns))])

    def _frame(
        self, table: pa.Table, numbers: np.ndarray, positions: list[int], text: set[int]
    ) -> pd.DataFrame:
        index, columns = pd.Index(numbers), []
        if numbers[-1] - numbers[0] + 1 == len(numbers):  # a range takes no memory
            index = pd.RangeIndex(numbers[0], numbers[-1] + 1)
        for j in positions:
            cells = table.column(j).combine_chunks()
            values = None if j in text else _plain_numbers(cells, self.mark)
            if values is None:
                coded = cells.dictionary_encode()  # one string for each label, to save memory
                values = np.array(coded.dictionary.to_pylist(), object)[coded.indices.to_numpy()]
            columns.append(pd.Series(values, index, values.dtype, copy=False))
        return pd.DataFrame(dict(enumerate(columns)), index, copy=False)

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

    def _fit_to_header(self, number: int, cells: list[str]) -> list[str]:
        width = len(self.names)
        if len(cells) == width:
            return cells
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


def _whole_rows(blocks: Iterable[str]) -> Iterator[str]:
    """The blocks, cut where no quoted cell is open, if the count of quotation marks shows such a place."""
    carried = ""
    for block in blocks:
        block = carried + block
        end, quotes = len(block), block.count('"') if '"' in block else 0
        while quotes % 2:
            line = block.rfind("\n", 0, block.rfind('"', 0, end)) + 1
            end, quotes = line, quotes - block.count('"', line, end)
        end = end or len(block)
        yield block[:end]
        carried = block[end:]
    if carried:
        yield carried


def _is_padded(data: bytes, delimiter: str) -> bool:
    text = np.frombuffer(data, np.uint8)
    return bool(np.isin(text[np.flatnonzero(text == ord(" ")) - 1], [ord(delimiter), *b"\r\n"]).any())


def _is_well_quoted(block: str, delimiter: str) -> bool:
    """Arrow would let a stray quotation mark swallow the rows below it. One within a word is harmless."""
    edges = rf"{re.escape(delimiter)}\r\n"
    whole_cell = rf'(?<![^{edges}])"[^"]*+(?:""[^"]*+)*+"(?![^{edges}])'
    within_word = rf'(?<=[^{edges} "])"(?! )'
    return bool(re.fullmatch(rf'[^"]*+(?:(?:{whole_cell}|{within_word})[^"]*+)*+', block))


def _filled_rows(table: pa.Table) -> np.ndarray:
    """The positions of the rows that are not empty. In a single column, "" is a missing value."""
    blank = f"^[{BLANKS}]{'+' if table.num_columns == 1 else '*'}$"
    empty = np.arange(len(table))
    for cells in table.itercolumns():
        if len(empty):
            empty = empty[pc.match_substring_regex(cells.take(empty), blank).to_numpy()]
    return np.delete(np.arange(len(table)), empty)


def _plain_numbers(cells: pa.Array, mark: str | None) -> np.ndarray | None:
    """None where a cell needs a closer look: a word, a code with a leading zero, a separator of thousands."""
    _, offsets, data = cells.buffers()
    bounds = np.frombuffer(offsets, np.int32)[cells.offset :][: len(cells) + 1]
    text = np.frombuffer(data, np.uint8)
    if len(text) and _has_leading_zero(text, bounds[:-1], bounds[1:]):
        return None
    if mark != "." and ord(".") in text[bounds[0] : bounds[-1]]:  # 1.234 may mean 1234
        return None
    cells = pc.if_else(pc.is_in(cells, pa.array(["", "NA"])), None, cells)
    cells = pc.replace_substring(cells, ",", ".") if mark == "," else cells
    try:
        cells[:_TRIED_CELLS].cast(pa.float64())  # a cast that fails is slow
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _has_leading_zero(text: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> bool:
    """Whether a cell begins as 007 or -05 does. A regular expression would take as long as the parsing."""
    first = text.take(starts, mode="clip")
    starts = starts + ((first == ord("-")) | (first == ord("+")))
    first, second = text.take(starts, mode="clip"), text.take(starts + 1, mode="clip")
    is_digit = (second >= ord("0")) & (second <= ord("9")) & (starts + 1 < ends)
    return bool((is_digit & (first == ord("0"))).any())


def _last_rows(numbers: np.ndarray, table: pa.Table) -> list[Row]:
    count = max(3, _TAIL_CELLS // table.num_columns)
    columns = (cells.to_pylist() for cells in table[-count:].columns)
    return list(zip(numbers[-count:].tolist(), map(list, zip(*columns, strict=True)), strict=True))


def _count_lines(block: str) -> int:
    bare_returns = block.count("\r") - block.count("\r\n") if "\r" in block else 0
    return block.count("\n") + bare_returns + (block[-1] not in "\r\n")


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
