"""The table that a user's estimator is given: the encoded columns, or the original ones where it asks."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer, make_column_selector

from odrl_torch.data.cells import listed
from odrl_torch.data.design import Design
from odrl_torch.data.schema import Column, Covariates, Table
from odrl_torch.errors import DataWarning, warn
from odrl_torch.nuisance.copies import estimators_in, settings_of

Form: TypeAlias = Literal["encoded", "original"]

_BOOSTERS = ("lightgbm", "xgboost")
_REFUSED_BY_BOOSTERS = re.compile(r'[\[\]{}<>":,]')
_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")


@dataclass
class Tables:
    """The covariates in both forms, each built when it is first needed."""

    covariates: Covariates

    def forms_for(self, estimator: BaseEstimator) -> list[Form]:
        """The forms to try, in order. Only a fit shows which of them a function in the estimator reads."""
        if not any(column.levels or column.has_gaps for column in self.covariates.schema.columns):
            return ["encoded"]
        encoded, original = set(self.design.names), set(self.covariates.schema.names)
        named = _names_read(estimator)
        if named & (encoded - original):
            return ["encoded"]
        if named & (original - encoded):
            return ["original"]
        if self._prepares_columns(estimator):
            return ["original", "encoded"]
        self._warn_of_moved_positions(estimator)
        return ["encoded", "original"]

    def table(self, form: Form, estimator: BaseEstimator) -> Table:
        """One form of the table, under names that the estimator accepts."""
        table = self.encoded if form == "encoded" else self._original_for(estimator)
        if isinstance(table, pd.DataFrame) and any(map(_is_booster, estimators_in(estimator))):
            return table.set_axis(_plain_names(list(table.columns), _names_read(estimator)), axis=1)
        return table

    @cached_property
    def design(self) -> Design:
        return Design.fit(self.covariates)

    @cached_property
    def encoded(self) -> Table:
        """Finite numbers in original units, with a 0/1 column for each level."""
        matrix = self.design.transform(self.covariates)
        named = self.covariates.schema.named
        return pd.DataFrame(matrix, columns=self.design.names, copy=False) if named else matrix

    @cached_property
    def original(self) -> Table:
        """A column for each covariate, with its labels and its missing values."""
        schema = self.covariates.schema
        columns = zip(schema.columns, self.covariates.values.T, strict=True)
        frame = pd.DataFrame({column.name: _cells(column, values) for column, values in columns})
        return frame if schema.named else frame.to_numpy()

    @property
    def _categories(self) -> set[int]:
        return {j for j, column in enumerate(self.covariates.schema.columns) if column.levels}

    def _original_for(self, estimator: BaseEstimator) -> Table:
        """A saved policy does not know its categories' types, so they take one that the estimator selects."""
        untyped = [c.name for c in self.covariates.schema.columns if c.levels and c.dtype is None]
        selectors = [pick for _, pick in _selections(estimator) if isinstance(pick, make_column_selector)]
        if untyped and selectors and isinstance(self.original, pd.DataFrame):
            for dtype in ("category", "object", "string"):
                table = self.original.astype(dict.fromkeys(untyped, dtype))
                if any(untyped[0] in select(table) for select in selectors):
                    return table
        return self.original

    def _prepares_columns(self, estimator: BaseEstimator) -> bool:
        """Whether it has steps for labels or missing values, which would find none among encoded columns."""
        if not self._categories:
            return any("Imputer" in type(part).__name__ for part in estimators_in(estimator))
        for step, columns in _selections(estimator):
            if isinstance(columns, make_column_selector) and self.covariates.schema.named:
                table = pd.DataFrame(self._original_for(estimator))
                chosen = set(table.columns.get_indexer(columns(table)))
                by_type = columns.dtype_include is not None or columns.dtype_exclude is not None
                if chosen & self._categories and (by_type or _encodes(step)):
                    return True
            elif (positions := _positions(columns)) and _encodes(step) and self._are_categories(positions):
                return True
        return False

    def _are_categories(self, positions: list[int]) -> bool:
        width = len(self.covariates.schema.columns)
        return max(positions) < width and any(j % width in self._categories for j in positions)

    def _warn_of_moved_positions(self, estimator: BaseEstimator) -> None:
        names, encoded = self.covariates.schema.names, self.design.names
        positions = [j for _, columns in _selections(estimator) for j in _positions(columns)]
        if not positions or not all(-len(names) <= j < len(names) for j in positions):
            return
        if any(names[j] != encoded[j] for j in positions):
            warn(
                f"The nuisance model {type(estimator).__name__} picks columns by position, and is given "
                f"encoded columns, so it reads {listed(encoded[j] for j in positions)} and not "
                f"{listed(names[j] for j in positions)}. Pick them by name to get the original columns.",
                DataWarning,
            )


def _cells(column: Column, values: np.ndarray) -> pd.Series:
    """A covariate in the type that the fit was given, where that is known and loses nothing."""
    if column.levels is None:
        numbers = pd.Series(values)
        with suppress(ValueError, TypeError), np.errstate(invalid="ignore"):
            typed = numbers.astype(column.dtype or float)
            if typed.dtype.kind in "biuf" and typed.astype(float).equals(numbers.astype(float)):
                return typed
        return numbers
    is_text = column.dtype in ("object", "str", "string")
    whole = not is_text and all(_INTEGER.fullmatch(level) for level in column.levels)
    labels = [int(level) for level in column.levels] if whole else list(column.levels)
    cells = pd.Series(pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), labels))
    return cells.astype(column.dtype) if is_text else cells


def _selections(estimator: BaseEstimator) -> list[tuple[BaseEstimator, object]]:
    """Each step that is told which columns to read, with those columns."""
    selections = []
    for part in estimators_in(estimator):
        if isinstance(part, ColumnTransformer):
            selections += [(step, columns) for _, step, columns in part.transformers]
        elif getattr(part, "categorical_features", None) is not None:
            selections.append((part, part.categorical_features))
    return selections


def _names_read(estimator: BaseEstimator) -> set[str]:
    """The column names in an estimator's settings. A step's own name, which may match one, is not counted."""
    places = [columns for _, columns in _selections(estimator)]
    for part in estimators_in(estimator):
        settings = part.get_params(deep=False)
        places += [value for key, value in settings.items() if re.search("col|feature|_cst|constraint", key)]
    places = [
        list(np.ravel(place)) if isinstance(place, pd.Index | np.ndarray) else place for place in places
    ]
    return {name for name in settings_of(places) if isinstance(name, str)}


def _positions(columns: object) -> list[int]:
    if not isinstance(columns, int | list | tuple | range | np.ndarray):
        return []
    places = np.ravel(columns)
    if places.dtype == bool:
        return np.flatnonzero(places).tolist()
    return places.tolist() if places.dtype.kind in "iu" else []


def _encodes(step: BaseEstimator) -> bool:
    """Whether a step expects labels."""
    parts = estimators_in(step)
    return hasattr(step, "categorical_features") or any("Encoder" in type(p).__name__ for p in parts)


def _is_booster(part: object) -> bool:
    return any(base.__module__.startswith(_BOOSTERS) for base in type(part).__mro__)


def _plain_names(names: list[str], kept: set[str]) -> list[str]:
    """Distinct names that LightGBM and XGBoost accept. LightGBM reads a space as an underscore."""
    taken = {name.replace(" ", "_") for name in names if name in kept}
    plain = []
    for name in names:
        if name not in kept:
            name = _REFUSED_BY_BOOSTERS.sub("_", name)
            while name.replace(" ", "_") in taken:
                name += "_"
            taken.add(name.replace(" ", "_"))
        plain.append(name)
    return plain
