"""From a file and the settings that name its columns to the arguments of ``fit`` and ``evaluate``."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from odrl_torch import memory
from odrl_torch.checks.leaks import id_columns, warn_of_repeated_ids
from odrl_torch.cli.config import Settings, as_constant
from odrl_torch.cli.options import flag
from odrl_torch.cli.rows import choose_rows, conditions, open_table
from odrl_torch.data import cells as cell
from odrl_torch.data.schema import Covariates, Schema
from odrl_torch.data.stages import Stage, by_arm
from odrl_torch.errors import DataWarning, InputError, silenced, warn
from odrl_torch.limits.kinds import harm_columns
from odrl_torch.tables.stream import is_large, stream_covariates
from odrl_torch.tables.table import TableFile

_ROLES = ("treatment", "outcome", "event", "sample_weight", "groups")
# Settings that name values of a column, which in Stata, SPSS and SAS may be codes or labels.
_VALUES_OF = {
    "treatment": ("control", "baseline", "propensity", "cost"),
    "outcome": ("good_outcome",),
    "event": ("cause", "censored"),
}
_UNNAMED = re.compile(r"Unnamed: \d+")


@dataclass(frozen=True)
class Inputs:
    """A study, as it was read.

    Attributes:
        X: The covariates, or for stages all the columns that they name.
        y: The outcome. A regime may have rewards alone.
        keywords: The other columns, by the names that ``fit`` and ``evaluate`` give them.
        settings: The command's settings, with labels in place of codes and the file's decimal mark.
        remarks: What was left out, in words.
        by: The columns of the subgroups, if any were named.
    """

    X: pd.DataFrame | Covariates
    y: pd.Series | None
    keywords: dict[str, Any]
    settings: Settings
    remarks: Sequence[str] = ()
    by: pd.DataFrame | None = None


class Columns(NamedTuple):
    """The columns of X, by the file's names.

    Attributes:
        names: All of them.
        labels: Those that hold labels.
        texts: Those that hold free text.
        treatments: Those that hold a stage's arm.
        rewards: Those that hold a stage's reward.
        schema: A model's schema, which describes the first of them.
        in_memory: Whether they are needed as a data frame, however large.
    """

    names: list[str]
    labels: Sequence[str] = ()
    texts: Sequence[str] = ()
    treatments: Sequence[str] = ()
    rewards: Sequence[str] = ()
    schema: Schema | None = None
    in_memory: bool = False


def read_inputs(settings: Settings, stages: Sequence[Stage] = ()) -> Inputs:
    """Read the study of a new fit."""
    listed = [*(settings["features"] or ()), *(settings["drop"] or ()), *named_by(stages)]
    table = open_study(settings, listed)
    columns = stage_columns(table, settings, stages) if stages else _new_covariates(table, settings)
    inputs = read_study(table, settings, columns)
    if stages:
        return inputs
    if inputs.y is not None and not settings["event"] and inputs.y.dtype.kind in "iuf":
        from odrl_torch.problems.reading import warn_if_censored

        # The library sees only the covariates, so it would miss an event's column that was left out.
        others = _unused(table, [*columns.names, *_other_columns(table, settings)])
        warn_if_censored(str(inputs.y.name), inputs.y.to_numpy(float), others)
    if unnamed := sum(bool(_UNNAMED.fullmatch(name)) for name in table.names if not settings["features"]):
        remark = f"Left out {unnamed} column{'s' * (unnamed > 1)} without a name."
        return replace(inputs, remarks=[*inputs.remarks, remark])
    return inputs


def open_study(settings: Settings, expected: Sequence[str]) -> TableFile:
    """The file, whose header should hold the columns that have a role and the ``expected`` ones."""
    return open_table(settings, [*filter(None, map(settings.get, _ROLES)), *expected])


def read_study(table: TableFile, settings: Settings, columns: Columns) -> Inputs:
    """Read the ``columns`` of X, and those that the settings give another role."""
    roles, others = _roles(table, settings), _other_columns(table, settings)
    remarks = choose_rows(table, settings, roles.get("treatment"))
    settings = settings | _labels_for_codes(table, settings, roles)
    streamed = not columns.in_memory and not columns.texts and is_large(table, columns.names)
    held = others if streamed else [*columns.names, *others]
    arms = [*columns.treatments, *(name for role, name in roles.items() if role == "treatment")]
    codes = {roles["groups"]} - set(columns.names) if "groups" in roles else set()
    scales = [*columns.rewards, *(name for role, name in roles.items() if role == "outcome")]
    frame = table.read(held, text={*columns.labels, *columns.texts, *arms, *codes}, scales=scales)
    frame = frame.astype({name: "category" for name in columns.labels if name in held and name not in arms})
    for name in [*arms, *(scales if settings.get("good_outcome") else ())]:
        frame[name] = _as_labels(frame[name], keep=name in columns.labels)
    for name in {*arms, *scales, roles.get("event")}.intersection(frame):
        remarks += _check_value_labels(table, frame[name])
    keywords = {role: frame[name] for role, name in roles.items()}
    keywords |= {
        name: _values(settings[name], table, frame) for name in ("propensity", "cost") if settings[name]
    }
    if "groups" not in roles:
        _warn_of_visits(table, frame[arms[0]], others)
    X = _covariates(table, settings, columns, None if streamed else frame)
    by = frame[list(dict.fromkeys(table.find(settings["by"])))] if settings["by"] else None
    return Inputs(
        X, keywords.pop("outcome", None), keywords, settings | {"decimal": table.decimal}, remarks, by
    )


def named_by(stages: Sequence[Stage]) -> list[str]:
    """The columns that some stages name."""
    named = [
        name
        for stage in stages
        for name in (
            *stage.own,
            stage.treatment,
            stage.reward,
            *by_arm(stage.cost),
            *by_arm(stage.propensity),
        )
    ]
    return list(dict.fromkeys(name for name in named if isinstance(name, str)))


def stage_columns(table: TableFile, settings: Settings, stages: Sequence[Stage]) -> Columns:
    """The columns of a regime."""
    names, labels = (
        list(dict.fromkeys(table.find(named_by(stages)))),
        table.find(settings["categorical"] or ()),
    )
    if strays := sorted(set(labels) - set(names)):
        raise InputError(f"--categorical names {strays[0]!r}, which is not a covariate of any stage.")
    treatments = table.find([stage.treatment for stage in stages])
    rewards = table.find([stage.reward for stage in stages if stage.reward])
    return Columns(names, labels, treatments=treatments, rewards=rewards, in_memory=True)


def fitted_covariates(table: TableFile, settings: Settings, schema: Schema) -> Columns:
    """The covariates of a model, and further confounders. A randomised trial may lack some of the first."""
    present = [name for name in schema.inputs() if table.has(name) or not settings["propensity"]]
    known = table.find(present)
    further = [name for name in table.find(settings["adjust"] or ()) if name not in known]
    _refuse_roles(further, _roles(table, settings), "--adjust")
    texts = table.find([name for name in present if name not in schema.names])
    labels = [name for name in label_columns(table, [schema], present) if name not in texts]
    return Columns([*known, *further], labels, texts, schema=schema, in_memory=present != schema.inputs())


def label_columns(table: TableFile, schemas: Sequence[Schema], inputs: Sequence[str]) -> list[str]:
    """The file's names for those ``inputs`` that a model did not read as numbers.

    Where it read numbers, or labels that are all numbers, the file's value labels are set aside.
    """
    columns = [column for schema in schemas for column in schema.columns if column.name in inputs]
    coded = {c.name for c in columns if None not in map(cell.as_number, c.levels or ())}
    worded = {c.name for c in columns} - coded
    table.ignore_labels(table.find(list(coded - worded)))
    numbers = {c.name for c in columns if c.levels is None} - {c.name for c in columns if c.levels}
    return table.find([name for name in inputs if name not in numbers])


def _new_covariates(table: TableFile, settings: Settings) -> Columns:
    roles = _roles(table, settings)
    texts, labels = table.find(settings["text"] or ()), table.find(settings["categorical"] or ())
    _refuse_roles(texts, roles, "--text")
    dropped = {name.casefold() for name in settings["drop"] or ()}
    if both := [name for name in texts if name.casefold() in dropped]:
        raise InputError(f"--text makes {both[0]!r} a covariate, but --drop names it. Remove it from one.")
    names = list(dict.fromkeys([*_features(table, settings, roles), *texts]))
    if strays := set(labels) - {*names, roles["treatment"]}:
        raise InputError(f"--categorical names {cell.listed(sorted(strays))}, which is not a covariate.")
    return with_harms(table, Columns(names, labels, texts), settings.get("limits"))


def with_harms(table: TableFile, columns: Columns, limits: Any) -> Columns:
    """The library takes a harm's column from X, although it is an outcome."""
    if not (harms := table.find(harm_columns(limits))):
        return columns
    table.ignore_labels(harms)
    return columns._replace(names=list(dict.fromkeys([*columns.names, *harms])), in_memory=True)


