"""From a file and the settings that name its columns to the arguments of ``fit`` and ``evaluate``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.cli.config import Settings
from odrl_torch.cli.options import flag
from odrl_torch.data import cells as cell
from odrl_torch.data.coding import find_label
from odrl_torch.data.schema import Schema
from odrl_torch.data.vectors import check_complete
from odrl_torch.errors import InputError
from odrl_torch.tables.table import ReadOptions, TableFile

_ROLES = ("treatment", "outcome", "sample_weight", "groups")
_UNNAMED = re.compile(r"Unnamed: \d+")


@dataclass(frozen=True)
class Inputs:
    """A study's columns, the file's decimal mark, and remarks on what was left out."""

    X: pd.DataFrame
    y: pd.Series
    keywords: dict[str, Any]
    decimal: str | None
    remarks: list[str]
    unused: tuple[str, ...] = ()  # in an evaluation, columns that nobody has accounted for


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


def read_inputs(settings: Settings, schema: Schema | None = None, fitted: Settings | None = None) -> Inputs:
    """Read a study: for a new fit, or for a model with the given ``schema`` and ``fitted`` settings."""
    roles = {role: settings[role] for role in _ROLES if settings[role]}
    by_arm = {name: _columns_in(settings[name]) for name in ("propensity", "cost")}
    listed = schema.inputs() if schema else [*(settings["features"] or ()), *(settings["drop"] or ())]
    table = open_table(settings, [*roles.values(), *listed], fitted)
    roles = {role: table.find([name])[0] for role, name in roles.items()}
    if roles["treatment"] == roles["outcome"]:
        raise InputError(f"--treatment and --outcome both name {roles['outcome']!r}, but must differ.")
    by_arm = {name: table.find(columns) for name, columns in by_arm.items()}
    remarks: list[str] = []
    if schema:
        known = table.find(schema.inputs())
        further = [name for name in table.find(settings["adjust"] or ()) if name not in known]
        _refuse_roles(further, roles, "--adjust")
        features, labels = [*known, *further], label_columns(schema, table, schema.inputs())
    else:
        features = _features(table, settings, roles, by_arm["propensity"], remarks)
        labels = table.find(settings["categorical"] or ())
        if strays := set(labels) - {*features, roles["treatment"]}:
            raise InputError(f"--categorical names {cell.listed(sorted(strays))}, which is not a covariate.")
    codes = [roles[role] for role in ("treatment", "groups") if role in roles and roles[role] not in features]
    columns = [*features, *roles.values(), *by_arm["propensity"], *by_arm["cost"]]
    frame = table.read(columns, text={*labels, *codes})
    frame = frame.astype(dict.fromkeys(labels, "category"))
    for role in ("treatment", "outcome") if settings.get("good_outcome") else ("treatment",):
        frame[roles[role]] = _as_labels(frame[roles[role]])
    if settings["arms"]:
        kept = _in_arms(frame[roles["treatment"]], settings["arms"])
        remarks.append(
            f"Kept {kept.sum():,} of {len(frame):,} rows, in the arms {cell.listed(settings['arms'])}."
        )
        frame = frame[kept]
    keywords = {role: frame[name] for role, name in roles.items() if role != "outcome"}
    keywords |= {name: _values(settings[name], table, frame) for name in by_arm if settings[name]}
    X, unused = frame[features], list[str]()
    if schema:
        X = X.set_axis([*schema.inputs(), *further], axis=1)
        unused = _unused(table, [*columns, *(settings["drop"] or ()), *(fitted or {}).get("drop", ())])
    return Inputs(X, frame[roles["outcome"]], keywords, table.decimal, remarks, tuple(unused))


def _unused(table: TableFile, accounted: Sequence[str]) -> list[str]:
    known = {name.casefold() for name in accounted}
    return [name for name in table.names if name.casefold() not in known and not _UNNAMED.fullmatch(name)]


def _refuse_roles(covariates: Sequence[str], roles: dict[str, str], option: str) -> None:
    for role in ("treatment", "outcome"):
        if roles[role] in covariates:
            raise InputError(f"{roles[role]!r} is the {flag(role)}, so it cannot be among the {option}.")


def _features(
    table: TableFile, settings: Settings, roles: dict[str, str], propensities: list[str], remarks: list[str]
) -> list[str]:
    if settings["features"] and settings["drop"]:
        raise InputError("--features lists the covariates and --drop lists the rest. Give only one of them.")
    if settings["features"]:
        features = list(dict.fromkeys(table.find(settings["features"])))
        _refuse_roles(features, roles, "--features")
        return features
    # A name that the header repeats is dropped in all its places.
    dropped = [name for name in settings["drop"] or () if name not in table.names]
    taken = {*roles.values(), *propensities, *(settings["drop"] or ()), *table.find(dropped)}
    others = [name for name in table.names if name not in taken]
    features = [name for name in others if not _UNNAMED.fullmatch(name)]
    if unnamed := len(others) - len(features):
        remarks.append(f"Left out {unnamed} column{'s' * (unnamed > 1)} without a name.")
    if not features:
        raise InputError(f"{table.path} has no column left to serve as a covariate.")
    return features


def _as_labels(cells: pd.Series) -> pd.Series:
    """Labels as integers or floats if all are numbers. Among doses, "None" is an arm and not a gap."""
    codes, values = cell.distinct(f"Column {cells.name!r}", cells)
    numbers = np.array([cell.as_number(value) for value in values], float)
    switches = any(cell.as_text(value).isalpha() for value in values)
    if cells.dtype == "category" or switches or (codes < 0).any() or not np.isfinite(numbers).all():
        return cells
    whole = (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53
    return pd.Series((numbers.astype(np.int64) if whole else numbers)[codes], cells.index)


def _in_arms(treatment: pd.Series, arms: list[str]) -> np.ndarray:
    title = f"treatment (column {treatment.name!r})"
    codes, labels = cell.read_labels(title, treatment)
    check_complete(title, codes < 0, treatment)
    return np.isin(codes, [find_label("Each of --arms", arm, labels) for arm in arms])


def _constant(text: str) -> float | None:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError, OverflowError):
        return None


def _columns_in(setting: str | dict[str, str] | None) -> list[str]:
    texts = setting.values() if isinstance(setting, dict) else [setting]
    return list(dict.fromkeys(text for text in texts if text and _constant(text) is None))


def _values(setting: str | dict[str, str], table: TableFile, frame: pd.DataFrame) -> Any:
    if isinstance(setting, dict):
        return {arm: _values(text, table, frame) for arm, text in setting.items()}
    number = _constant(setting)
    return frame[table.find([setting])[0]] if number is None else number
