"""The shapes that a factor of the sparse regression can take, and fast sums over the rows for all of them."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

BINS = 24
KNOTS = 5  # of ramps and hinges
# The prior chance of each kind of factor, as the number of factors that are imagined to be of it already.
FIRST_COUNTS = {"one": 4.2, "line": 0.9, "step": 0.55, "curve": 0.35}
KIND = 5  # the place of that kind's number among a shape's fields
HEIGHT = 2.0  # so that a step in the middle has the spread of a standardised line
SLOPE = 1.5  # of a ramp or a hinge, for each standard deviation
_STEEP = 1000.0  # a step's slope. A steeper one would suffer from rounding in single precision
_UNBOUNDED = 1e6


@dataclass(frozen=True, eq=False)
class Factors:
    """Every shape of every input. An input's first shape is the constant 1, and its second the line.

    Attributes:
        inputs: The columns, of shape (inputs, n).
        order: Each column's rows, in order of their values.
        cuts: The point halfway from each of those to the next.
        distinct: Whether their values differ.
        starts: Where each bin begins, along all of ``order``.
        shapes: The column, slope, offset, low and high of ``Products``, and the kind: (inputs, shapes, 6).
        share: Each shape's part of the prior chance of its kind.
        values: Each shape at the mean of each bin, of shape (inputs, bins, shapes).
    """

    inputs: Tensor
    order: Tensor
    cuts: Tensor
    distinct: Tensor
    starts: Tensor
    shapes: Tensor
    share: Tensor
    values: Tensor

    @property
    def one(self) -> Tensor:
        return self.shapes[0, 0]

    def sums(self, parts: Tensor) -> Tensor:
        """The sum over rows of two parts times each factor, and of two more times its square.

        It maps (4, chains, n) to (4, chains, inputs * shapes).
        """
        by_row = parts.flatten(0, 1).T.contiguous()
        by_bin = embedding_bag(self.order.flatten(), by_row, self.starts, mode="sum")
        linear, quadratic = by_bin.view(len(self.inputs), BINS, -1).mT.chunk(2, dim=1)
        sums = torch.cat([linear @ self.values, quadratic @ self.values.square()], dim=1)
        return sums.transpose(0, 1).reshape(*parts.shape[:2], -1)

    def step_sums(self, parts: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
        """The same sums for each chain's ``shape`` as a step at each of ``cuts``, and which are allowed."""
        column, slope, _, low, high, _ = shape.T.unsqueeze(2)
        column = column.squeeze(1).long()
        below = parts.gather(2, self.order[column].expand_as(parts)).cumsum(dim=2)
        levels = torch.where(slope > 0, torch.stack([low, high]), torch.stack([high, low]))
        left, right = torch.stack([levels, levels, levels.square(), levels.square()], dim=1)
        return torch.addcmul(right * below[:, :, -1:], left - right, below)[:, :, :-1], self.distinct[column]

    def pair_sums(self, parts: Tensor, columns: Tensor) -> Tensor:
        """The same sums for the product of each two of a chain's ``columns``, and last for the constant."""
        x = self.inputs[columns]
        powers = (x, x, x.square(), x.square())
        sums = [(x * part.unsqueeze(1)) @ x.mT for x, part in zip(powers, parts, strict=True)]
        return torch.cat([torch.stack(sums).flatten(2), parts.sum(dim=2, keepdim=True)], dim=2)

    def moved(self, shape: Tensor, cut: Tensor) -> Tensor:
        """Each chain's shape, at the given one of ``cuts`` if it is a step."""
        column, slope, offset, low, high, kind = shape.T
        moved = (low + high) / 2 - slope * self.cuts[column.long(), cut]
        offset = torch.where(slope.abs() == _STEEP, moved, offset)
        return torch.stack([column, slope, offset, low, high, kind], dim=1)


def list_factors(x: Tensor) -> Factors:
    """The factors of the inputs ``x``, of shape (n, inputs)."""
    inputs, (n, width) = x.T.contiguous(), x.shape
    ordered, order = inputs.sort(dim=1, stable=True)
    cuts = (ordered[:, :-1] + ordered[:, 1:]) / 2
    # A bin ends with the last row that equals a quantile, or before the first if that is the largest value.
    quantiles = ordered[:, torch.arange(1, BINS, device=x.device) * n // BINS]
    ends = torch.searchsorted(ordered, quantiles, right=True)
    ends = torch.where(ends < n, ends, torch.searchsorted(ordered, quantiles))
    bounds = pad(pad(ends, (1, 0)), (0, 1), value=n)
    totals = pad(ordered.cumsum(dim=1), (1, 0)).gather(1, bounds)
    means = totals.diff(dim=1) / bounds.diff(dim=1).clamp(min=1)

    shapes, share = _shapes(cuts.gather(1, (ends - 1).clamp(min=0)))
    _, slope, offset, low, high, _ = shapes.unsqueeze(1).unbind(3)
    values = (means.unsqueeze(2) * slope + offset).clamp(low, high)
    starts = bounds[:, :-1] + n * torch.arange(width, device=x.device).unsqueeze(1)
    return Factors(inputs, order, cuts, ordered.diff(dim=1) > 0, starts.flatten(), shapes, share, values)


def _shapes(edges: Tensor) -> tuple[Tensor, Tensor]:
    """The shapes and their shares, given the edges between each input's bins."""
    knots = edges[:, [(k + 1) * BINS // (KNOTS + 1) - 1 for k in range(KNOTS)]]
    origin = torch.zeros_like(edges[:, :1])
    one, line, step, curve = range(len(FIRST_COUNTS))
    groups = [  # the places, the slope, the value at the place, the bounds, the kind and its share
        (origin, 0.0, 1.0, 1.0, 1.0, one, 1.0),
        (origin, 1.0, 0.0, -_UNBOUNDED, _UNBOUNDED, line, 1.0),
        (edges, _STEEP, 0.0, -1.0, 1.0, step, 1 / 3),
    ]
    for sign in (1, -1):
        groups.append((edges, sign * _STEEP, HEIGHT / 2, 0.0, HEIGHT, step, 1 / 3))
        groups.append((knots, sign * SLOPE, HEIGHT / 2, 0.0, HEIGHT, curve, 1 / 4))  # ramps
        groups.append((knots, sign * SLOPE, 0.0, 0.0, _UNBOUNDED, curve, 1 / 4))  # hinges
    columns, table = torch.arange(len(edges), device=edges.device).unsqueeze(1), []
    for places, slope, level, low, high, kind, share in groups:
        fields = (columns, slope, level - slope * places, low, high, kind, share / places.shape[1])
        table.append(torch.stack([torch.zeros_like(places) + field for field in fields], dim=2))
    whole = torch.cat(table, dim=1)
    return whole[:, :, :-1].contiguous(), whole[0, :, -1]