def _features(table: TableFile, settings: Settings, roles: dict[str, str]) -> list[str]:
    if settings["features"] and settings["drop"]:
        raise InputError("--features lists the covariates and --drop lists the rest. Give only one of them.")
    if settings["features"]:
        _refuse_roles(features := table.find(settings["features"]), roles, "--features")
        return features
    # A name that the header repeats is dropped in all its places.
    dropped = settings["drop"] or ()
    taken = {*roles.values(), *dropped, *table.find([name for name in dropped if name not in table.names])}
    taken.update(table.find([*columns_in(settings["propensity"]), *_fixed_columns(settings)]))
    features = [name for name in table.names if name not in taken and not _UNNAMED.fullmatch(name)]
    if not features:
        raise InputError(f"{table.path} has no column left to serve as a covariate.")
    return features


def _covariates(
    table: TableFile, settings: Settings, columns: Columns, frame: pd.DataFrame | None
) -> pd.DataFrame | Covariates:
    """X, from the frame or else in a scratch file. An evaluation also gets the unused columns' names."""
    schema, unused = columns.schema, []
    if schema is not None:
        explained = [*(settings["drop"] or ()), *conditions(settings["where"])]
        unused = _unused(table, [*columns.names, *_other_columns(table, settings), *explained])
    if frame is None:
        X = stream_covariates(
            table, columns.names, labels=columns.labels, fitted=schema.columns if schema else ()
        )
        return replace(X, omitted=tuple(unused))
    fitted = [name for name in schema.inputs() if table.has(name)] if schema else []
    X = frame[columns.names].set_axis([*fitted, *columns.names[len(fitted) :]], axis=1)
    return pd.concat([X, pd.DataFrame(False, frame.index, unused)], axis=1)


