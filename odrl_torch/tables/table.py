"""A table in a file, read whole or a few rows at a time."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.frames import find_columns
from odrl_torch.data.limits import check_memory, check_width
from odrl_torch.errors import InputError, suggestion
from odrl_torch.tables.decoding import open_bytes
from odrl_torch.tables.delimited import Delimited
from odrl_torch.tables.formats import Excel, Parquet, Stata
from odrl_torch.tables.numerals import Numerals
from odrl_torch.tables.source import Source

_CHUNK_CELLS = 2**19
_CHUNK_ROWS = 10_000  # a narrow table can still be wide once its levels are encoded
_SMALLER = "Fit on a sample of its rows; odrl predict takes a file of any size."
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or encrypted Excel workbook",
    rb"\$FL[23]": "an SPSS file",
    rb"HEADER RECORD\*|\0{12}\xc2\xea\x81": "a SAS file",
    rb"RD[AX][23]\n|X\n\0\0": "an R data file",
    rb"ARROW1": "a Feather file",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"%PDF": "a PDF",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML",
    rb"\s*(\[\s*)?\{\s*\"": "JSON",
}


@dataclass(frozen=True)
class ReadOptions:
    """What a file cannot always show by itself. None means that it is detected.

    Attributes:
        encoding: A text file's character encoding.
        delimiter: What separates a text file's cells.
        decimal: The decimal mark, "." or ",".
        sheet: A workbook's sheet.
        missing: Further spellings of a missing value, such as -999.
        fitted_decimal: The decimal mark of the file that the model was fitted on.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()
    fitted_decimal: str | None = None


