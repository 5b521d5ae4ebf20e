"""The mathematics of survival curves that are steps, on tensors.

A curve has a value for each time of a rising grid, on its last axis, and is 1 before the grid begins.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from odrl_torch._tensors import check_tensor, require
from odrl_torch.errors import InputError

TARGETS = ("restricted_mean", "survival")


def check_curves(n: int, grid: Tensor, **curves: Tensor) -> None:
    """Refuse a grid that does not rise, and curves that are not falling probabilities on it."""
    check_tensor("grid", grid)
    if grid.ndim != 1:
        raise InputError(f"grid must be one row of times for everyone, but has shape {tuple(grid.shape)}.")
    require(grid.diff() > 0, grid[1:], "grid must rise", "Sort it, and remove repeats.")
    require(grid >= 0, grid, "grid must be 0 or more", "Measure time from the start of treatment.")
    for name, curve in curves.items():
        check_tensor(name, curve)
        if curve.shape != (n, len(grid)):
            raise InputError(f"{name} must have shape ({n}, {len(grid)}), but got {tuple(curve.shape)}.")
        falling = (curve >= 0) & (pad(curve, (1, 0), value=1.0).diff() <= 1e-6)
        require(falling, curve, f"{name} must fall from 1 toward 0", "Pass the curve, not its hazards.")


def known_outcome(time: Tensor, event: Tensor, horizon: float, target: str) -> Tensor:
    """min(T, horizon) or 1[T > horizon], for the rows that were not censored before the horizon."""
    return ((time > horizon) | ~event).to(time.dtype) if target == "survival" else time.clamp(max=horizon)


def expected_outcome(grid: Tensor, survival: Tensor, horizon: float, target: str) -> Tensor:
    """The mean of min(T, horizon) or of 1[T > horizon] under each curve."""
    return _Prognosis(grid, survival, horizon, target).on_grid()[..., 0]


def stand_in(
    time: Tensor,
    event: Tensor,
    grid: Tensor,
    survival: Tensor,
    censoring: Tensor,
    horizon: float,
    target: str,
) -> tuple[Tensor, Tensor]:
    """The doubly robust outcome, and the weight that it gives the observed one: 0 where that is censored.

    With Q(t) = E[outcome | T > t] and G the censoring curve, it is the outcome (or for a censored row, Q at
    its time) over G, less the sum of Q(t) times each rise of 1 / G(t) while the row could be censored.
    """
    time, grid = time.to(survival.dtype), grid.to(survival.dtype)
    complete = event | (time >= horizon)
    prognosis = _Prognosis(grid, survival, horizon, target)
    place = torch.searchsorted(grid, time.clamp(max=horizon), right=True)
    # A complete row was not at risk of censoring at its own time, since an event wins a tie.
    exposed = torch.where(complete, torch.searchsorted(grid, time.clamp(max=horizon)), place)[:, None]
    inverse = pad(torch.where(grid < horizon, censoring, 1).reciprocal(), (1, 0), value=1.0)
    owed = pad((inverse.diff() * prognosis.on_grid()[:, 1:]).cumsum(dim=1), (1, 0))
    outcome = known_outcome(time, event, horizon, target)
    weight = inverse.gather(1, exposed)[:, 0]
    last = torch.where(complete, outcome, prognosis.at(time, place))
    return last * weight - owed.gather(1, exposed)[:, 0], complete * weight


class _Prognosis:
    """Q(t) = E[outcome | T > t]. Column 0 is before the grid, and column k is from its kth time on."""

    def __init__(self, grid: Tensor, survival: Tensor, horizon: float, target: str) -> None:
        self.target, self.starts = target, pad(grid.clamp(max=horizon), (1, 0))
        curve = pad(survival, (1, 0), value=1.0)
        if target == "survival":
            ahead = curve.index_select(-1, (grid <= horizon).sum().view(1))
        else:
            widths = pad(self.starts, (0, 1), value=horizon).diff()
            ahead = (curve * widths).flip(-1).cumsum(-1).flip(-1)
        # Where the curve has reached 0, a survivor is taken to fail at once.
        ahead = torch.minimum(ahead, curve) if target == "survival" else ahead
        self.ahead = ahead / curve.clamp(min=torch.finfo(curve.dtype).tiny)

    def on_grid(self) -> Tensor:
        return self.ahead if self.target == "survival" else self.starts + self.ahead

    def at(self, time: Tensor, place: Tensor) -> Tensor:
        """Q at each row's own time, which lies in its column ``place``."""
        value = self.on_grid().gather(1, place[:, None])[:, 0]
        return value if self.target == "survival" else torch.maximum(value, time)
