"""The shapes that a factor of the sparse regression can take, and fast sums over the rows for all of them."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

BINS = 24
KNOTS = 5  # of ramps and hinges
ONE, LINE, STEP, CURVE = range(4)  # the kinds of factor, and the places of the first two among an input's
HEIGHT = 2.0  # so that a step in the middle has the spread of a standardised line
SLOPE = 1.5  # of a ramp or a hinge, for each standard deviation
STEEP = 1000.0  # a step's slope. A steeper one would suffer from rounding in single precision
UNBOUNDED = 1e6


class Shapes(NamedTuple):
    """The functions ``clip(slope * (x - knot) + level, low, high)`` of one input.

    Attributes:
        share: A shape's part of the prior chance of its kind.
        knot: Which of the input's knots it is at: 0, then the thresholds of steps, then those of curves.
    """

    slope: Tensor
    level: Tensor
    low: Tensor
    high: Tensor
    share: Tensor
    kind: Tensor
    knot: Tensor

    def take(self, index: Tensor) -> "Shapes":
        return Shapes(*(field[index] for field in self))

    def values(self, distance: Tensor) -> Tensor:
        """Each shape at some distances from its knot, which lie along one more axis."""
        slope, level, low, high = (field.unsqueeze(-1) for field in self[:4])
        return torch.addcmul(level, distance, slope).clamp_(low, high)


@dataclass(frozen=True, eq=False)
class Factors:
    """Every shape of every input.

    Attributes:
        inputs: The columns, of shape (inputs, n).
        order: Each column's rows, in order of their values.
        bounds: Where each bin begins in that order, and then n.
        knots: Each column's knots.
        values: Each shape at the mean of each bin, of shape (inputs, bins, shapes).
    """

    inputs: Tensor
    order: Tensor
    bounds: Tensor
    knots: Tensor
    shapes: Shapes
    values: Tensor

    def sums(self, linear: Tensor, quadratic: Tensor) -> tuple[Tensor, Tensor]:
        """The sums over rows of ``linear`` times each factor, and of ``quadratic`` times its square.

        Each goes from (chains, parts, n) to (chains, parts, inputs, shapes).
        """
        width, n = self.inputs.shape
        starts = self.bounds[:, :-1] + n * torch.arange(width, device=self.order.device).unsqueeze(1)

        def sum_with(parts: Tensor, values: Tensor) -> Tensor:
            by_row = parts.flatten(0, 1).T.contiguous()
            by_bin = embedding_bag(self.order.flatten(), by_row, starts.flatten(), mode="sum")
            sums = by_bin.view(width, BINS, -1).mT @ values
            return sums.unflatten(1, parts.shape[:2]).permute(1, 2, 0, 3)

        return sum_with(linear, self.values), sum_with(quadratic, self.values.square())

    def pair_sums(self, linear: Tensor, quadratic: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The same sums for the product of each two of a chain's ``columns``."""

        def sum_with(parts: Tensor, x: Tensor) -> Tensor:
            return torch.stack([(x * part.unsqueeze(1)) @ x.mT for part in parts.unbind(1)], dim=1)

        x = self.inputs[columns]
        return sum_with(linear, x), sum_with(quadratic, x.square())

    def rows_near(self, column: Tensor, knot: Tensor) -> Tensor:
        """The rows within a bin's worth of each step's first threshold, in order of their values."""
        n = self.inputs.shape[1]
        reach = torch.arange(-1 - n // BINS, 1 + n // BINS, device=column.device)
        ranks = self.bounds[column, knot.clamp(max=BINS)].unsqueeze(-1) + reach
        return self.order[column.unsqueeze(-1), ranks.clamp(0, n - 1)]


def list_factors(x: Tensor) -> Factors:
    """The factors of the inputs ``x``, of shape (n, inputs)."""
    inputs, n = x.T.contiguous(), len(x)
    ordered, order = inputs.sort(dim=1, stable=True)
    # A bin ends with the last row that equals a quantile, or before the first if that is the largest value.
    quantiles = ordered[:, [k * n // BINS for k in range(1, BINS)]]
    ends = torch.searchsorted(ordered, quantiles, right=True)
    ends = torch.where(ends < n, ends, torch.searchsorted(ordered, quantiles))
    bounds = pad(pad(ends, (1, 0)), (0, 1), value=n)
    totals = pad(ordered.cumsum(dim=1), (1, 0)).gather(1, bounds)
    means = totals.diff(dim=1) / bounds.diff(dim=1).clamp(min=1)

    edges = (ordered.gather(1, (ends - 1).clamp(min=0)) + ordered.gather(1, ends)) / 2
    bends = edges[:, [(k + 1) * BINS // (KNOTS + 1) - 1 for k in range(KNOTS)]]
    knots, shapes = pad(torch.cat([edges, bends], dim=1), (1, 0)), _shapes(x)
    values = shapes.values(means.unsqueeze(1) - knots[:, shapes.knot].unsqueeze(2))
    return Factors(inputs, order, bounds, knots, shapes, values.mT.contiguous())


def _shapes(like: Tensor) -> Shapes:
    edges, bends = range(1, BINS), range(BINS, BINS + KNOTS)
    groups = [  # the slope, the level, the bounds, the share, the kind and the knots
        (0.0, 1.0, 1.0, 1.0, 1.0, ONE, range(1)),
        (1.0, 0.0, -UNBOUNDED, UNBOUNDED, 1.0, LINE, range(1)),
        (STEEP, 0.0, -1.0, 1.0, 1 / 3, STEP, edges),
    ]
    for sign in (1, -1):
        groups.append((sign * STEEP, HEIGHT / 2, 0.0, HEIGHT, 1 / 3, STEP, edges))
        groups.append((sign * SLOPE, HEIGHT / 2, 0.0, HEIGHT, 1 / 4, CURVE, bends))  # ramps
        groups.append((sign * SLOPE, 0.0, 0.0, UNBOUNDED, 1 / 4, CURVE, bends))  # hinges
    table = [
        (*line, share / len(knots), kind, knot) for *line, share, kind, knots in groups for knot in knots
    ]
    *numbers, kind, knot = like.new_tensor(table).T
    return Shapes(*numbers, kind.long(), knot.long())  # type: ignore[call-arg]
