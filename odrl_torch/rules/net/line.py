"""The effect as a sparse Bayesian line, with a few further terms, fitted under Robinson's loss.

Where rows are few or the effect is weak, no net can learn more than that, and this learns it with far less
noise. The line needs only sums over the rows, so it is cheap at any size.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.rules.net.term_search import Room, TermSearch
from odrl_torch.rules.net.terms import NO_TERMS, Terms
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.sparse_bayes import matching_ridge, shrinkage

Inputs = Callable[[np.ndarray], np.ndarray]  # from row numbers to the standardised columns of the design

_MOST_COLUMNS = 400  # the posterior costs their cube
_MOST_CELLS, _CHUNK_CELLS = 2**25, 2**18
_ROUNDING = 1e-12
_NEGLIGIBLE = 0.03  # of the largest slope. A smaller one changes almost no decision, so its input is dropped
_MOST_ROWS_FOR_TERMS = 5000  # with more, the nets find such shapes as well
_CLEARLY = 4.0  # standard errors
_ALTERNATIONS = 2  # between terms and slopes. In the second, a step can replace the slope that mimicked it


class Line(NamedTuple):
    """The effect is ``intercept + x @ slopes + heights @ terms.values(x)``.

    ``sizes`` holds the standard deviation of each term of the last sum.
    """

    intercept: float
    slopes: np.ndarray
    terms: Terms = NO_TERMS
    heights: np.ndarray = np.zeros(0)
    sizes: np.ndarray = np.zeros(0)

    def effects(self, x: np.ndarray) -> np.ndarray:
        return self.intercept + x @ self.slopes + self.heights @ self.terms.values(x)

    def scaled(self, factor: float, shift: float = 0.0) -> "Line":
        """``factor`` times the effect, plus ``shift``."""
        slopes, heights, sizes = (factor * part for part in (self.slopes, self.heights, self.sizes))
        return Line(factor * self.intercept + shift, slopes, self.terms, heights, sizes)

    def widened(self, columns: np.ndarray, width: int) -> "Line":
        """The same effect, of a table of ``width`` columns in which its own are ``columns``."""
        slopes = np.zeros(width)
        slopes[columns] = self.slopes
        return self._replace(slopes=slopes, terms=self.terms._replace(columns=columns[self.terms.columns]))


class _Sums(NamedTuple):
    """Sums over rows, of which each has an exposure w * overlap and a residual gain r."""

    exposure: np.ndarray
    residual: np.ndarray
    variance: np.ndarray  # of the sum of r
    total: np.ndarray  # of r^2 / exposure
    first: np.ndarray  # of exposure * x
    second: np.ndarray  # of exposure * x^2
    score: np.ndarray  # of r * x


def fit_lines(
    sample: Sample, design: Design, inputs: Inputs, folds: np.ndarray, held_out: int, room: Room
) -> list[Line]:
    """A line without each of the first ``held_out`` folds, and last from all rows, in the outcome's units."""
    columns, family = _families(design)
    rows = _spread_rows(len(sample), 1 + len(sample) * len(design.names) // _MOST_CELLS)
    exposure = sample.weight[rows] * (1.0 if sample.overlap is None else sample.overlap[rows])
    gain = 2.0 * sample.weight[rows] * sample.z[rows]
    width = len(design.names)
    mean_effect = gain.sum() / exposure.sum() if exposure.sum() > 0 else 0.0
    lines = [Line(mean_effect, np.zeros(width))] * (held_out + 1)
    residual = gain - exposure * mean_effect
    unit = np.abs(residual).max()  # so that no square overflows
    if not exposure.sum() > 0 or unit <= _ROUNDING * np.abs(gain).max():
        return lines
    residual /= unit
    inflation = design_effect(residual, None if sample.groups is None else sample.groups[rows])

    # The last part holds the rows that are never held out, so no line leaves it out.
    part_of = np.minimum(folds[rows], held_out)
    parts = [_chunks(np.flatnonzero(part_of == k), len(columns)) for k in range(held_out + 1)]
    by_part = [
        _added(_sums(inputs(rows[c])[:, columns], exposure[c], residual[c]) for c in part) for part in parts
    ]
    sums = [_added(by_part[:k] + by_part[k + 1 :]) for k in range(held_out)] + [_added(by_part)]
    leading = [np.sort(np.argsort(-_strength(one), kind="stable")[:_MOST_COLUMNS]) for one in sums]
    union = np.unique(leading)
    grams = np.zeros((held_out + 1, len(union), len(union)))
    for k, part in enumerate(parts):
        for c in part:
            x = inputs(rows[c])[:, columns[union]] * np.sqrt(exposure[c])[:, None]
            grams[k] += x.T @ x

    table = inputs(rows) if room.terms and len(rows) <= _MOST_ROWS_FOR_TERMS else None  # only terms need it
    for k, (one, kept) in enumerate(zip(sums, leading, strict=True)):
        if one.exposure > 0 and one.variance > 0 and one.total > 0:
            place = np.searchsorted(union, kept)
            gram = (grams.sum(axis=0) - grams[k] * (k < held_out))[np.ix_(place, place)]
            solve = partial(_solve, gram, kept, family, mean_effect / unit, inflation)
            if table is not None:
                own = (part_of != k) | (k == held_out)
                x = table[own][:, columns].astype(np.float64)
                line = _with_terms(x, exposure[own], residual[own], kept, solve, inflation, room)
            else:
                line, _ = solve(one)
            lines[k] = line.scaled(unit).widened(columns[kept], width)
    if table is not None:
        effects = np.array([line.effects(table) for line in lines]) / unit
        lines[-1] = lines[_last_unless_beaten(effects, gain / unit, exposure, inflation)]
    return lines


def _last_unless_beaten(effects: np.ndarray, gain: np.ndarray, exposure: np.ndarray, inflation: float) -> int:
    """The last line, unless another fits all the rows clearly better, though it learnt from fewer.

    Each search lists its own candidates, so the last can miss a term that the others found. Their held-out
    scores would then vouch for a line that lacks it.
    """
    residuals = gain - exposure * effects
    shifts = effects - effects[-1]
    improvement = np.sum(shifts * (residuals + residuals[-1]), axis=1)  # in Robinson's loss
    best = int(improvement.argmax())
    noise = inflation * np.sum(residuals[best] ** 2) / exposure.sum()
    return best if improvement[best] > _CLEARLY**2 * noise else -1


def line_effects(lines: list[Line], inputs: Inputs, rows: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """The effect of each of ``rows``, from the line without its fold."""
    effects = np.empty(len(rows), np.float64)
    for fold, line in enumerate(lines[:-1]):
        for part in _chunks(np.flatnonzero(folds == fold), len(line.slopes)):
            effects[part] = line.effects(inputs(rows[part]))
    return effects


def design_effect(residual: np.ndarray, groups: np.ndarray | None) -> float:
    """How many times the clusters multiply the variance of a sum of ``residual``, and at least 1."""
    if groups is None or not residual.any():
        return 1.0
    return max(1.0, float(np.square(np.bincount(groups, residual)).sum() / np.square(residual).sum()))


def _families(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The columns to fit, and their families: each category of three levels or more, and all the rest.

    So hundreds of levels are pooled as one input. Of two levels, the first adds nothing to the second.
    """
    is_level = design.level >= 0
    levels = np.bincount(design.source, is_level)[design.source]
    columns = np.flatnonzero((levels != 2) | (design.level != 0))
    return columns, np.where(is_level & (levels > 2), design.source, -1)[columns]


def _spread_rows(n_rows: int, step: int) -> np.ndarray:
    """One row of every ``step``, by lot, since a table may be laid out in a repeating order."""
    starts = np.arange(0, max(1, n_rows - step + 1), step)
    return starts + np.random.default_rng(0).integers(min(step, n_rows), size=len(starts))


def _chunks(rows: np.ndarray, width: int) -> list[np.ndarray]:
    return np.array_split(rows, 1 + len(rows) * width // _CHUNK_CELLS)


def _sums(x: np.ndarray, exposure: np.ndarray, residual: np.ndarray) -> _Sums:
    x, squares = x.astype(np.float64), residual**2
    total = np.sum(squares[exposure > 0] / exposure[exposure > 0])
    return _Sums(
        exposure.sum(), residual.sum(), squares.sum(), total, exposure @ x, exposure @ x**2, residual @ x
    )


def _added(parts: Iterable[_Sums]) -> _Sums:
    return _Sums(*(np.sum(field, axis=0) for field in zip(*parts, strict=True)))


def _centred(sums: _Sums) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean, its variance, and its score about that mean."""
    mean, square = (moment / (sums.exposure or 1.0) for moment in (sums.first, sums.second))
    return mean, np.maximum(square - mean**2, 0), sums.score - mean * sums.residual


def _strength(sums: _Sums) -> np.ndarray:
    _, variance, score = _centred(sums)
    return score**2 / (variance + 1e-6)


def _solve(
    gram: np.ndarray, kept: np.ndarray, family: np.ndarray, mean_effect: float, inflation: float, sums: _Sums
) -> tuple[Line, np.ndarray]:
    """The line in the ``kept`` columns, which ``gram`` covers, and the penalties of its ridge."""
    mean, variance, score = _centred(sums)
    noise = np.sqrt(sums.variance * inflation)
    error = noise / sums.exposure  # of the mean effect, and of a standardised slope
    order = np.concatenate([kept, np.setdiff1d(np.arange(len(family)), kept)])
    covariance = gram / sums.exposure - np.outer(mean[kept], mean[kept])
    total = float(sums.total * sums.exposure / noise**2)
    ridge = matching_ridge(covariance, score[order] / noise, family[order], total, variance[order])
    slopes = np.linalg.solve(covariance + np.diag(ridge), score[kept] / sums.exposure)
    slopes[np.abs(slopes) < min(_NEGLIGIBLE * np.abs(slopes).max(), error / 2)] = 0
    # The mean effect is shrunk as the slopes are, or its noise would outweigh theirs.
    estimate = (mean_effect + sums.residual / sums.exposure) / error
    level = error * estimate * shrinkage(np.ones(1), np.array([estimate]), np.ones((1, 1)))[0]
    return Line(level - mean[kept] @ slopes, slopes), ridge


def _with_terms(
    x: np.ndarray,
    exposure: np.ndarray,
    residual: np.ndarray,
    kept: np.ndarray,
    solve: Callable[[_Sums], tuple[Line, np.ndarray]],
    inflation: float,
    room: Room,
) -> Line:
    """Fit terms given the line's penalties, and then the line to what they leave, in turn."""
    line, ridge = solve(_sums(x, exposure, residual))
    search = TermSearch(x[:, kept], exposure, residual, line.slopes)
    for _ in range(_ALTERNATIONS):
        found = search.find(line.effects(x[:, kept]), ridge, inflation, room)
        if len(found.heights) or len(line.heights):
            plain, ridge = solve(_sums(x, exposure, residual - exposure * found.fitted))
            line = Line(plain.intercept - found.centre, plain.slopes, found.terms, found.heights, found.sizes)
        if not len(found.heights):
            break
    return line
