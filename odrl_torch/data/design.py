"""The dense, finite matrix that nets, kernels and linear models need."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike

from odrl_torch.data.schema import Covariates
from odrl_torch.memory import check_memory, row_blocks

_NUMBER, _GAP = -1, -2  # in `Design.level`, beside the level indexes
_MEDIAN_ROWS = 50_000
_EXTREME = 1e25  # past this, or below its inverse, a net's single precision fails
_SAVED_ARRAYS = ("source", "level", "fill", "center", "scale")
_FITTED: "WeakKeyDictionary[Covariates, Design]" = WeakKeyDictionary()  # both stages ask for the same one


@dataclass(frozen=True, eq=False)
class Design:
    """A fitted expansion of covariates into columns, in their original units.

    A category gives a 0/1 column for each level. A missing number gets the training median. A covariate
    that had missing values at fit also gets a 0/1 column that marks them. A number of extreme size is
    divided by a power of ten, which its name then shows, as in ``x / 1e-33``.

    Attributes:
        names: Each column's name, such as ``age``, ``region = south`` or ``age is missing``.
        source: The index of the covariate behind each column.
        level: The level that each column marks; -1 for a number and -2 for a marker of missing values.
        fill: The value that stands in for a missing one, before the division by ``unit``.
        center: Each column's training mean.
        scale: Each column's training standard deviation, or 1 for a constant.
        unit: What each column is divided by, which is 1 unless its size is extreme.

    Example:
        >>> from odrl_torch.data.schema import as_covariates
        >>> table = as_covariates({"age": [50, None, 70], "sex": ["m", "f", "f"]})
        >>> Design.fit(table).names
        ['age', 'age is missing', 'sex = f', 'sex = m']
    """

    names: list[str]
    source: np.ndarray
    level: np.ndarray
    fill: np.ndarray
    center: np.ndarray
    scale: np.ndarray
    unit: np.ndarray

    @cached_property
    def indicator(self) -> np.ndarray:
        """Whether each column marks a level or a missing value."""
        return self.level != _NUMBER

    @classmethod
    def fit(cls, covariates: Covariates) -> "Design":
        """Lay out the columns, and measure their medians, means and standard deviations."""
        if covariates not in _FITTED:
            _FITTED[covariates] = cls._measure(covariates)
        return _FITTED[covariates]

    @classmethod
    def _measure(cls, covariates: Covariates) -> "Design":
        layout = []
        for j, column in enumerate(covariates.schema.columns):
            if column.levels is None:
                layout.append((column.name, j, _NUMBER, _median(covariates.values[:, j])))
            layout += [(f"{column.name} = {level}", j, k, 0.0) for k, level in enumerate(column.levels or ())]
            if column.has_gaps:
                layout.append((f"{column.name} is missing", j, _GAP, 0.0))
        names, source, level, fill = zip(*layout, strict=True)
        blank = np.zeros(len(names))
        design = cls(
            list(names), np.array(source), np.array(level), np.array(fill), blank, blank + 1, blank + 1
        )
        design._check_size(covariates, 4)
        center, spread = design._moments(covariates.values)
        unit = _units(center, spread)
        renamed = [
            name if size == 1 else f"{name} / {size:.0e}" for name, size in zip(names, unit, strict=True)
        ]
        scale = np.where(spread > 0, spread / unit, 1.0)
        return replace(design, names=renamed, center=center / unit, scale=scale, unit=unit)

    def transform(self, covariates: Covariates, dtype: DTypeLike = np.float64) -> np.ndarray:
        """The (n, columns) matrix. It may share memory with the covariates: never write to it."""
        values = covariates.values
        if values.dtype == dtype and self._is_complete(values):
            return values
        self._check_size(covariates, np.dtype(dtype).itemsize)
        matrix = covariates.empty((len(values), len(self.names)), dtype)
        largest = float(np.finfo(matrix.dtype).max)
        for rows, block in self._blocks(values):
            block.clip(-largest, largest, out=matrix[rows])
        return matrix

    def to_dict(self) -> dict[str, Any]:
        """The fitted state, as JSON values and arrays."""
        state = {"names": self.names} | {key: getattr(self, key) for key in _SAVED_ARRAYS}
        return state | ({"unit": self.unit} if self._rescales else {})

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Design":
        """The inverse of ``to_dict``."""
        arrays = {key: np.asarray(state[key]) for key in _SAVED_ARRAYS}
        unit = np.asarray(state.get("unit", np.ones(len(state["names"]))))
        return cls(list(state["names"]), unit=unit, **arrays)

    @cached_property
    def _rescales(self) -> bool:
        return bool((self.unit != 1).any())

    @cached_property
    def _expands(self) -> bool:
        return bool(self.indicator.any())

    def _is_complete(self, values: np.ndarray) -> bool:
        """Whether the values are the matrix already."""
        return not (self._expands or self._rescales or (values.size and math.isnan(values.min())))

    def _check_size(self, covariates: Covariates, itemsize: int) -> None:
        n = len(covariates)
        if n * len(self.names) < 2**17 or not covariates.in_memory:
            return
        widest = self.names[int(np.argmax(self.source == np.bincount(self.source).argmax()))]
        merge = f", or merge rare levels (as of {widest!r})" if self._expands else ""
        what = f"{n:,} rows of {len(self.names):,} encoded columns"
        check_memory(what, n * len(self.names) * itemsize, f"Use fewer rows or covariates{merge}.")

    def _blocks(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The matrix in float64, a few rows at a time."""
        marks, level = np.flatnonzero(self.indicator), self.level[self.indicator]
        for rows in row_blocks(len(values), len(self.names)):
            block = np.ascontiguousarray(values[rows], np.float64)
            if not self._is_complete(block):
                block = block.take(self.source, axis=1)
                marked = block[:, marks]
                np.copyto(block, self.fill, where=np.isnan(block))
                block[:, marks] = np.where(level == _GAP, np.isnan(marked), marked == level)
            if self._rescales:
                with np.errstate(over="ignore"):
                    block = block / self.unit
            yield rows, block

    def _moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Sums are taken about the median, in units of the largest deviation, so that a large offset costs
        # no precision, squares cannot overflow, and a constant's spread is exactly 0.
        high, low = (f.reduce(values, axis=0, initial=np.nan)[self.source] for f in (np.fmax, np.fmin))
        unit = np.fmax(high - self.fill, self.fill - low)
        unit = np.where(self.indicator | ~(unit > 0), 1.0, unit)
        sums, squares = np.zeros((2, len(self.names)))
        for _, block in self._blocks(values):
            deviation = (block - self.fill) / unit
            sums += deviation.sum(axis=0)
            squares += np.einsum("ij,ij->j", deviation, deviation)
        mean = sums / max(len(values), 1)
        spread = unit * np.sqrt(np.maximum(squares / max(len(values), 1) - mean**2, 0))
        return self.fill + unit * mean, spread


def _units(center: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The power of ten below the spread of each column of extreme size, and 1 for the others."""
    size = np.where(spread > 0, spread, np.abs(center))
    extreme = (np.maximum(np.abs(center), spread) > _EXTREME) | ((spread > 0) & (spread < 1 / _EXTREME))
    return 10 ** np.floor(np.log10(np.where(extreme, size, 1.0))).clip(-323)


def _median(column: np.ndarray) -> float:
    """The median of the values present, from evenly spaced rows of a long column."""
    for sample in (column[:: 1 + len(column) // _MEDIAN_ROWS], column):
        present = sample[~np.isnan(sample)]
        if len(present):
            return float(np.median(present.astype(np.float64)))
    return 0.0
