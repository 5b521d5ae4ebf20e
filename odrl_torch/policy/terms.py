"""The terms of a linear score: the columns of the design, and series in them."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from odrl_torch.data.design import Design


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
        return (
            f"{self.kind}({2 * harmonic:g} * pi * {_factor(design, self.columns[0], origin)} / {period:.15g})"
        )


def _factor(design: Design, column: int, centre: float) -> str:
    name = design.names[column]
    if design.indicator[column]:
        return f"[{name}]"
    return f"({name} {'-' if centre > 0 else '+'} {abs(centre):.15g})" if centre else name
