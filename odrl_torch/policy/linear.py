"""A fitted linear rule, and its terms: the columns of the design, and series in them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features, require_table
from odrl_torch.memory import row_blocks
from odrl_torch.policy.scorer import Scorer


@dataclass(frozen=True)
class Term:
    """One function of the design. Its name gives every number in it, so a printed rule is complete.

    Attributes:
        kind: "column", "product", "bspline", "sin", "cos" or "haar".
        columns: Columns of the design. Only a product has several, with repeats for powers.
        numbers: A product's centres; a spline's knots; a wave's origin, period and harmonic; a step's edges.
    """

    kind: str
    columns: list[int]
    numbers: list[float]

    def values(self, design: np.ndarray) -> np.ndarray:
        x = design[:, self.columns[0]]
        if self.kind == "column":
            return x
        if self.kind == "product":
            product = x - self.numbers[0]
            for column, centre in zip(self.columns[1:], self.numbers[1:], strict=True):
                product = product * (design[:, column] - centre)
            return product
        if self.kind == "bspline":
            from scipy.interpolate import BSpline  # slow to load, and few rules need it

            return np.nan_to_num(BSpline.basis_element(self.numbers, extrapolate=False)(x))
        if self.kind == "haar":
            low, middle, high = self.numbers
            return 2.0 * (x >= middle) - (x >= low) - (x >= high)
        origin, period, harmonic = self.numbers
        return (np.sin if self.kind == "sin" else np.cos)(2 * np.pi * harmonic * (x - origin) / period)

    def name(self, design: Design) -> str:
        first = design.names[self.columns[0]]
        if self.kind == "column":
            return _factor(design, self.columns[0], 0)
        if self.kind == "product":
            powers = Counter(zip(self.columns, self.numbers, strict=True))
            return " * ".join(_factor(design, *at) + (f"^{k}" if k > 1 else "") for at, k in powers.items())
        if self.kind in ("bspline", "haar"):
            return f"{self.kind}({first}; {', '.join(f'{number:.15g}' for number in self.numbers)})"
        origin, period, harmonic = self.numbers
        distance = _factor(design, self.columns[0], origin)
        return f"{self.kind}({2 * harmonic:g} * pi * {distance} / {period:.15g})"


def _factor(design: Design, column: int, centre: float) -> str:
    name = design.names[column]
    if design.indicator[column]:
        return f"[{name}]"
    return f"({name} {'-' if centre > 0 else '+'} {abs(centre):.15g})" if centre else name


@dataclass(eq=False)
class LinearScorer(Scorer):
    """``intercept`` plus the sum of ``coef`` times ``terms``, which are functions of the ``design``.

    Attributes:
        spread: Each term's standard deviation, which orders the printed formula.
        penalty: The penalty that was used.
        searched: The number of terms that the 0-1 search covered.
        gap: That search's optimality gap, or None for another loss.
    """

    name = "linear"

    design: Design
    terms: list[Term]
    coef: np.ndarray
    intercept: float
    spread: np.ndarray
    penalty: float
    searched: int
    gap: float | None = None

    def ranking(self, covariates: Features) -> np.ndarray:
        table, scores = require_table(covariates, "A linear rule"), np.full(len(covariates), self.intercept)
        for rows in row_blocks(len(table), len(self.design.names)):
            values = self.design.transform(table.take(rows))
            # Term by term, because a matrix product rounds a row differently in different batches.
            for k in np.flatnonzero(self.coef):
                scores[rows] += self.coef[k] * self.terms[k].values(values)
        return scores

    @property
    def columns_used(self) -> list[int]:
        columns = [column for k in np.flatnonzero(self.coef) for column in self.terms[k].columns]
        return np.unique(self.design.source[columns]).tolist()

    @property
    def in_outcome_units(self) -> bool:
        return self.settings["loss"] == "robinson"

    def describe(self, labels: Sequence[str]) -> str:
        control, treated = labels
        lines = [f"Everyone: {treated if self.intercept >= 0 else control}."]
        if self.coef.any():
            lines = [f"If the score is 0 or more: {treated}. Otherwise: {control}.", *self.formula("score")]
        if self.gap is not None:
            scope = "all linear rules"
            if self.searched < len(self.terms):
                scope = f"rules on the {self.searched} of {len(self.terms)} terms that the penalty kept"
            lines.append(
                f"Proved optimal on the training rows, among {scope}."
                if self.gap == 0
                else f"Not proved optimal among {scope}: one may have up to {100 * self.gap:.3g}% less loss."
            )
        return "\n".join(lines)

    def formula(self, name: str, offset: float = 0.0) -> list[str]:
        """The score plus ``offset``, in lines of text, with the terms that move it most first."""
        design = self.design
        used = sorted(np.flatnonzero(self.coef).tolist(), key=lambda k: -abs(self.coef[k]) * self.spread[k])
        columns = sorted({column for k in used for column in self.terms[k].columns})
        # A covariate far from 0 nearly cancels against the constant, and both then need more digits.
        distance = np.abs(design.center / design.scale)[columns].max(initial=1.0)
        digits = min(5 + int(np.log10(distance)), 17)
        lines = [f"{name} = {self.intercept + offset:.{digits}g}"]
        for k in used:
            sign = "+" if self.coef[k] > 0 else "-"
            lines.append(f"  {sign} {abs(self.coef[k]):.{digits}g} * {self.terms[k].name(design)}")
        for j in columns:
            if not design.indicator[j] and self.schema.columns[design.source[j]].has_gaps:
                lines.append(f"A missing {design.names[j]} counts as {design.fill[j]:.{digits}g}.")
        return lines
