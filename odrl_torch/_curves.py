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


def pseudo_outcome(
    time: Tensor,
    event: Tensor,
    grid: Tensor,
    survival: Tensor,
    censoring: Tensor,
    horizon: float,
    target: str,
) -> tuple[Tensor, Tensor]:
    """The doubly robust outcome, and the weight that it gives the observed one: 0 where that is censored."""
    time, grid = time.to(survival.dtype), grid.to(survival.dtype)
    follow_up = FollowUp(time, event, grid, censoring, horizon)
    prognosis = _Prognosis(grid, survival, horizon, target)
    known = known_outcome(time, event, horizon, target)
    outcome = follow_up.corrected(known, prognosis.on_grid(), prognosis.at(time, follow_up.column))
    return outcome, follow_up.weight


def incidence_steps(curves: Tensor) -> tuple[Tensor, Tensor]:
    """Survival from every cause, and each cause's chance of coming first at each time.

    ``curves`` has each cause's own curve on its first axis, where an earlier cause wins a tie. From
    Kaplan-Meier's curves, the chances are the steps of Aalen and Johansen's.

    Example:
        >>> incidence_steps(torch.tensor([[0.5, 0.5], [0.8, 0.4]]))
        (tensor([0.4000, 0.2000]), tensor([[0.5000, 0.0000],
                [0.1000, 0.2000]]))
    """
    before = pad(curves, (1, 0), value=1.0)[..., :-1]
    steps, free = [], before.prod(dim=0)
    for staying in curves / before:
        steps.append(free * (1 - staying))
        free = free * staying
    return free, torch.stack(steps)


def worth_of_event(time: Tensor, horizon: float, target: str) -> Tensor:
    """What an event at each time counts for: 1 for "incidence", or the time that it loses; 0 if too late."""
    return (time <= horizon).to(time.dtype) if target == "incidence" else (horizon - time).clamp(min=0)


class FollowUp:
    """Rows on the grid of their censoring curve G, which any outcome up to the horizon is corrected by.

    Attributes:
        column: For each row, the number of the grid's times up to its own.
        weight: What its known outcome counts for: 1 / G at its time, or 0 if it was censored.
    """

    def __init__(self, time: Tensor, event: Tensor, grid: Tensor, censoring: Tensor, horizon: float) -> None:
        self._complete, time = event | (time >= horizon), time.clamp(max=horizon)
        self.column = torch.searchsorted(grid, time, right=True)
        # A complete row was not at risk of censoring at its own time, since an event wins a tie.
        self._at_risk = torch.where(self._complete, torch.searchsorted(grid, time), self.column)
        self._inverse = pad(torch.where(grid < horizon, censoring, 1).reciprocal(), (1, 0), value=1.0)
        self.weight = self._complete * _pick(self._inverse, self._at_risk)

    def corrected(self, known: Tensor, prognosis: Tensor, when_lost: Tensor) -> Tensor:
        """The doubly robust outcome, given Q(t) = E[outcome | T > t].

        It is the ``known`` outcome (or for a censored row, Q at its time) over G, less the sum of Q(t) times
        each rise of 1 / G(t) while the row could be censored. Column 0 of ``prognosis`` is Q before the grid,
        and column k is Q from its kth time on. ``when_lost`` is Q at each row's time.
        """
        owed = pad((self._inverse.diff() * prognosis[..., 1:]).cumsum(dim=-1), (1, 0))
        last = torch.where(self._complete, known, when_lost)
        return last * _pick(self._inverse, self._at_risk) - _pick(owed, self._at_risk)

    def step_weights(self, survival: Tensor) -> Tensor:
        """What the chance of an event at each time of the grid adds to ``corrected``, for each unit of worth.

        An outcome that is the worth of an event has a Q that is linear in those chances. So these weights
        serve every cause, and every earlier horizon too.
        """
        before = pad(survival, (1, 0), value=1.0).clamp(min=torch.finfo(survival.dtype).tiny)
        owed = pad((self._inverse.diff() / before[:, 1:]).cumsum(dim=-1), (1, 0))
        when_lost = ~self._complete * _pick(self._inverse / before, self._at_risk)
        place, at_risk = torch.arange(survival.shape[-1], device=survival.device), self._at_risk[:, None]
        return (place >= at_risk) * when_lost[:, None] - owed.gather(-1, place.minimum(at_risk))


def _pick(values: Tensor, column: Tensor) -> Tensor:
    """Each row's value in its own column, from values of shape (..., rows, columns)."""
    return values.gather(-1, column[:, None].expand(*values.shape[:-1], 1))[..., 0]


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

    def at(self, time: Tensor, column: Tensor) -> Tensor:
        """Q at each row's own time, which lies in its ``column``."""
        value = _pick(self.on_grid(), column)
        return value if self.target == "survival" else torch.maximum(value, time)
