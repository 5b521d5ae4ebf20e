"""A table in a file, whose format is told from its first bytes. It is read whole or a few rows at a time."""

import os
import re
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from odrl_torch import memory
from odrl_torch.data import cells as cell
from odrl_torch.data.frames import find_columns
from odrl_torch.errors import InputError, suggestion
from odrl_torch.memory import check_memory, check_width
from odrl_torch.tables.decoding import open_bytes
from odrl_torch.tables.delimited import Delimited
from odrl_torch.tables.labelled import PROGRAMS, Labelled
from odrl_torch.tables.numerals import Numerals
from odrl_torch.tables.records import Feather, JsonLines, Parquet
from odrl_torch.tables.source import HEAD_ROWS, Source
from odrl_torch.tables.workbook import Workbook

_READ = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1\x15",
    "feather": rb"ARROW1\0\0",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*",
    "json": rb"(\xef\xbb\xbf)?((//|```).*)?\s*(\[\s*)?\{\s*\"|\xff\xfe\{\0",
}
_UNREAD = {
    "a catalog of SAS formats": rb"\0{12}\xc2\xea\x81",
    "a SAS file from PROC CPORT": rb"\*\*COMPRESSED\*\*",
    "an R data file": rb"RD[AX][23]\n|X\n\0\0",
    "a portable file of SPSS": rb"(?s).{40}ASCII SPSS PORT FILE",
    "a pickle": rb"\x80[\x02-\x05]",
    "a PDF": rb"%PDF",
    "a web page or XML": rb"(?i)\s*<(!doctype|html|\?xml)",
}
_APPLIES_TO = {
    "encoding": ("text", "json", *PROGRAMS),
    "delimiter": ("text",),
    "sheet": ("workbook",),
}
_CHUNK_CELLS = 2**19
_CHUNK_ROWS = 10_000  # a narrow table can still be wide once its levels are encoded
_SMALLER = "Save it as Parquet, which is read in parts, or fit on a sample of its rows."


