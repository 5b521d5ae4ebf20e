"""Delimited output that is written as it is produced, and is safe to open in a spreadsheet."""

import csv
import gzip
import io
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd

from odrl_torch.errors import InputError
from odrl_torch.persistence.atomic import atomic_write, check_writable

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def check_output(path: str | None, overwrite: bool) -> None:
    """Refuse an output file that exists, or whose name promises another format."""
    if path is not None:
        _delimiter(path)
        check_writable(path, overwrite)


@contextmanager
def open_output(path: str | None, overwrite: bool) -> Iterator[Any]:
    """A csv writer to ``path``, which appears only when complete, or to standard output."""
    with ExitStack() as stack:
        file: IO[str] = sys.stdout
        if path is not None:
            partial = stack.enter_context(atomic_write(path, overwrite=overwrite))
            raw: Any = stack.enter_context(partial.open("wb"))
            if path.lower().endswith(".gz"):
                raw = stack.enter_context(gzip.GzipFile("", "wb", 6, raw, mtime=0))
            file = stack.enter_context(io.TextIOWrapper(raw, "utf-8", newline=""))
        yield csv.writer(_NewlineEnded(file), delimiter="," if path is None else _delimiter(path))


def inert(value: Any) -> str:
    """A cell's text, with an apostrophe before any that a spreadsheet would run as a formula.

    Example:
        >>> [inert(cell) for cell in ("=1+1", "-1", "007", None)]
        ["'=1+1", '-1', '007', '']
    """
    if not isinstance(value, str):
        if pd.isna(value) is True:
            return ""
        value = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return "'" + value if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value


class _NewlineEnded:
    """Ends rows with LF. Asking csv for that ending would stop it from quoting a cell that holds a CR."""

    def __init__(self, file: IO[str]) -> None:
        self._file = file

    def write(self, row: str) -> int:
        return self._file.write(row[:-2] + "\n")


def _delimiter(path: str) -> str:
    suffix = Path(path.lower().removesuffix(".gz")).suffix
    if suffix not in _DELIMITERS:
        raise InputError(f"--out must end in .csv or .tsv, with or without .gz, but got {path}.")
    return _DELIMITERS[suffix]
