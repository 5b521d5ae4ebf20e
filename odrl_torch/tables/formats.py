"""Excel, Parquet and Stata files."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from odrl_torch.data.cells import listed, match_labels
from odrl_torch.errors import InputError, suggestion, warn
from odrl_torch.tables.source import (
    HEAD_ROWS,
    Grid,
    Row,
    Source,
    find_header,
    header_names,
    import_extra,
    is_filled,
)

_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
Range = tuple[int, int, int, int]  # the first column and row, then the last, counted from 1


class Excel(Grid):
    """One sheet of a workbook: the one named, or else the one with the ``expected`` columns."""

    def __init__(self, path: Path, expected: Sequence[str], sheet: str | None) -> None:
        self.path = path
        with self._workbook() as book:
            titles = [page.title for page in book.worksheets]
            if sheet is not None and (index := match_labels([sheet], titles)[0]) < 0:
                raise InputError(
                    f"{path} has no sheet {sheet!r}, only {listed(titles)}.{suggestion(sheet, titles)}"
                )
            heads = {
                title: [row for row in islice(_cells(book[title]), HEAD_ROWS) if any(map(is_filled, row[1]))]
                for title in (titles if sheet is None else [titles[index]])
            }
        headers = {title: find_header(rows, expected) for title, rows in heads.items() if rows}
        if not headers:
            raise InputError(f"{path} is empty.")
        most = max(hits for _, hits in headers.values())
        self._sheet, *rivals = (title for title, (_, hits) in headers.items() if hits == most)
        if rivals and most:
            raise InputError(
                f"{path} has the same columns on the sheets {listed([self._sheet, *rivals])}. "
                "Choose one with --sheet."
            )
        self.header_row, cells = heads[self._sheet][headers[self._sheet][0]]
        self.names = header_names(cells)

    @contextmanager
    def _workbook(self, *, formulas: bool = False) -> Iterator[Any]:
        openpyxl = import_extra("openpyxl", "excel", self.path)
        with self.path.open("rb") as file, _reading(self.path, "an Excel workbook (.xlsx)"):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # about styles and other parts that are not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
            yield book

    def _rows(self) -> Iterator[Row]:
        with self._workbook() as book, self._workbook(formulas=True) as written:
            sources, reached = _cells(written[self._sheet]), 0
            sheet = book[self._sheet]
            for number, cells in _unmerged(_cells(sheet), _merged_ranges(sheet), self.header_row):
                # A formula that no spreadsheet program has computed reads as an empty cell.
                if uncomputed := [
                    j for j, cell in enumerate(cells) if cell is None and number > self.header_row
                ]:
                    source, reached = next(islice(sources, number - reached - 1, None))[1], number
                    if any(source[j] is not None for j in uncomputed if j < len(source)):
                        message = f"{self.path} has formulas with no saved value, which were read as gaps."
                        warn(f"{message} If they should have one, open and save it.")
                yield number, cells

    def _fit_to_header(self, number: int, cells: list[Any]) -> list[Any]:
        return (cells + [None] * len(self.names))[: len(self.names)]


class Parquet(Source):
    """A Parquet file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            self._fields, self._n_rows = file.schema_arrow.names, file.metadata.num_rows
        self.names = [
            "" if name.startswith("__index_level_") else name for name in header_names(self._fields)
        ]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        parquet = import_extra("pyarrow.parquet", "parquet", self.path)
        with self.path.open("rb") as file, _reading(self.path, "Parquet"):
            yield parquet.ParquetFile(file)

    def n_rows(self) -> int:
        return self._n_rows

    def frames(self, positions: list[int], n_rows: int) -> Iterator[pd.DataFrame]:
        fields, start = [self._fields[j] for j in positions], 1
        with self._open() as file:
            for batch in file.iter_batches(n_rows, columns=list(dict.fromkeys(fields))):
                # As objects, since long IDs with a gap among them would be rounded as floats.
                frame = batch.to_pandas(ignore_metadata=True, integer_object_nulls=True)[fields]
                yield frame.set_axis(range(start, start + len(frame)))
                start += len(frame)


class Stata(Source):
    """A Stata file. Labelled values are read as their labels, as an export to text would write them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # Value labels come last, and pandas reads a file that has lost them as bare codes.
        with path.open("rb") as file:
            tagged = file.read(11) == b"<stata_dta>"
            file.seek(max(0, path.stat().st_size - 64))
            if tagged and b"</stata_dta>" not in file.read():
                raise InputError(f"{path} is truncated: it lacks the end of a Stata file.")
        with self._open(1) as reader:
            self._fields = list(reader.variable_labels())
        self.names = header_names(self._fields)

    @contextmanager
    def _open(self, n_rows: int, fields: list[str] | None = None) -> Iterator[Any]:
        with (
            self.path.open("rb") as file,
            _reading(self.path, "a Stata file"),
            pd.read_stata(file, chunksize=n_rows, columns=fields) as reader,
        ):
            yield reader

    def frames(self, positions: list[int], n_rows: int) -> Iterator[pd.DataFrame]:
        fields = [self._fields[j] for j in positions]
        with self._open(n_rows, list(dict.fromkeys(fields))) as reader:
            while True:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
                    frame = next(reader, None)
                if frame is None:
                    return
                frame = frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))
                yield frame[fields].set_axis(frame.index + 1)


def _cells(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    return enumerate(map(list, sheet.iter_rows(min_row=1, min_col=1, values_only=True)), start=1)


def _merged_ranges(sheet: Any) -> set[Range]:
    """openpyxl gives these only for a sheet that is held whole in memory, so they are read from the XML."""
    from openpyxl.utils import range_boundaries

    found, text = set(), b""
    with sheet._get_source() as source:
        while block := source.read(2**20):
            text = text[-64:] + block
            found.update(_MERGED.findall(text))
    return {range_boundaries(reference.decode()) for reference in found}


def _unmerged(rows: Iterator[Row], ranges: set[Range], header_row: int) -> Iterator[Row]:
    """Repeat each merged cell below the header over its range, since only its first corner is stored."""
    waiting = sorted((span for span in ranges if span[1] > header_row), key=lambda span: -span[1])
    values: dict[Range, Any] = {}
    for number, cells in rows:
        while waiting and waiting[-1][1] == number:
            span = waiting.pop()
            values[span] = cells[span[0] - 1] if span[0] <= len(cells) else None
        values = {span: value for span, value in values.items() if span[3] >= number}
        for (left, _, right, _), value in values.items() if any(map(is_filled, cells)) else ():
            cells += [None] * (right - len(cells))
            cells[left - 1 : right] = [value] * (right - left + 1)
        yield number, cells


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """These libraries report a damaged file with almost any exception."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {kind}, and may be truncated or damaged: {reason}"
        ) from error