@dataclass(frozen=True)
class ReadOptions:
    """What a file cannot always show by itself. None means that it is detected.

    Attributes:
        encoding: The character encoding of a text, Stata, SPSS or SAS file.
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


def _open(path: Path, expected: Sequence[str], options: ReadOptions) -> Source:
    """The reader for a file, or for a folder of Parquet files."""
    kind = "parquet" if path.is_dir() else _format(path)
    for name, kinds in _APPLIES_TO.items():
        if getattr(options, name) is not None and kind not in kinds:
            raise InputError(f"--{name} does not apply to the format of {path}. Leave it out.")
    match kind:
        case "text":
            return Delimited(path, expected, options.encoding, options.delimiter)
        case "workbook":
            return Workbook(path, expected, options.sheet)
        case "json":
            return JsonLines(path, options.encoding)
        case "feather":
            return Feather(path)
        case "parquet":
            return Parquet(path)
    return Labelled(path, kind, options.encoding, options.missing)


def _format(path: Path) -> str:
    if not path.exists():
        siblings = os.listdir(path.parent) if path.parent.is_dir() else []
        raise InputError(f"There is no file {path}.{suggestion(path.name, siblings)}")
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device, but a file is needed.")
    with open_bytes(path) as file, path.open("rb") as raw:
        start = file.read(64)
        packed = start != raw.read(64)
    kind = next((kind for kind, magic in (_READ | _UNREAD).items() if re.match(magic, start)), "text")
    if kind in _UNREAD:
        raise InputError(f"{path} is {kind}, which cannot be read. Export the table as CSV or Parquet.")
    if (packed and kind not in ("text", "json")) or (kind == "workbook" and path.suffix.lower() == ".zip"):
        raise InputError(
            f"{path} must be unpacked first. Only text that is compressed by gzip, bzip2 or xz can be read."
        )
    return kind


class TableFile:
    """A table in a file, or in a folder of Parquet files. Rows are indexed by their numbers there.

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
        options = options or ReadOptions()
        self.path, self._missing = Path(path).expanduser(), options.missing
        self._source = _open(self.path, expected, options)
        check_width(str(self.path), len(self._source.names))
        self.names = [name or f"Unnamed: {j}" for j, name in enumerate(self._source.names)]
        self._numerals = Numerals(options.decimal, self._source.delimiter, options.fitted_decimal)
        self._kept: np.ndarray | None = None

    @property
    def decimal(self) -> str | None:
        """The decimal mark, once a number has shown it."""
        return self._numerals.mark

    @property
    def empty_rows(self) -> int:
        """How many empty rows the last reading passed over between rows of data."""
        return self._source.empty_rows

    def find(self, wanted: Sequence[str] | None) -> list[str]:
        """The file's own spelling of each wanted column."""
        return [self.names[j] for j in self._positions(wanted or ())]

    def has(self, name: str) -> bool:
        """Whether some column has this name, in any letter case."""
        return cell.as_text(name).casefold() in map(str.casefold, self.names)

    def value_labels(self, name: str) -> dict[Hashable, str]:
        """The label of each code in a column of Stata, SPSS or SAS."""
        return self._source.value_labels.get(self._positions([name])[0], {})

    def label_of(self, name: str, written: str) -> str:
        """What a user wrote for a value of a column, as its label if it is a code that has one."""
        labels = self.value_labels(name)
        # A label comes before a code that reads the same.
        known = [*((label, label) for label in labels.values()), *labels.items()]
        found = (label for value, label in known if cell.match_labels([written], [value])[0] == 0)
        return next(found, written)

    def ignore_labels(self, columns: Iterable[str]) -> None:
        """From now on, read these columns as their codes."""
        ignored = self._positions(list(columns))
        self._source.value_labels = {j: v for j, v in self._source.value_labels.items() if j not in ignored}

    def keep_rows(self, kept: np.ndarray) -> None:
        """From now on, read only the rows that this mask marks. The others decide no column's type."""
        self._kept = kept

    def size(self, columns: Sequence[str]) -> int:
        """Roughly the bytes that these columns would take in memory."""
        if self._source.n_rows is None:
            return self.path.stat().st_size * len(columns) // len(self.names)
        return 8 * len(columns) * self._source.n_rows

    def read(
        self, columns: Sequence[str], *, text: Collection[str] = (), scales: Collection[str] = ()
    ) -> pd.DataFrame:
        """The columns: as float64 where every cell is a number or missing, unless they hold codes or labels.

        Args:
            columns: The columns' names.
            text: Those that are labels in any case.
            scales: Those, such as a rating, that stay numbers if the file gives them over two labels.
        """
        check_memory(f"Reading {self.path}", self.size(columns), _SMALLER)
        columns = list(dict.fromkeys(columns))
        parts: dict[str, list[pd.Series]] = {}
        for start, chunk in self.parts(columns, text=text, scales=scales):
            parts = parts if start else {name: [] for name in columns}
            for name, cells in chunk.items():
                parts[name].append(cells)
            check_memory(f"Reading {self.path}", 8 * len(columns) * (start + len(cells)), _SMALLER)
        index, *rest = (cells.index for cells in parts[columns[0]])
        index = index.append(rest)
        joined = {name: _join(parts.pop(name), index) for name in columns}
        return pd.DataFrame({n: c if n in text else self.checked(c) for n, c in joined.items()}, copy=False)

    def parts(
        self, columns: Sequence[str], *, text: Collection[str] = (), scales: Collection[str] = ()
    ) -> Iterator[tuple[int, dict[str, pd.Series]]]:
        """Some rows at a time, each column of one type throughout, after the count of the rows before.

        The file is begun again where a column that has passed for numbers turns out to hold text.
        """
        free = [name for name in columns if name not in text]
        place = dict(zip(self._positions(free), free, strict=True))
        counts = self._source.labelled(list(place))
        labels = {*text, *(place[j] for j, count in counts.items() if count <= 2 or place[j] not in scales)}
        start, late = 0, True
        while late:
            start, late = 0, False
            for raw in self._raw(columns, labels):
                chunk = self._parse(raw, labels)
                found = {name for name, cells in chunk.items() if cells.dtype != np.float64} - labels
                labels |= found
                if late := bool(found and start):
                    break
                yield start, chunk
                start += len(raw)
        if not start:
            raise InputError(f"{self.path} has a header but no rows of data.")

    def chunks(
        self, columns: Sequence[str], *, text: Collection[str] = (), verbatim: Sequence[str] = ()
    ) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """A few rows at a time: the columns, which are numbers unless named in ``text``, and ``verbatim``."""
        step = min(_CHUNK_ROWS, _CHUNK_CELLS // len(self.names))
        # A covariate that is also copied is read as its codes, not as its value labels.
        as_labels = {*text, *(name for name in verbatim if name not in columns)}
        for raw in self._raw(list(dict.fromkeys([*columns, *verbatim])), as_labels):
            chunk = pd.DataFrame(self._parse(raw[list(columns)], text, strict=True), copy=False)
            for start in range(0, len(raw), step):
                rows = slice(start, start + step)
                yield chunk.iloc[rows], raw[list(verbatim)].iloc[rows]

    def checked(self, cells: pd.Series) -> pd.Series:
        """Refuse numbers in the file's own style with stray words, which would later pass for labels."""
        if cells.dtype.kind != "O" or cells.dtype == "category":
            return cells
        if cell.are_codes(cells):
            return cells
        if padded := cell.leading_zero(cells):  # its first rows may have passed for codes
            self._numerals.settle([cells])
        numbers = cell.read_quantity(f"Column {cells.name!r}", cells, self._numerals.parse)
        return pd.Series(numbers, cells.index, name=cells.name) if padded and numbers is not None else cells

    def _positions(self, names: Sequence[str]) -> list[int]:
        return find_columns(names, self.names, str(self.path))

    def _raw(self, columns: Sequence[str], text: Collection[str]) -> Iterator[pd.DataFrame]:
        """The source's frames, under the columns' names and without the rows that are left out."""
        positions, start = self._positions(columns), 0
        as_labels = {j for j, name in zip(positions, columns, strict=True) if name in text}
        for frame in self._source.frames(positions, as_labels):
            start += len(frame)
            if self._kept is not None:
                if start > len(self._kept):
                    raise changed_error(self.path)
                frame = frame[self._kept[start - len(frame) : start]]
            if len(frame):
                yield frame.set_axis(columns, axis=1)

    def _parse(
        self, raw: pd.DataFrame, text: Collection[str], *, strict: bool = False
    ) -> dict[str, pd.Series]:
        """Numbers in each column outside ``text`` that holds only those. If ``strict``, they all must."""
        columns = dict(raw.items())
        if self._source.delimiter:
            first = (cells.iloc[:HEAD_ROWS] for name, cells in columns.items() if name not in text)
            self._numerals.settle(map(self._blank_missing, first), firm=False)
            columns = {name: self._numerals.from_text(c, name not in text) for name, c in columns.items()}
        columns = {name: self._blank_missing(cells) for name, cells in columns.items()}
        free = [c for name, c in columns.items() if name not in text and (strict or c.dtype != "category")]
        self._numerals.settle(free)
        for cells in (cells for cells in free if cells.dtype != np.float64):
            title = f"Column {cells.name!r}"
            numbers, words = cell.read_numbers(title, cells, self._numerals.parse)
            if strict:
                cell.refuse_words(title, cells, words)
            if not words.any() and (strict or not cell.are_codes(cells)):
                cell.warn_if_codes(title, cells)
                columns[cells.name] = pd.Series(numbers, cells.index, name=cells.name, copy=False)
        return columns

    def _blank_missing(self, cells: pd.Series) -> pd.Series:
        return cells.mask(self._numerals.find(cells, self._missing)) if self._missing else cells


def changed_error(path: Path) -> InputError:
    """The error for a file whose rows differ between two readings."""
    return InputError(f"{path} changed while it was being read. Try again when it is complete.")


def _join(parts: list[pd.Series], index: pd.Index) -> pd.Series:
    first = parts[0]
    if first.dtype in (np.float64, object) and all(part.dtype == first.dtype for part in parts):
        values = memory.spill(np.concatenate([part.to_numpy() for part in parts]))
        return pd.Series(values, index, first.dtype, first.name, copy=False)
    joined = pd.concat(parts)
    return joined.astype("category") if first.dtype == "category" else joined
