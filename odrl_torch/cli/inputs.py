"""From a file and the settings that name its columns to the arguments of ``fit`` and ``evaluate``."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.checks.leaks import id_columns, warn_of_repeated_ids
from odrl_torch.cli.config import Settings, as_constant, convert
from odrl_torch.cli.options import flag
from odrl_torch.cli.rows import choose_rows, conditions, label_columns, open_table
from odrl_torch.data import cells as cell
from odrl_torch.data.outcomes import warn_if_censored
from odrl_torch.data.schema import Covariates, Schema
from odrl_torch.data.stages import Stage, by_arm
from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.limits.kinds import harm_columns
from odrl_torch.tables.stream import is_large, stream_covariates
from odrl_torch.tables.table import TableFile

ROLES = ("treatment", "dose", "outcome", "event", "sample_weight", "groups")

# Settings that name values of a column, which in Stata, SPSS and SAS may be codes or labels.
_NAMES_VALUES_OF = {"good_outcome": "outcome", "cause": "event", "censored": "event"}
_NAMES_VALUES_OF |= dict.fromkeys(("control", "baseline", "propensity", "cost"), "treatment")
_UNNAMED = re.compile(r"Unnamed: \d+")


@dataclass(frozen=True)
class Inputs:
    """A study, as it was read.

    Attributes:
        X: The covariates, or for stages all the columns that they name.
        y: The outcome's column, or None for a regime that has rewards alone.
        keywords: The other columns, by the names that ``fit`` and ``evaluate`` give them.
        settings: The command's settings, with labels in place of codes and the file's decimal mark.
        remarks: What was left out, in words.
        by: The columns of the subgroups, if any were named.
    """

    X: pd.DataFrame | Covariates
    y: Any
    keywords: dict[str, Any]
    settings: Settings
    remarks: Sequence[str] = ()
    by: pd.DataFrame | None = None


def read_inputs(settings: Settings, stages: Sequence[Stage] = ()) -> Inputs:
    """Read the study of a new fit."""
    listed = [*(settings["features"] or ()), *(settings["drop"] or ()), *named_by(stages)]
    table = open_table(settings, [*filter(None, map(settings.get, ROLES)), *listed])
    study = StudyFile(table, settings)
    return study.for_stages(stages) if stages else study.for_new_fit()


class StudyFile:
    """A table whose rows are chosen and whose columns have their roles. Each method reads it for one use."""

    def __init__(self, table: TableFile, settings: Settings) -> None:
        self._table = table
        self._roles = {role: table.find([settings[role]])[0] for role in ROLES if settings.get(role)}
        if "dose" in self._roles:
            self._roles["treatment"] = self._roles.pop("dose")
        if (outcome := self._roles.get("outcome")) and outcome == self._roles.get("treatment"):
            raise InputError(f"--treatment and --outcome both name {outcome!r}, but must differ.")
        named = [*columns_in(settings["propensity"]), *columns_in(settings["cost"]), *(settings["by"] or ())]
        self._beside = [*self._roles.values(), *(table.find([name])[0] for name in named)]
        self._refuse_roles(table.find(settings["by"]), "--by")
        self._remarks = choose_rows(table, settings, self._roles.get("treatment"))
        self._settings: Settings = settings | {
            name: self._as_labelled(name, settings[name])
            for name, role in _NAMES_VALUES_OF.items()
            if settings.get(name) and role in self._roles
        }

    def for_new_fit(self) -> Inputs:
        """The study of one decision, with the covariates that the settings choose."""
        settings, table = self._settings, self._table
        texts, labels = table.find(settings["text"]), table.find(settings["categorical"])
        self._refuse_roles(texts, "--text")
        if both := set(map(str.casefold, texts)).intersection(map(str.casefold, settings["drop"] or ())):
            raise InputError(f"--text makes {min(both)!r} a covariate, but --drop names it. Choose one.")
        harms = self._harms(harm_columns(settings.get("limits")))
        names = list(dict.fromkeys([*self._features(), *texts, *harms]))
        if strays := set(labels) - {*names, self._roles["treatment"]}:
            raise InputError(f"--categorical names {cell.listed(sorted(strays))}, which is not a covariate.")
        streamed = not texts and not harms and is_large(table, names)
        frame = self._read([] if streamed else names, labels, texts)
        outcome = frame[self._roles["outcome"]]
        if "event" not in self._roles and outcome.dtype.kind in "iuf":
            # The library sees only the covariates, so it would miss an event's column that was left out.
            warn_if_censored(str(outcome.name), outcome.to_numpy(float), self._unused(names), names)
        X = stream_covariates(table, names, labels=labels) if streamed else frame[names]
        return self._inputs(X, frame)

    def for_model(self, schema: Schema, harms: Sequence[str]) -> Inputs:
        """A model's covariates, which a randomised trial need not all have, and further confounders."""
        settings, table = self._settings, self._table
        fitted = [name for name in schema.inputs() if table.has(name) or not settings["propensity"]]
        known, harms = table.find(fitted), self._harms(filter(table.has, harms))
        further = [name for name in table.find(settings["adjust"]) if name not in known]
        self._refuse_roles(further, "--adjust")
        texts = table.find([name for name in fitted if name not in schema.names])
        labels = [name for name in label_columns(table, [schema], fitted) if name not in texts]
        names = [*known, *further, *harms]
        # An evaluation never reads the unused columns, but is shown their names so that it can warn of them.
        unused = self._unused([*names, *settings["drop"], *conditions(settings["where"])])
        if not texts and not harms and fitted == schema.inputs() and is_large(table, names):
            X = stream_covariates(table, names, labels=labels, fitted=schema.columns)
            return self._inputs(replace(X, omitted=tuple(unused)), self._read([]))
        frame = self._read(names, labels, texts)
        read = frame[names].set_axis([*fitted, *further, *harms], axis=1)
        return self._inputs(pd.concat([read, pd.DataFrame(False, frame.index, unused)], axis=1), frame)

    def for_stages(self, stages: Sequence[Stage], schemas: Sequence[Schema] = ()) -> Inputs:
        """The columns that the stages name. A fitted regime gives the ``schemas`` of its policies."""
        table, named = self._table, named_by(stages)
        names, labels = list(dict.fromkeys(table.find(named))), table.find(self._settings["categorical"])
        if strays := set(labels) - set(names):
            raise InputError(f"--categorical names {min(strays)!r}, which is not a covariate of any stage.")
        fitted = [name for name in named if any(name in schema.names for schema in schemas)]
        treatments = table.find([stage.treatment for stage in stages])
        rewards = table.find([stage.reward for stage in stages if stage.reward])
        frame = self._read(names, labels, label_columns(table, schemas, fitted), treatments, rewards)
        return self._inputs(frame[names], frame)

    def _features(self) -> list[str]:
        table, features, dropped = self._table, self._settings["features"], self._settings["drop"] or ()
        if features and dropped:
            raise InputError("--features lists the covariates and --drop the rest. Give only one of them.")
        if features:
            self._refuse_roles(table.find(features), "--features")
            return table.find(features)
        where = conditions(self._settings["where"])
        constant = [name for name, values in where.items() if len(values) == 1 and "," not in values[0]]
        taken = {*self._roles.values(), *table.find([*constant, *columns_in(self._settings["propensity"])])}
        # A name that the header repeats is dropped in all its places.
        taken.update(dropped, table.find([name for name in dropped if name not in table.names]))
        others = [name for name in table.names if name not in taken]
        if not (features := [name for name in others if not _UNNAMED.fullmatch(name)]):
            raise InputError(f"{table.path} has no column left to serve as a covariate.")
        if unnamed := len(others) - len(features):
            self._remarks.append(f"Left out {unnamed} column{'s' * (unnamed > 1)} without a name.")
        return features

    def _harms(self, names: Iterable[str]) -> list[str]:
        """The library takes a harm's column from X, as numbers, although it is an outcome."""
        self._table.ignore_labels(found := self._table.find(list(names)))
        return found

    def _read(
        self,
        names: list[str],
        labels: Sequence[str] = (),
        texts: Sequence[str] = (),
        treatments: Sequence[str] = (),
        rewards: Sequence[str] = (),
    ) -> pd.DataFrame:
        """These columns and those that have a role. ``labels`` become categories, and ``texts`` stay text."""
        arms, outcomes = [*treatments, *self._column("treatment")], [*rewards, *self._column("outcome")]
        codes = [name for name in self._column("groups") if name not in names]
        coded = [] if self._settings["dose"] else arms
        text = {*labels, *texts, *coded, *codes}
        frame = self._table.read([*names, *self._beside], text=text, scales=outcomes)
        frame = frame.astype({name: "category" for name in labels if name in frame})
        for name in coded + (outcomes if self._settings["good_outcome"] else []):
            frame[name] = _as_labels(frame[name])
        for name in (*arms, *outcomes, *self._column("event")):
            self._check_value_labels(frame[name])
        if "groups" not in self._roles:
            self._warn_of_visits(frame[arms[0]])
        return frame

    def _inputs(self, X: pd.DataFrame | Covariates, frame: pd.DataFrame) -> Inputs:
        settings: Settings = self._settings | {"decimal": self._table.decimal}
        keywords = {role: frame[name] for role, name in self._roles.items()}
        for name in filter(settings.get, ("propensity", "cost")):
            keywords[name] = amounts(settings[name], lambda column: frame[self._table.find([column])[0]])
        for name in filter(settings.get, ("bounds", "doses")):
            keywords[name] = [convert(f"Each of {flag(name)}", text, float) for text in settings[name]]
        by = frame[list(dict.fromkeys(self._table.find(settings["by"])))] if settings["by"] else None
        return Inputs(X, keywords.pop("outcome", None), keywords, settings, self._remarks, by)

    def _column(self, role: str) -> list[str]:
        return [self._roles[role]] if role in self._roles else []

    def _unused(self, accounted: Sequence[str] = ()) -> list[str]:
        known = {name.casefold() for name in (*accounted, *self._beside)}
        named = (name for name in self._table.names if not _UNNAMED.fullmatch(name))
        return [name for name in named if name.casefold() not in known]

    def _refuse_roles(self, covariates: Sequence[str], option: str) -> None:
        for role in ("treatment", "outcome", "event"):
            if (name := self._roles.get(role)) in covariates:
                raise InputError(f"{name!r} is the {flag(role)}, so it cannot be in {option}.")

    def _as_labelled(self, name: str, value: str | list[str] | dict[str, str]) -> object:
        """A setting with labels in place of codes. Of a propensity or a cost, only the keys name arms."""
        column = self._roles[_NAMES_VALUES_OF[name]]
        if isinstance(value, dict):
            return {self._table.label_of(column, key): item for key, item in value.items()}
        if isinstance(value, list):
            return [self._table.label_of(column, item) for item in value]
        return value if name in ("propensity", "cost") else self._table.label_of(column, value)

    def _check_value_labels(self, cells: pd.Series) -> None:
        labels = self._table.value_labels(str(cells.name))
        shown = cell.listed(f"{cell.as_text(code)} = {label}" for code, label in labels.items())
        if labels and cells.dtype.kind in "iuf":
            self._remarks.append(f"Column {cells.name!r} is read as numbers, not as its labels {shown}.")
        elif labels and any(list(labels.values()).count(label) > 1 for label in cells.dropna().unique()):
            message = f"Codes of {cells.name!r} that share a label are read as one ({shown})."
            warn(f"{message} If they mean different things, give them different labels.", DataWarning)

    def _warn_of_visits(self, treatment: pd.Series) -> None:
        """The library never sees an ID that was left out of the covariates."""
        if names := [name for name in id_columns(self._unused()) if self._table.names.count(name) == 1]:
            with suppress(InputError):  # these columns are no part of the study, and need not be readable
                warn_of_repeated_ids((ids for _, ids in self._table.chunks([], verbatim=names)), treatment)


