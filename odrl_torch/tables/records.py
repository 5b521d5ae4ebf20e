"""Formats that name their columns and type their cells: Parquet, Feather and JSON Lines."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from odrl_torch.errors import InputError
from odrl_torch.tables.decoding import read_lines
from odrl_torch.tables.source import Source, header_names, numbered, reading

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Parquet(Source):
    """A Parquet file, or a folder of them. A subfolder such as ``site=north`` gives a column."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._files = _files_in(path) if path.is_dir() else [path]
        self.n_rows, fields = 0, {}
        for file in self._files:
            with _open_parquet(file) as reader:
                self.n_rows += reader.metadata.num_rows
                fields[file] = reader.schema_arrow.names
        # A column that only some files have is refused later, if it is read.
        first = fields[self._files[0]]
        later = (name for file in self._files for name in (*fields[file], *self._partition(file)))
        self._fields = [*first, *(name for name in dict.fromkeys(later) if name not in first)]
        self.names = _arrow_names(self._fields)

    def frames(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        fields, labels = [self._fields[j] for j in positions], {self._fields[j] for j in text}
        return numbered(frame for file in self._files for frame in self._read(file, fields, labels))

    def _read(self, file: Path, fields: list[str], labels: set[str]) -> Iterator[pd.DataFrame]:
        with _open_parquet(file) as reader:
            own, partition = reader.schema_arrow.names, self._partition(file)
            if absent := [name for name in fields if name not in own and name not in partition]:
                raise InputError(
                    f"{file} has no column {absent[0]!r}, which other files in {self.path} have."
                )
            stored = [name for name in dict.fromkeys(fields) if name in own]
            for batch in reader.iter_batches(self.step, columns=stored, use_threads=False):
                shared = {name: value for name, value in partition.items() if name not in own}
                yield _to_pandas(batch, labels).assign(**shared)[fields]

    def _partition(self, file: Path) -> dict[str, str | None]:
        folders = file.relative_to(self.path).parts[:-1]
        pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
        return {name: None if value == _NO_PARTITION else value for name, value in pairs}


class Feather(Source):
    """A Feather (Arrow IPC) file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path, "Feather"), pa.memory_map(str(path)) as file:
            self.names = _arrow_names(pa.ipc.open_file(file).schema.names)

    def frames(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        return numbered(self._read(positions, text))

    def _read(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        with reading(self.path, "Feather"), pa.memory_map(str(self.path)) as file:
            reader = pa.ipc.open_file(file)
            labels = {reader.schema.names[j] for j in text}
            for batch in map(reader.get_batch, range(reader.num_record_batches)):
                for start in range(0, len(batch), self.step):
                    yield _to_pandas(batch.select(positions).slice(start, self.step), labels)


class JsonLines(Source):
    """A JSON object on each line. A key that a line lacks is a missing value there."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self._encoding = path, encoding
        self._fields = list({key: None for _, record in self._records() for key in record})
        self.names = header_names(self._fields)

    def frames(self, positions: list[int], text: set[int]) -> Iterator[pd.DataFrame]:
        records, fields = self._records(), [self._fields[j] for j in positions]
        while block := dict(islice(records, self.step // 4)):
            cells = [[record.get(field) for field in fields] for record in block.values()]
            yield pd.DataFrame(cells, index=list(block), dtype=object)

    def _records(self) -> Iterator[tuple[int, dict[str, object]]]:
        blocks = read_lines(self.path, self._encoding)
        lines = (line for block in blocks for line in io.StringIO(block, newline=None))
        for number, line in enumerate(lines, start=1):
            try:
                record = json.loads(line) if line.strip() else {}
                if not isinstance(record, dict):
                    raise ValueError("it holds a list or a single value")
            except (ValueError, RecursionError) as error:
                raise InputError(
                    f"Line {number} of {self.path} is not one JSON object ({getattr(error, 'msg', error)}). "
                    "JSON is read only as JSON Lines: one object for each subject, each on a line of its own."
                ) from error
            if record:
                yield number, record


@contextmanager
def _open_parquet(file: Path) -> Iterator["pa.parquet.ParquetFile"]:
    from pyarrow.parquet import ParquetFile

    # With a small buffer a row group is read page by page, however large it is.
    with reading(file, "Parquet"), ParquetFile(file, buffer_size=2**18, pre_buffer=False) as reader:
        yield reader


def _files_in(folder: Path) -> list[Path]:
    """In the order that pandas and Spark read them, and likewise without _SUCCESS or hidden files."""
    found = (file for file in sorted(folder.rglob("*"), key=Path.as_posix) if file.is_file())
    files = [f for f in found if not any(part[0] in "._" for part in f.relative_to(folder).parts)]
    for file in files:
        with file.open("rb") as stream:
            if stream.read(4) != b"PAR1":
                raise InputError(
                    f"{folder} is a folder, which must hold only Parquet files, but {file} is not one."
                )
    if not files:
        raise InputError(f"{folder} is an empty folder. Name a file, or a folder of Parquet files.")
    return files


def _arrow_names(fields: list[str]) -> list[str]:
    return ["" if name.startswith("__index_level_") else name for name in header_names(fields)]


def _to_pandas(batch: pa.RecordBatch, labels: set[str]) -> pd.DataFrame:
    # Long IDs with a missing one among them would be rounded as floats.
    exact = any(batch.column(name).null_count for name in labels.intersection(batch.schema.names))
    return batch.to_pandas(ignore_metadata=True, integer_object_nulls=exact, use_threads=False)
