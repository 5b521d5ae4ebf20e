"""Open the table that a command was given, and choose its rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from odrl_torch.cli.config import Settings, split_items
from odrl_torch.data import cells as cell
from odrl_torch.data.coding import find_label
from odrl_torch.data.schema import Schema
from odrl_torch.errors import InputError, ValidityWarning, suggestion, warn
from odrl_torch.tables.table import ReadOptions, TableFile


def open_table(settings: Settings, expected: Sequence[str]) -> TableFile:
    """The file in ``settings``, whose header should hold the ``expected`` names."""
    given = {
        name: settings.get(name) for name in ("encoding", "delimiter", "decimal", "sheet", "fitted_decimal")
    }
    options = ReadOptions(**given, missing=settings["missing"] or ())
    return TableFile(settings["data"], [*expected, *conditions(settings["where"])], options)


def label_columns(table: TableFile, schemas: Sequence[Schema], inputs: Sequence[str]) -> list[str]:
    """The file's names for those ``inputs`` that a model did not read as numbers.

    Where it read numbers, or labels that are all numbers, the file's value labels are set aside.
    """
    levels: dict[str, list[str]] = {}
    for column in (column for schema in schemas for column in schema.columns):
        levels.setdefault(column.name, []).extend(column.levels or ())
    coded = [name for name in inputs if name in levels and None not in map(cell.as_number, levels[name])]
    table.ignore_labels(table.find(coded))
    return table.find([name for name in inputs if levels.get(name) != []])


def conditions(where: Sequence[str] | None) -> dict[str, list[str]]:
    """The values that ``--where`` allows in each column."""
    allowed: dict[str, list[str]] = {}
    for condition in where or ():
        name, equals, value = condition.partition("=")
        if not equals or not name.strip() or name.strip()[-1] in "!<>":
            raise InputError(f"--where takes COLUMN=VALUE, as in --where PARAMCD=OS, but got {condition!r}.")
        allowed.setdefault(name.strip(), []).append(value.strip())
    return allowed


def choose_rows(table: TableFile, settings: Settings, treatment: str | None = None) -> list[str]:
    """Have the table give only the rows that ``--where`` and ``--arms`` keep, and return their counts."""
    where: dict[str, list[str]] = {}
    for name, values in conditions(settings["where"]).items():
        where.setdefault(table.find([name])[0], []).extend(values)
    by_arm = [treatment] if treatment and settings["arms"] else []
    if not where and not by_arm:
        return []
    frame = table.read([*where, *by_arm], text=[*where, *by_arm])
    kept, remarks = np.ones(len(frame), bool), []
    for name, values in where.items():
        meets = _meets(table, frame[name][kept], values)
        remarks.append(f"Kept {meets.sum():,} of {len(meets):,} rows, where {name!r} is {_either(values)}.")
        kept[kept] = meets
    for name in by_arm:
        codes, labels = cell.read_labels(f"treatment (column {name!r})", frame[name][kept])
        arms = [table.label_of(name, arm) for arm in settings["arms"]]
        meets = np.isin(codes, [find_label("Each of --arms", arm, labels) for arm in arms])
        blank = int(np.count_nonzero(codes < 0))
        remarks.append(
            f"Kept {meets.sum():,} of {len(meets):,} rows, in the arms {cell.listed(arms)}. Left out "
            f"{blank:,} with no arm and {len(meets) - meets.sum() - blank:,} in other arms."
        )
        kept[kept] = meets
    table.keep_rows(kept)
    return remarks


def warn_of_other_rows(table: TableFile, fitted_where: Sequence[str] | None) -> None:
    """Warn of rows that the fit's ``--where`` would have left out, in the columns that this table has."""
    for name, values in conditions(fitted_where).items():
        if not table.has(name):
            continue
        found, total, others = table.find([name]), 0, 0
        for rows, _ in table.chunks(found, text=found):
            total += len(rows)
            others += int(np.sum(~_meets(table, rows[found[0]], values, required=False)))
        if others:
            warn(
                f"The rule was learnt only from rows where {name!r} is {_either(values)}, and {others:,} of "
                f"these {total:,} rows are different. It may not suit them. To leave them out, give "
                "--where.",
                ValidityWarning,
            )


def _either(values: Sequence[str]) -> str:
    return " or ".join(repr(value) if value else "blank" for value in values)


def _meets(table: TableFile, cells: pd.Series, wanted: list[str], required: bool = True) -> np.ndarray:
    """Which cells are among the values wanted. A ``required`` one that no row has is likely a slip."""
    codes, values = cell.distinct(f"Column {cells.name!r}", cells)
    texts = np.array([cell.as_text(value) for value in values], object)

    def rows_with(written: str) -> np.ndarray:
        label = table.label_of(str(cells.name), written)
        if cell.spells_missing(label):
            return cell.is_blank(cells)
        exact = texts == cell.as_text(label)
        same = exact if exact.any() else cell.match_labels(values, [label]) == 0
        return np.append(same, False)[codes]

    meets = np.zeros(len(cells), bool)
    for written in wanted:
        # A comma separates values, unless it is part of one.
        for value in [written] if rows_with(written).any() else split_items(written) or [written]:
            if not (rows := rows_with(value)).any() and required:
                hint = suggestion(value, texts[:1000]) or f" It has {cell.listed(texts)}."
                raise InputError(f"--where keeps no rows with {value!r} in column {cells.name!r}.{hint}")
            meets |= rows
    return meets
