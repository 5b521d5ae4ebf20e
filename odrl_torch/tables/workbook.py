"""Spreadsheets: Excel's .xlsx, .xlsb and .xls, and OpenDocument's .ods."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from odrl_torch.data.cells import listed
from odrl_torch.data.coding import find_label
from odrl_torch.errors import DataWarning, InputError, import_extra, warn
from odrl_torch.tables.source import (
    HEAD_ROWS,
    Row,
    Source,
    find_header,
    header_names,
    is_filled,
    reading,
    warn_of_footer,
    warn_of_units,
)

_ERROR_OR_FORMULA = re.compile(rb""" t=["']e["']|</(\w+:)?f>""")


class Workbook(Source):
    """One sheet of a workbook: the one named, or else the one with the ``expected`` columns."""

    def __init__(self, path: Path, expected: Sequence[str], sheet: str | None) -> None:
        self.path = path
        calamine = import_extra("python_calamine", "excel", f"Reading {path}")
        with (
            path.open("rb") as file,
            reading(path, "a workbook (.xlsx, .xlsb, .xls or .ods, with no password)"),
        ):
            book = calamine.CalamineWorkbook.from_filelike(file)
            pages = (page for page in book.sheets_metadata if page.typ == calamine.SheetTypeEnum.WorkSheet)
            titles = [page.name for page in pages]
            if sheet is not None:
                titles = [titles[find_label("--sheet", sheet, titles)]]
            sheets = {title: book.get_sheet_by_name(title) for title in titles}
        heads = {
            title: [row for row in _rows(page, HEAD_ROWS) if any(map(is_filled, row[1]))]
            for title, page in sheets.items()
        }
        headers = {title: find_header(rows, expected) for title, rows in heads.items() if rows}
        if not headers:
            raise InputError(f"{path} is empty.")
        most = max(hits for _, hits in headers.values())
        title, *rivals = (title for title, (_, hits) in headers.items() if hits == most)
        if rivals and most:
            found = listed([title, *rivals])
            raise InputError(f"{path} has the same columns on the sheets {found}. Choose one with --sheet.")
        self._sheet, (self._header_row, cells) = sheets[title], heads[title][headers[title][0]]
        self.names = header_names(cells)
        warn_of_units(path, heads[title][headers[title][0] + 1 :])

    def frames(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        rows = _rows(self._sheet)
        with reading(self.path, "a workbook"):
            self._restore_errors(rows[self._header_row :])
        # Only the first corner of a merged cell is stored.
        for (top, left), (bottom, right) in self._sheet.merged_cell_ranges or ():
            if top < self._header_row or left >= len(self.names):
                continue
            for _, cells in rows[top : bottom + 1]:
                if any(map(is_filled, cells)):
                    cells[left : right + 1] = [rows[top][1][left]] * len(cells[left : right + 1])
        filled = {number: cells for number, cells in rows[self._header_row :] if any(map(is_filled, cells))}
        self.empty_rows = max(filled, default=self._header_row) - self._header_row - len(filled)
        wanted = [[cells[j] for j in positions] for cells in filled.values()]
        yield pd.DataFrame(wanted, list(filled), dtype=object)
        warn_of_footer(self.path, list(filled.items()))

    def _restore_errors(self, rows: list[Row]) -> None:
        """calamine gives an empty cell for #DIV/0!, and for a formula that no program has computed."""
        if not zipfile.is_zipfile(self.path) or not any(None in cells for _, cells in rows):
            return
        with zipfile.ZipFile(self.path) as archive:
            parts = (name for name in archive.namelist() if re.search(r"worksheets/[^/]*\.xml$", name))
            if not any(_ERROR_OR_FORMULA.search(archive.read(name)) for name in parts):
                return
        uncomputed = False
        readings = self._as_openpyxl_reads(saved=True), self._as_openpyxl_reads(saved=False)
        for (_, cells), saved, written in zip(rows, *readings, strict=False):
            for j in (j for j, cell in enumerate(cells) if cell is None):
                cells[j] = saved[j].value
                uncomputed |= cells[j] is None and written[j].data_type == "f" and saved[j].data_type != "str"
        if uncomputed:
            message = f"{self.path} has formulas with no saved value, which were read as missing."
            warn(
                f"{message} To compute them, open the file in a spreadsheet program and save it.", DataWarning
            )

    def _as_openpyxl_reads(self, saved: bool) -> Iterator[Any]:
        """The cells below the header: their ``saved`` values, or else their formulas."""
        openpyxl = import_extra("openpyxl", "excel", f"Reading {self.path}")
        with self.path.open("rb") as file:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # about styles and other parts that are not read
                sheet = openpyxl.load_workbook(file, read_only=True, data_only=saved)[self._sheet.name]
            sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
            yield from sheet.iter_rows(min_row=self._header_row + 1, min_col=1, max_col=len(self.names))


def _rows(sheet: Any, most: int | None = None) -> list[Row]:
    rows = sheet.to_python(skip_empty_area=False, nrows=most)
    return [(number, list(map(_plain, cells))) for number, cells in enumerate(rows, start=1)]


def _plain(cell: object) -> object:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return None if cell == "" else cell
