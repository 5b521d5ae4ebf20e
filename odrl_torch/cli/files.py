"""Open the table that a command was given."""

from collections.abc import Sequence

from odrl_torch.cli.config import Settings
from odrl_torch.data.schema import Schema
from odrl_torch.tables.table import ReadOptions, TableFile


def open_table(settings: Settings, expected: Sequence[str], fitted: Settings | None = None) -> TableFile:
    """The file in ``settings``. Spellings of missing that the ``fitted`` run was given still hold."""
    fitted = fitted or {}
    missing = [*fitted.get("missing", ()), *(settings["missing"] or ())]
    given = {name: settings[name] for name in ("encoding", "delimiter", "decimal", "sheet")}
    options = ReadOptions(**given, missing=missing, fitted_decimal=fitted.get("decimal"))
    return TableFile(settings["data"], expected, options)


def label_columns(schema: Schema, table: TableFile, inputs: Sequence[str]) -> list[str]:
    """The file's names for those of the schema's ``inputs`` that are not numbers."""
    numbers = {column.name for column in schema.columns if column.levels is None}
    return table.find([name for name in inputs if name not in numbers])