def _roles(table: TableFile, settings: Settings) -> dict[str, str]:
    roles = {role: table.find([settings[role]])[0] for role in _ROLES if settings.get(role)}
    if "outcome" in roles and roles["outcome"] == roles.get("treatment"):
        raise InputError(f"--treatment and --outcome both name {roles['outcome']!r}, but must differ.")
    return roles


def _other_columns(table: TableFile, settings: Settings) -> list[str]:
    """The columns that are read beside X."""
    named = [*columns_in(settings["propensity"]), *columns_in(settings["cost"]), *(settings["by"] or ())]
    return [*_roles(table, settings).values(), *(table.find([name])[0] for name in named)]


def _fixed_columns(settings: Settings) -> list[str]:
    """Those in which ``--where`` leaves one value."""
    return [
        name
        for name, (value, *more) in conditions(settings["where"]).items()
        if not more and "," not in value
    ]


def _unused(table: TableFile, accounted: Sequence[str]) -> list[str]:
    known = {name.casefold() for name in accounted}
    return [name for name in table.names if name.casefold() not in known and not _UNNAMED.fullmatch(name)]


def _refuse_roles(covariates: Sequence[str], roles: dict[str, str], option: str) -> None:
    for role in ("treatment", "outcome", "event"):
        if roles.get(role) in covariates:
            raise InputError(f"{roles[role]!r} is the {flag(role)}, so it cannot be among the {option}.")


