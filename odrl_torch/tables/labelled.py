"""The files of Stata, SPSS and SAS, whose numbers can stand for labels."""

import mmap
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from odrl_torch.data.cells import as_text, listed, match_labels
from odrl_torch.errors import DataWarning, InputError, import_extra, warn
from odrl_torch.tables.source import Source, header_names, numbered, reading

_READERS = {"sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_RECORD_BYTES, _MEMBER = 80, b"HEADER RECORD*******MEMB"
_STEPS_A_READ = 8  # ReadStat walks from the top of the file at each read, so reads are long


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
        with reading(path, "a Stata file"), pd.read_stata(path, iterator=True, compression=None) as reader:
            self._fields = list(reader.variable_labels())
        self.names = header_names(self._fields)

    def frames(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        fields = [self._fields[j] for j in positions]
        options = {"chunksize": self.step, "columns": list(dict.fromkeys(fields)), "compression": None}
        with reading(self.path, "a Stata file"), pd.read_stata(self.path, **options) as reader:
            while True:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
                    frame = next(reader, None)
                if frame is None:
                    return
                frame = frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))
                yield frame[fields].set_axis(frame.index + 1)


class ReadStat(Source):
    """An SPSS or SAS file, of the ``kind`` "sav", "sas7bdat" or "xport". Its codes for missing are missing.

    SAS keeps value labels in a catalog, which is read if it lies beside the file with the same name or as
    ``formats.sas7bcat``.
    """

    def __init__(self, path: Path, kind: str, encoding: str | None, missing: Sequence[str]) -> None:
        self.path, self._kind, self._encoding = path, kind, encoding
        self._library = import_extra("pyreadstat", _READERS[kind].lower(), f"Reading {path}")
        if kind == "xport":
            _check_transport(path)
        about = self._read(path, kind, metadataonly=True)[1]
        self._fields, self.names = about.column_names, header_names(about.column_names)
        self.n_rows, labels = about.number_rows, about.variable_value_labels
        catalogs = [
            c for c in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if c.is_file()
        ]
        if kind != "sav" and catalogs:
            catalog = self._read(catalogs[0], "sas7bcat")[1].value_labels
            formats = {_format_name(name): found for name, found in catalog.items()}
            named = {field: _format_name(name) for field, name in about.original_variable_types.items()}
            labels = {field: formats[name] for field, name in named.items() if name in formats}
        self._labels = {self._fields.index(field): dict(found) for field, found in labels.items()}
        # The caller's own codes for missing are left to be found as codes.
        for found in self._labels.values():
            found.update({code: code for code in found if match_labels([code], missing)[0] >= 0})

    def labelled(self, positions: list[int]) -> dict[int, int]:
        """Those whose every value has a label. A scale that is labelled only at its ends stays a scale."""
        values: dict[int, set[Any]] = {j: set() for j in positions if j in self._labels}
        for frame in self._parts(list(values), set()) if values else ():
            for found, (_, cells) in zip(values.values(), frame.items(), strict=True):
                found.update(cells[cells != ""].dropna().tolist())
        counts = {}
        for j, found in values.items():
            used = [
                f"{as_text(k)} = {label}" for k, label in self._labels[j].items() if k in found and k != label
            ]
            if used and found <= self._labels[j].keys():
                counts[j] = len(used)
            elif used:
                warn(
                    f"Column {self.names[j]!r} has labels for only some of its values ({listed(used)}), so "
                    "none were used. If one stands for a missing value, give its code with --missing. If the "
                    "column holds categories, name it in --categorical.",
                    DataWarning,
                )
        return counts

    def frames(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        return numbered(self._parts(positions, text))

    def _parts(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        fields, step, start = [self._fields[j] for j in positions], _STEPS_A_READ * self.step, 0
        while self.n_rows is None or start < self.n_rows:
            frame = self._read(self.path, self._kind, usecols=fields, row_offset=start, row_limit=step)[0]
            for j in text & self._labels.keys():
                cells = frame[self._fields[j]].astype(object)
                frame[self._fields[j]] = cells.map(self._labels[j]).astype(object).fillna(cells)
            yield frame[fields]
            if len(frame) < step:
                return
            start += step

    def _read(self, path: Path, kind: str, **options: Any) -> tuple[pd.DataFrame, Any]:
        with reading(path, f"a file of {_READERS[self._kind]}"):
            return getattr(self._library, f"read_{kind}")(str(path), encoding=self._encoding, **options)


def _check_transport(path: Path) -> None:
    """A transport file does not count its rows, so a cut or a second table would pass for data."""
    if path.stat().st_size % _RECORD_BYTES:
        raise InputError(f"{path} is truncated: it ends within a record.")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data.find(_MEMBER) != data.rfind(_MEMBER):
            raise InputError(f"{path} holds several tables. Export the one you need to a file of its own.")


def _format_name(name: str | None) -> str:
    """A SAS format without its width, as SEXF for sexf8."""
    return (name or "").rstrip("0123456789.").upper()
