"""From a file and the settings that name its columns to the arguments of ``fit`` and ``evaluate``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from odrl_torch import memory
from odrl_torch.cli.config import Settings
from odrl_torch.cli.files import label_columns, open_table
from odrl_torch.cli.options import flag
from odrl_torch.data import cells as cell
from odrl_torch.data.coding import find_label
from odrl_torch.data.frames import check_complete
from odrl_torch.data.schema import Covariates, Schema
from odrl_torch.errors import InputError
from odrl_torch.tables.stream import is_large, stream_covariates
from odrl_torch.tables.table import TableFile

_ROLES = ("treatment", "outcome", "event", "sample_weight", "groups")
_UNNAMED = re.compile(r"Unnamed: \d+")


@dataclass(frozen=True)
class Inputs:
    """A study's columns, the file's decimal mark, and remarks on what was left out."""

    X: pd.DataFrame | Covariates
    y: pd.Series | None  # a regime may have rewards alone
    keywords: dict[str, Any]
    decimal: str | None
    remarks: list[str]


class _Chosen(NamedTuple):
    """The file's names for the covariates, and for those among them that hold labels and free text."""

    names: list[str]
    labels: list[str]
    texts: list[str]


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
        chosen = _fitted_covariates(table, settings, roles, schema)
    else:
        chosen = _new_covariates(table, settings, roles, by_arm["propensity"], remarks)
    streamed = is_large(table, chosen.names) and not chosen.texts
    others = [*roles.values(), *by_arm["propensity"], *by_arm["cost"]]
    held = others if streamed else [*chosen.names, *others]
    codes = {roles[role] for role in ("treatment", "groups") if role in roles} - set(chosen.names)
    frame = table.read(held, text={*chosen.labels, *chosen.texts, *codes}, scales=[roles["outcome"]])
    frame, kept = frame.astype({name: "category" for name in chosen.labels if name in held}), None
    for role in ("treatment", "outcome") if settings.get("good_outcome") else ("treatment",):
        frame[roles[role]] = as_labels(frame[roles[role]])
    if settings["arms"]:
        kept = _in_arms(frame[roles["treatment"]], settings["arms"])
        remarks.append(
            f"Kept {kept.sum():,} of {len(frame):,} rows, in the arms {cell.listed(settings['arms'])}."
        )
        frame = frame[kept]
        table.keep_rows(kept)
    keywords = {role: frame[name] for role, name in roles.items() if role != "outcome"}
    keywords |= {name: _values(settings[name], table, frame) for name in by_arm if settings[name]}
    if not schema and "event" not in roles:
        _warn_of_dropped_events(frame[roles["outcome"]], _unused(table, [*chosen.names, *others]))
    dropped = [*(settings["drop"] or ()), *(fitted or {}).get("drop", ())]
    unused = _unused(table, [*chosen.names, *others, *dropped]) if schema else []
    if streamed:
        known = schema.columns if schema else ()
        X = stream_covariates(table, chosen.names, labels=chosen.labels, fitted=known)
        X = replace(X, omitted=tuple(unused))
        return Inputs(X, frame[roles["outcome"]], keywords, table.decimal, remarks)
    names = [*schema.inputs(), *chosen.names[len(schema.inputs()) :]] if schema else chosen.names
    # Evaluation never reads the unused columns, but is shown their names, so that it can warn of them.
    blank = pd.DataFrame(False, frame.index, unused)
    covariates = pd.concat([frame[chosen.names].set_axis(names, axis=1), blank], axis=1)
    return Inputs(covariates, frame[roles["outcome"]], keywords, table.decimal, remarks)


def _fitted_covariates(
    table: TableFile, settings: Settings, roles: dict[str, str], schema: Schema
) -> _Chosen:
    known = table.find(schema.inputs())
    further = [name for name in table.find(settings["adjust"] or ()) if name not in known]
    _refuse_roles(further, roles, "--adjust")
    texts = table.find([name for name in schema.inputs() if name not in schema.names])
    labels = [name for name in label_columns(schema, table, schema.inputs()) if name not in texts]
    return _Chosen([*known, *further], labels, texts)


def _new_covariates(
    table: TableFile, settings: Settings, roles: dict[str, str], propensities: list[str], remarks: list[str]
) -> _Chosen:
    texts, labels = table.find(settings["text"] or ()), table.find(settings["categorical"] or ())
    _refuse_roles(texts, roles, "--text")
    dropped = {name.casefold() for name in settings["drop"] or ()}
    if both := [name for name in texts if name.casefold() in dropped]:
        raise InputError(f"--text makes {both[0]!r} a covariate, but --drop names it. Remove it from one.")
    names = list(dict.fromkeys([*_features(table, settings, roles, propensities, remarks), *texts]))
    if strays := set(labels) - {*names, roles["treatment"]}:
        raise InputError(f"--categorical names {cell.listed(sorted(strays))}, which is not a covariate.")
    return _Chosen(names, labels, texts)


def _warn_of_dropped_events(outcome: pd.Series, dropped: list[str]) -> None:
    """The library sees only the covariates, so it would miss an event's column that was left out of them."""
    if dropped and outcome.dtype.kind in "iuf":
        from odrl_torch.problems.reading import warn_if_censored

        warn_if_censored(str(outcome.name), outcome.to_numpy(float), dropped)


def _unused(table: TableFile, accounted: Sequence[str]) -> list[str]:
    known = {name.casefold() for name in accounted}
    return [name for name in table.names if name.casefold() not in known and not _UNNAMED.fullmatch(name)]


def _refuse_roles(covariates: Sequence[str], roles: dict[str, str], option: str) -> None:
    for role in ("treatment", "outcome", "event"):
        if roles.get(role) in covariates:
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


def as_labels(cells: pd.Series) -> pd.Series:
    """Labels as integers or floats if all are numbers. Among doses, "None" is an arm and not missing."""
    codes, values = cell.distinct(f"Column {cells.name!r}", cells)
    numbers = np.array([cell.as_number(value) for value in values], float)
    switches = any(cell.as_text(value).isalpha() for value in values) or cell.are_codes(pd.Series(values))
    if cells.dtype == "category" or switches or (codes < 0).any() or not np.isfinite(numbers).all():
        return cells
    whole = (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53
    return pd.Series(
        memory.spill((numbers.astype(np.int64) if whole else numbers)[codes]), cells.index, copy=False
    )


def _in_arms(treatment: pd.Series, arms: list[str]) -> np.ndarray:
    title = f"treatment (column {treatment.name!r})"
    codes, labels = cell.read_labels(title, treatment)
    check_complete(title, codes < 0, treatment)
    return np.isin(codes, [find_label("Each of --arms", arm, labels) for arm in arms])


def as_constant(text: str) -> float | None:
    """A number or a fraction, or None for the name of a column."""
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError, OverflowError):
        return None


def _columns_in(setting: str | dict[str, str] | None) -> list[str]:
    texts = setting.values() if isinstance(setting, dict) else [setting]
    return list(dict.fromkeys(text for text in texts if text and as_constant(text) is None))


def _values(setting: str | dict[str, str], table: TableFile, frame: pd.DataFrame) -> Any:
    if isinstance(setting, dict):
        return {arm: _values(text, table, frame) for arm, text in setting.items()}
    number = as_constant(setting)
    return frame[table.find([setting])[0]] if number is None else number
