"""The dense, finite matrix that nets, kernels and linear models need."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from odrl_torch.data.blocks import row_blocks
from odrl_torch.data.limits import check_memory
from odrl_torch.data.schema import Covariates

_NUMBER, _GAP = -1, -2  # in `Design.level`, beside the level indexes
_MEDIAN_ROWS = 50_000
_SAVED_ARRAYS = ("source", "level", "fill", "center", "scale")


@dataclass(frozen=True, eq=False)
class Design:
    """A fitted expansion of covariates into columns, in their original units.

    A category gives a 0/1 column for each level. A number's gaps get its training median. A covariate
    that had gaps at fit also gets a 0/1 column that marks them.

    Attributes:
        names: Each column's name, such as ``age``, ``region = south`` or ``age is missing``.
        source: The index of the covariate behind each column.
        level: The level that each column marks; -1 for a number and -2 for a marker of gaps.
        fill: The value that stands in for a gap.
        center: Each column's training mean.
        scale: Each column's training standard deviation, or 1 for a constant.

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

    @property
    def indicator(self) -> np.ndarray:
        """Whether each column marks a level or a gap."""
        return self.level != _NUMBER

    @classmethod
    def fit(cls, covariates: Covariates) -> "Design":
        """Lay out the columns, and measure their medians, means and standard deviations."""
        layout = []
        for j, column in enumerate(covariates.schema.columns):
            if column.levels is None:
                layout.append((column.name, j, _NUMBER, _median(covariates.values[:, j])))
            layout += [(f"{column.name} = {level}", j, k, 0.0) for k, level in enumerate(column.levels or ())]
            if column.has_gaps:
                layout.append((f"{column.name} is missing", j, _GAP, 0.0))
        names, source, level, fill = zip(*layout, strict=True)
        blank = np.zeros(len(names))
        design = cls(list(names), np.array(source), np.array(level), np.array(fill), blank, blank + 1)
        design._check_size(len(covariates), 4)
        design.center[:], design.scale[:] = design._moments(covariates.values)
        return design

    def transform(self, covariates: Covariates, dtype: DTypeLike = np.float64) -> np.ndarray:
        """The (n, columns) matrix. It may share memory with the covariates: never write to it."""
        values = covariates.values
        if values.dtype == dtype and self._is_complete(values):
            return values
        self._check_size(len(values), np.dtype(dtype).itemsize)
        matrix = np.empty((len(values), len(self.names)), dtype)
        largest = float(np.finfo(matrix.dtype).max)
        for rows, block in self._blocks(values):
            matrix[rows] = np.clip(block, -largest, largest)
        return matrix

    def to_dict(self) -> dict[str, Any]:
        """The fitted state, as JSON values and arrays."""
        return {"names": self.names} | {key: getattr(self, key) for key in _SAVED_ARRAYS}

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Design":
        """The inverse of ``to_dict``."""
        arrays = {key: np.asarray(state[key]) for key in _SAVED_ARRAYS}
        return cls(names=list(state["names"]), **arrays)

    def _is_complete(self, values: np.ndarray) -> bool:
        """Whether the values are the matrix already."""
        return not self.indicator.any() and not (values.size and np.isnan(values.min()))

    def _check_size(self, n: int, itemsize: int) -> None:
        widest = self.names[int(np.argmax(self.source == np.bincount(self.source).argmax()))]
        remedy = "Use fewer rows or covariates"
        remedy += f", or merge rare levels (as of {widest!r})." if self.indicator.any() else "."
        check_memory(
            f"{n:,} rows of {len(self.names):,} encoded columns", n * len(self.names) * itemsize, remedy
        )

    def _blocks(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The matrix in float64, a few rows at a time."""
        for rows in row_blocks(len(values), len(self.names)):
            block = np.ascontiguousarray(values[rows], np.float64)
            if not self._is_complete(block):
                block = block.take(self.source, axis=1)
                gaps = np.isnan(block)
                marks = np.where(self.level == _GAP, gaps, block == self.level)
                block = np.where(self.indicator, marks, np.where(gaps, self.fill, block))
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
        return self.fill + unit * mean, np.where(spread > 0, spread, 1.0)


def _median(column: np.ndarray) -> float:
    """The median of the values present, from evenly spaced rows of a long column."""
    for sample in (column[:: 1 + len(column) // _MEDIAN_ROWS], column):
        present = sample[~np.isnan(sample)]
        if len(present):
            return float(np.median(present.astype(np.float64)))
    return 0.0
