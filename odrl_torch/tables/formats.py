"""A file's format, told from its first bytes."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from odrl_torch.errors import InputError, suggestion
from odrl_torch.tables.decoding import open_bytes
from odrl_torch.tables.delimited import Delimited
from odrl_torch.tables.labelled import ReadStat, Stata
from odrl_torch.tables.records import Feather, JsonLines, Parquet
from odrl_torch.tables.source import Source
from odrl_torch.tables.workbook import Workbook

_READ = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1\x15",
    "feather": rb"ARROW1\0\0",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*",
    "json": rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*\"|\xff\xfe\{\0",
}
_UNREAD = {
    "a catalog of SAS formats": rb"\0{12}\xc2\xea\x81",
    "a SAS file from PROC CPORT": rb"\*\*COMPRESSED\*\*",
    "an R data file": rb"RD[AX][23]\n|X\n\0\0",
    "a pickle": rb"\x80[\x02-\x05]",
    "a PDF": rb"%PDF",
    "a web page or XML": rb"(?i)\s*<(!doctype|html|\?xml)",
}
_APPLIES_TO = {
    "encoding": ("text", "json", "sav", "sas7bdat", "xport"),
    "delimiter": ("text",),
    "sheet": ("workbook",),
}


@dataclass(frozen=True)
class ReadOptions:
    """What a file cannot always show by itself. None means that it is detected.

    Attributes:
        encoding: The character encoding of a text, SPSS or SAS file.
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


def open_source(path: Path, expected: Sequence[str], options: ReadOptions) -> Source:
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
        case "sav" | "sas7bdat" | "xport":
            return ReadStat(path, kind, options.encoding, options.missing)
        case "feather":
            return Feather(path)
        case "stata":
            return Stata(path)
    return Parquet(path)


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
            f"{path} must be unpacked first. Only text can be read compressed, by gzip, bzip2 or xz."
        )
    return kind