def _labels_for_codes(table: TableFile, settings: Settings, roles: dict[str, str]) -> Settings:
    labelled: Settings = {}
    for role in _VALUES_OF.keys() & roles.keys():
        for name in filter(settings.get, _VALUES_OF[role]):
            value, column = settings[name], roles[role]
            if isinstance(value, dict):
                labelled[name] = {table.label_of(column, key): item for key, item in value.items()}
            elif isinstance(value, list):
                labelled[name] = [table.label_of(column, item) for item in value]
            elif name not in ("propensity", "cost"):  # which name no arm unless they are a mapping
                labelled[name] = table.label_of(column, value)
    return labelled


def _check_value_labels(table: TableFile, cells: pd.Series) -> list[str]:
    """Warn where a treatment's, an outcome's or an event's codes share a label, and say if codes are used."""
    if not (labels := table.value_labels(str(cells.name))):
        return []
    shown = cell.listed(f"{cell.as_text(code)} = {label}" for code, label in labels.items())
    if cells.dtype.kind in "iuf":
        return [f"Column {cells.name!r} is read as numbers, though it has the labels {shown}."]
    if any(list(labels.values()).count(label) > 1 for label in cells.dropna().unique()):
        message = f"Column {cells.name!r} gives several codes one label ({shown}), and they were read as one."
        warn(f"{message} If they differ, label them apart.", DataWarning)
    return []


def _warn_of_visits(table: TableFile, treatment: pd.Series, accounted: Sequence[str]) -> None:
    """The library never sees an ID that was left out of the covariates."""
    names = [name for name in id_columns(_unused(table, accounted)) if table.names.count(name) == 1]
    if not names:
        return
    with suppress(InputError), silenced(DataWarning):  # these columns are no part of the study
        hashes = pd.concat(_hashed(ids) for _, ids in table.chunks([], verbatim=names))
        warn_of_repeated_ids(hashes, treatment)


def _hashed(ids: pd.DataFrame) -> pd.DataFrame:
    """A number for each ID, which takes less memory than its text, with NaN where it is blank."""
    numbers = {}
    for name, cells in ids.items():
        hashes = pd.util.hash_array(cells.astype(str).to_numpy(object)).astype(np.float64)
        numbers[name] = np.where(cell.is_blank(cells), np.nan, hashes)
    return pd.DataFrame(numbers)


def _as_labels(cells: pd.Series, *, keep: bool) -> pd.Series:
    """Labels as integers or floats if all are numbers. Among doses, "None" is an arm and not missing."""
    if keep or cells.dtype == "category":
        return cells.astype("category")
    codes, values = cell.distinct(f"Column {cells.name!r}", cells)
    blank = np.array([*map(cell.spells_missing, values), True])
    present = [value for value, gap in zip(values, blank[:-1], strict=True) if not gap]
    numbers = np.array([cell.as_number(value) for value in present], float)
    words = any(cell.as_text(value).isalpha() for value in present) or cell.are_codes(pd.Series(present))
    if words or not len(numbers) or not np.isfinite(numbers).all():
        return cells
    if (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53:
        numbers = numbers.astype(np.int64)
    labels = np.full(len(blank), None, object) if blank[codes].any() else np.zeros(len(blank), numbers.dtype)
    labels[~blank] = numbers
    return pd.Series(memory.spill(labels[codes]), cells.index, name=cells.name, copy=False)


def columns_in(setting: str | dict[str, str] | None) -> list[str]:
    texts = setting.values() if isinstance(setting, dict) else [setting]
    return list(dict.fromkeys(text for text in texts if text and as_constant(text) is None))


def _values(setting: str | dict[str, str], table: TableFile, frame: pd.DataFrame) -> Any:
    if isinstance(setting, dict):
        return {arm: _values(text, table, frame) for arm, text in setting.items()}
    number = as_constant(setting)
    return frame[table.find([setting])[0]] if number is None else number
