"""The files of Stata, SPSS and SAS, whose codes can stand for labels."""

import codecs
import mmap
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from odrl_torch.data.cells import as_number, as_text, listed, match_labels
from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.tables.decoding import ENCODING_REMEDY, check_encoding, guess_text
from odrl_torch.tables.source import Source, header_names, numbered, reading

PROGRAMS = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}

_RECORD_BYTES, _MEMBER = 80, b"HEADER RECORD*******MEMB"
_STEPS_A_READ = 8  # ReadStat walks from the top of the file at each read, so reads are long
# Text is asked for in the encoding that keeps its bytes. ReadStat would give up at one bad letter.
_BYTES = "ISO-8859-1"


class Labelled(Source):
    """A file of one of the ``PROGRAMS``. Its own codes for missing are missing, as are those in ``missing``.

    SAS keeps value labels in a catalog, which is read if it lies beside the file with the same name or as
    ``formats.sas7bcat``.
    """

    def __init__(self, path: Path, kind: str, encoding: str | None, missing: Sequence[str]) -> None:
        self.path, self._kind = path, kind
        self._given, self._declared = encoding and check_encoding(encoding), None
        _check_whole(path, kind)
        with suppress(InputError, LookupError):
            self._declared = codecs.lookup(self._about(None).file_encoding or "").name
        about = self._about(_BYTES)
        self.n_rows, self._fields = about.number_rows, about.column_names
        self.names = header_names(map(self._decode, self._fields))
        self.value_labels, self._missing = {}, {}
        by_field = about.variable_value_labels or self._catalog_labels(about.original_variable_types)
        for j, field in enumerate(self._fields):
            found = {self._decode(k): as_text(self._decode(v)) for k, v in by_field.get(field, {}).items()}
            # The caller may name a missing value by its code or by its label.
            gaps = [code for code, label in found.items() if match_labels([code, label], missing).max() >= 0]
            # A scale often has blank labels, or its own numbers, between the words at its ends.
            labels = {k: v for k, v in found.items() if k not in gaps and v and v != as_text(k)}
            if gaps:
                self._missing[j] = gaps
            if labels:
                self.value_labels[j] = labels

    def labelled(self, positions: list[int]) -> dict[int, int]:
        """Those whose every value has a label. A scale that is labelled only at its ends stays a scale."""
        values: dict[int, set[Hashable]] = {j: set() for j in positions if j in self.value_labels}
        for frame in self._parts(list(values), set()) if values else ():
            for found, (_, cells) in zip(values.values(), frame.items(), strict=True):
                found.update(cells[cells != ""].dropna().tolist())
        counts = {}
        for j, found in values.items():
            used = {code: label for code, label in self.value_labels[j].items() if code in found}
            if used and (len(used) == len(found) or any(isinstance(code, str) for code in used)):
                counts[j] = len(used)
            elif used:
                shown = listed(f"{as_text(code)} = {label}" for code, label in used.items())
                warn(
                    f"Column {self.names[j]!r} has labels for only some of its values ({shown}), so it is "
                    "read as numbers. If one stands for a missing value, give its code with --missing. If "
                    "the column holds categories, name it in --categorical.",
                    DataWarning,
                )
        return counts

    def frames(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        return numbered(self._parts(positions, text))

    def _parts(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        fields, step, start = [self._fields[j] for j in positions], _STEPS_A_READ * self.step, 0
        while self.n_rows is None or start < self.n_rows:
            rows = {"usecols": fields, "row_offset": start, "row_limit": step}
            frame = self._read(self.path, self._kind, encoding=_BYTES, **rows)[0]
            columns = (self._cells(j, frame[self._fields[j]], j in text) for j in positions)
            yield pd.DataFrame(dict(enumerate(columns)), copy=False)
            if len(frame) < step:
                return
            start += step

    def _cells(self, position: int, cells: pd.Series, as_labels: bool) -> pd.Series:
        if cells.dtype.kind == "O":
            cells = cells.map({value: self._decode(value) for value in cells.dropna().unique()})
        if position in self._missing:
            cells = cells.mask(cells.isin(self._missing[position]))
        if not as_labels or not (labels := self.value_labels.get(position)):
            return cells
        cells = cells.map({code: labels.get(code, as_text(code)) for code in cells.dropna().unique()})
        # Labels such as "1", "2" and "3 or more" are deliberate, and not numbers with a stray word.
        return cells.astype("category" if None in map(as_number, labels.values()) else object)

    def _decode(self, value: Hashable) -> Hashable:
        """Text in the caller's encoding, or the file's own, or the one that its bytes show."""
        if not isinstance(value, str) or value.isascii():
            return value
        data = value.encode(_BYTES)
        if encoding := self._given or self._declared:
            with suppress(UnicodeError):
                return data.decode(encoding)
            # These programs cut text at a number of bytes, which may fall within its last letter.
            with suppress(UnicodeError):
                return codecs.getincrementaldecoder(encoding)().decode(data) + "\ufffd"
        if self._given:
            raise InputError(f"{self.path} has text that is not {self._given}. {ENCODING_REMEDY}")
        return guess_text(data, self.path)

    def _catalog_labels(self, formats: dict[str, str | None]) -> dict[str, dict[Hashable, str]]:
        beside = (self.path.with_suffix(".sas7bcat"), self.path.with_name("formats.sas7bcat"))
        path = next((path for path in beside if path.is_file()), None)
        if PROGRAMS[self._kind] != "SAS" or path is None:
            return {}
        try:
            catalog = self._read(path, "sas7bcat", encoding=_BYTES)[1].value_labels
        except InputError:
            message = f"The value labels in {path} cannot be read, so codes are read as numbers."
            warn(f"{message} Name the columns that hold categories in --categorical.", DataWarning)
            return {}
        by_format = {_format_name(name): labels for name, labels in catalog.items()}
        return {field: by_format.get(_format_name(name), {}) for field, name in formats.items()}

    def _about(self, encoding: str | None) -> Any:
        return self._read(self.path, self._kind, encoding=encoding, metadataonly=True)[1]

    def _read(self, path: Path, kind: str, **options: Any) -> tuple[pd.DataFrame, Any]:
        import pyreadstat

        read = getattr(pyreadstat, f"read_{kind}")
        with reading(path, f"a file of {PROGRAMS[self._kind]}"):
            try:
                return read(str(path), **options)
            except OverflowError:  # a date beyond Python's calendar, as a code for "never" can be
                return read(str(path), disable_datetime_conversion=True, **options)


def _check_whole(path: Path, kind: str) -> None:
    """Refuse what would pass for a table: Stata's labels come last, and a transport file counts no rows."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data[:11] == b"<stata_dta>" and data.rfind(b"</stata_dta>") < 0:
            raise InputError(f"{path} is truncated: it lacks the end of a Stata file.")
        if kind == "xport" and len(data) % _RECORD_BYTES:
            raise InputError(f"{path} is truncated: it ends within a record.")
        if kind == "xport" and data.find(_MEMBER) != data.rfind(_MEMBER):
            raise InputError(f"{path} holds several tables. Export the one you need to a file of its own.")


def _format_name(name: str | None) -> str:
    """A SAS format without its width, as SEXF for sexf8."""
    return (name or "").rstrip("0123456789.").upper()