def named_by(stages: Sequence[Stage]) -> list[str]:
    """The columns that some stages name."""
    named: list[object] = []
    for stage in stages:
        named += [*stage.own, stage.treatment, stage.reward, *by_arm(stage.cost), *by_arm(stage.propensity)]
    return list(dict.fromkeys(name for name in named if isinstance(name, str)))


def amounts(setting: str | dict[str, str], column: Callable[[str], object]) -> object:
    """A propensity or a cost with its numbers read, and with ``column(name)`` for each column's name."""
    if isinstance(setting, dict):
        return {arm: amounts(text, column) for arm, text in setting.items()}
    return column(setting) if (number := as_constant(setting)) is None else number


def columns_in(setting: str | dict[str, str] | None) -> list[str]:
    """The columns that a propensity or a cost names."""
    texts = setting.values() if isinstance(setting, dict) else [setting]
    return list(dict.fromkeys(text for text in texts if text and as_constant(text) is None))


def _as_labels(cells: pd.Series) -> pd.Series:
    """Labels as integers or floats if all are numbers. Among doses, "None" is an arm and not missing."""
    codes, values = cell.distinct(f"Column {cells.name!r}", cells)
    blank = np.array([*map(cell.spells_missing, values), True])
    present = [value for value, gap in zip(values, blank[:-1], strict=True) if not gap]
    numbers = np.array([cell.as_number(value) for value in present], float)
    words = any(cell.as_text(value).isalpha() for value in present) or cell.are_codes(pd.Series(present))
    if cells.dtype == "category" or words or not present or not np.isfinite(numbers).all():
        return cells
    if (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53:
        numbers = numbers.astype(np.int64)
    labels = np.full(len(blank), None, object) if blank[codes].any() else np.zeros(len(blank), numbers.dtype)
    labels[~blank] = numbers
    return pd.Series(labels[codes], cells.index, name=cells.name, copy=False)