class TableFile:
    """A table in a text, Excel, Parquet or Stata file. Rows are indexed by their numbers in the file.

    Args:
        path: The file. Its format is told from its contents.
        expected: Names that the header should hold. They pick out the header, the delimiter and the sheet.
        options: What to assume in place of detecting it.

    Attributes:
        names: The columns' names, with ``Unnamed: <position>`` where the header has none.
    """

    def __init__(
        self, path: str | os.PathLike[str], expected: Sequence[str] = (), options: ReadOptions | None = None
    ) -> None:
        self.path, self._options = Path(path).expanduser(), options or ReadOptions()
        self._source = _open(self.path, expected, self._options)
        check_width(str(self.path), len(self._source.names))
        self.names = [name or f"Unnamed: {j}" for j, name in enumerate(self._source.names)]
        self._numerals = Numerals(self._options.decimal, self._source.delimiter, self._options.fitted_decimal)

    @property
    def decimal(self) -> str | None:
        """The decimal mark, once a number has shown it."""
        return self._numerals.mark

    @property
    def empty_rows(self) -> int:
        """How many empty rows the last reading passed over between rows of data."""
        return self._source.empty_rows

    def find(self, wanted: Sequence[str]) -> list[str]:
        """The file's own spelling of each wanted column."""
        return [self.names[j] for j in find_columns(wanted, self.names, str(self.path))]

    def read(self, columns: Sequence[str], *, text: Collection[str] = ()) -> pd.DataFrame:
        """The columns: as float64 where every cell is a number or a gap, unless named in ``text``."""
        if isinstance(self._source, Delimited):
            check_memory(f"Reading {self.path}", self.path.stat().st_size, _SMALLER)
        check_memory(f"Reading {self.path}", 8 * len(columns) * (self._source.n_rows() or 0), _SMALLER)
        parts: dict[str, list[pd.Series]] = {name: [] for name in columns}
        wordy, n_rows = set(text), 0
        for raw in self._raw(list(parts)):
            chunk = self._parse(raw, wordy)
            late = [name for name, cells in chunk.items() if name not in wordy and cells.dtype != np.float64]
            wordy.update(late)
            if n_rows and late:  # their earlier rows were turned into numbers, so begin again
                return self._checked(self.read(columns, text=wordy), text)
            for name, cells in chunk.items():
                parts[name].append(_shared(cells) if name in wordy else cells)
            n_rows += len(raw)
            check_memory(f"Reading {self.path}", 8 * len(parts) * n_rows, _SMALLER)
        if not n_rows:
            raise InputError(f"{self.path} has a header but no rows of data.")
        frame = pd.DataFrame({name: _join(parts.pop(name)) for name in list(parts)}, copy=False)
        return self._checked(frame, text)

    def chunks(
        self, columns: Sequence[str], *, text: Collection[str] = (), verbatim: Sequence[str] = ()
    ) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """A few rows at a time: the columns, which are numbers unless named in ``text``, and ``verbatim``."""
        for raw in self._raw(list(dict.fromkeys([*columns, *verbatim]))):
            yield pd.DataFrame(self._parse(raw[list(columns)], text, strict=True)), raw[list(verbatim)]

    def _raw(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        positions = find_columns(columns, self.names, str(self.path))
        for frame in self._source.frames(positions, min(_CHUNK_ROWS, _CHUNK_CELLS // len(self.names))):
            yield frame.set_axis(columns, axis=1)

    def _parse(
        self, raw: pd.DataFrame, text: Collection[str], *, strict: bool = False
    ) -> dict[str, pd.Series]:
        columns = {name: self._blank_missing(cells) for name, cells in raw.items()}
        free = [c for name, c in columns.items() if name not in text and (strict or c.dtype != "category")]
        self._numerals.settle(free)
        for cells in free:
            numbers, words = self._numerals.read(cells)
            if strict:
                cell.refuse_words(f"Column {cells.name!r}", cells, words)
            if not words.any():
                columns[cells.name] = pd.Series(numbers, cells.index, name=cells.name)
        return columns

    def _blank_missing(self, cells: pd.Series) -> pd.Series:
        if not self._options.missing:
            return cells
        codes, values = cell.distinct(f"Column {cells.name!r}", cells)
        if self._numerals.mark == "," or self._source.delimiter == ";":  # -999,0 is -999 too
            values = [re.sub(r"(?<=\d),0{1,2}$", "", v) if isinstance(v, str) else v for v in values]
        marked = np.any([cell.match_labels(values, [token]) == 0 for token in self._options.missing], axis=0)
        return cells.mask(np.append(marked, False)[codes])

    def _checked(self, frame: pd.DataFrame, text: Collection[str]) -> pd.DataFrame:
        """Refuse numbers in the file's own style with stray words, which would later pass for labels."""
        for name, cells in frame.items():
            if name not in text and cells.dtype.kind == "O" and cells.dtype != "category":
                cell.refuse_stray_words(f"Column {name!r}", cells, *self._numerals.read(cells))
        return frame


def _open(path: Path, expected: Sequence[str], options: ReadOptions) -> Source:
    if not path.exists():
        siblings = os.listdir(path.parent) if path.parent.is_dir() else []
        raise InputError(f"There is no file {path}.{suggestion(path.name, siblings)}")
    if not path.is_file():
        raise InputError(f"{path} is a folder, a pipe or a device, but a file is needed.")
    with open_bytes(path) as file, path.open("rb") as raw:
        start = file.read(64)
        packed = start != raw.read(64)
    if packed and start.startswith((b"PK\3\4", b"PAR1", b"<stata_dta>")):
        raise InputError(f"{path} must be unpacked first. Only text files can be read compressed.")
    for magic, kind in _UNREAD.items():
        if re.match(magic, start):
            raise InputError(
                f"{path} is {kind}, which cannot be read. Export it as CSV, Parquet, xlsx or Stata."
            )
    source: Source
    if start.startswith(b"PK\3\4"):
        if path.suffix.lower() in (".zip", ".ods"):
            raise InputError(f"{path} cannot be read as it is. Unzip it, or export it as CSV or xlsx.")
        source = Excel(path, expected, options.sheet)
    elif start.startswith(b"PAR1\x15"):
        source = Parquet(path)
    elif re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", start):
        source = Stata(path)
    else:
        source = Delimited(path, expected, options.encoding, options.delimiter)
    for name, home in (("encoding", Delimited), ("delimiter", Delimited), ("sheet", Excel)):
        if getattr(options, name) is not None and not isinstance(source, home):
            raise InputError(f"--{name} does not apply to the format of {path}. Leave it out.")
    return source


def _shared(cells: pd.Series) -> pd.Series:
    """The cells with one string object for each distinct text, to save memory."""
    if cells.dtype != object:
        return cells
    codes, values = cell.distinct(f"Column {cells.name!r}", cells)
    return pd.Series(np.array([*values, None], object)[codes], cells.index, object, cells.name)


def _join(parts: list[pd.Series]) -> pd.Series:
    joined = pd.concat(parts)
    return joined.astype("category") if parts[0].dtype == "category" else joined
