"""Lay out the terms that a linear rule may use, and standardise them."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError
from odrl_torch.policy.linear import Term

DEFAULT_SIZES = {"polynomial": 2, "spline": 3, "fourier": 2, "haar": 3}
MAX_TERMS = 2000


class TermMatrix:
    """Standardised terms after a column of ones. ``some`` rows place the knots and scale the series."""

    def __init__(self, design: Design, some: Covariates, basis: str | None, size: int) -> None:
        self.design = design
        values = design.transform(some)
        self.terms = _make_terms(design, values, basis, size)
        self.width = 1 + len(self.terms)
        self.series = self.terms[len(design.names) :]
        with np.errstate(over="ignore", invalid="ignore"):
            moments = [_moments(term.values(values)) for term in self.series]
        if not np.isfinite(moments).all():
            raise InputError("The polynomial's terms overflow. Rescale the covariates, or lower basis_size.")
        self.center = np.r_[design.center, [mean for mean, _ in moments]]
        self.scale = np.r_[design.scale, [spread for _, spread in moments]]

    def __call__(self, covariates: Covariates) -> np.ndarray:
        values = self.design.transform(covariates)
        features = np.ones((len(values), self.width))
        terms = features[:, 1:]
        terms[:, : values.shape[1]] = values
        for k, term in enumerate(self.series, values.shape[1]):
            terms[:, k] = term.values(values)
        terms -= self.center
        terms /= self.scale
        return features


def _moments(values: np.ndarray) -> tuple[float, float]:
    """The mean and the spread, such that a constant is centred to exactly 0."""
    return (values.mean(), values.std()) if np.ptp(values) else (values[0], 1.0)


def _make_terms(design: Design, values: np.ndarray, basis: str | None, size: int) -> list[Term]:
    """The design's columns, then the series. ``values`` are rows of the design, which place the knots."""
    terms = [Term("column", [column], []) for column in range(values.shape[1])]
    if basis is not None:
        series = (
            _products(design, values, size) if basis == "polynomial" else _series(design, values, basis, size)
        )
        terms += islice(series, MAX_TERMS + 1)
    if len(terms) > MAX_TERMS:
        raise InputError(
            f"A linear rule takes at most {MAX_TERMS} terms, but this one has more: {values.shape[1]} "
            f"columns, counting each level of a category, with basis={basis!r}. Use fewer covariates or a "
            "smaller basis."
        )
    return terms


def _rounded(numbers: np.ndarray, spread: float) -> list[float]:
    """Numbers to a hundredth of the spread or finer, so that they print short and exactly."""
    return [round(float(number), 2 - int(np.floor(np.log10(spread)))) for number in numbers]


def _products(design: Design, values: np.ndarray, degree: int) -> Iterator[Term]:
    """All monomials of degree 2 and up, but for those that repeat a simpler term or are always 0."""
    levels = [len(np.unique(column)) for column in values.T]
    centres = [
        0.0 if design.indicator[j] or levels[j] <= 2 else _rounded(design.center[[j]], design.scale[j])[0]
        for j in range(len(levels))
    ]
    factors: dict[int, list[int]] = {}
    for column, count in enumerate(levels):
        if count > 1:
            factors.setdefault(design.source[column], []).append(column)

    def extend(columns: list[int], sources: list[list[int]], left: int) -> Iterator[list[int]]:
        if not left:
            yield columns
            return
        for position, source in enumerate(sources):
            for column in source:
                for power in range(1, min(left, levels[column] - 1) + 1):
                    yield from extend(columns + [column] * power, sources[position + 1 :], left - power)

    for total in range(2, degree + 1):
        for columns in extend([], list(factors.values()), total):
            yield Term("product", columns, [centres[column] for column in columns])


def _series(design: Design, values: np.ndarray, basis: str, size: int) -> Iterator[Term]:
    """Functions of one covariate at a time, for each that has more than two values."""
    for column, x in enumerate(values.T):
        if len(np.unique(x)) <= 2:
            continue
        spread, margin = design.scale[column], 0.01 * np.ptp(x)
        low, high = _rounded(np.array([x.min() - margin, x.max() + margin]), spread)
        if basis == "spline":
            inner = _rounded(np.quantile(x, np.arange(1, size + 1) / (size + 1)), spread)
            knots = [low] * 3 + sorted(set(inner) - {low, high}) + [high] * 3
            yield from (Term("bspline", [column], knots[k : k + 5]) for k in range(len(knots) - 4))
        elif basis == "fourier":
            (period,) = _rounded(np.array([high - low]), spread)
            for harmonic in range(1, size + 1):
                yield from (Term(kind, [column], [low, period, harmonic]) for kind in ("sin", "cos"))
        else:
            for level in range(size):
                edges = _rounded(np.linspace(low, high, 2 ** (level + 1) + 1), spread / 2**level)
                yield from (Term("haar", [column], edges[k : k + 3]) for k in range(0, len(edges) - 1, 2))
