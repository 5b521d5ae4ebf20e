"""The arithmetic of a budget: where to cut, how to rank, and whom to treat in a batch."""

from collections.abc import Iterator, Sequence

import numpy as np

from odrl_torch.memory import spill

_ROUNDING = 1e-12  # so that 0.29 of 100 rows is 29
_TIE = 1e-9  # of the scores' size; one row's score can differ in its last digits from batch to batch


def within(share: float | np.ndarray, budget: float) -> np.ndarray:
    """Whether a share fits the budget."""
    return np.asarray(share <= budget * (1 + _ROUNDING))


def lowest_cut(margin: np.ndarray, weight: np.ndarray, budget: float) -> float:
    """A cut, midway between two margins, that as much weight passes as the budget allows. No tie is split.

    Example:
        >>> lowest_cut(np.array([5.0, 4, 4, 1]), np.ones(4), 0.5)
        4.5
    """
    order = np.flatnonzero(weight)
    order = order[np.argsort(-margin[order], kind="stable")]
    ranked, size = margin[order], float(np.median(np.abs(margin[order]))) or 1.0
    ranked = np.r_[ranked[0] + 2 * size, ranked, ranked[-1] - 2 * size]
    shares = np.r_[0, np.cumsum(weight[order])] / weight.sum()
    apart = ranked[:-1] - ranked[1:] > _TIE * np.maximum(size, np.abs(ranked[1:]))
    apart[0] = True
    last = np.flatnonzero(within(shares, budget) & apart)[-1]
    return float(ranked[last] + ranked[last + 1]) / 2


def highest_prices(prices: Sequence[float], margins: Sequence[np.ndarray], used: int) -> np.ndarray:
    """The highest price at which each row is still treated; negative for one not treated even for nothing.

    Margins are interpolated between the rising ``prices``. Noise can switch a row on and off as the price
    rises, so its answer is the length of the range over which it is on, counted from ``prices[used]``. That
    is the price at which it switches off if it does so only once, and it always agrees with the rule in use.

    Example:
        >>> effects = np.array([-1.0, 0.5, 3])
        >>> highest_prices([0, 2, 4], [effects, effects - 2, effects - 4], used=1).tolist()
        [-1.0, 0.5, 3.0]
    """
    treated = margins[used] >= 0
    result = np.where(treated, prices[used], 0.0)
    for k in range(len(prices) - 1):
        low, high = margins[k], margins[k + 1]
        size = np.abs(low) + np.abs(high)
        on = np.divide(low.clip(0) + high.clip(0), size, out=np.ones(len(size)), where=size > 0)
        result += (prices[k + 1] - prices[k]) * on * (treated == (k >= used))
    return np.where(treated | (margins[0] >= 0), result, margins[0])


def allocate(priorities: np.ndarray, budget: float, weight: np.ndarray | None, seed: int) -> np.ndarray:
    """Arm codes that treat the rows with the highest prices, up to the budget, and none with a negative one.

    Args:
        priorities: For each row its price, a margin that orders equal prices, and its arm if it is treated.
        budget: The largest share to treat.
        weight: The rows' weights, or None.
        seed: Draws lots between rows that are still tied, since their order in a file should not decide.

    Example:
        >>> allocate(np.array([[2, 0, 1], [-1, 0, 1], [5, 0, 2], [1, 0, 1]]), 0.5, None, 0).tolist()
        [1, 0, 2, 0]
    """
    return next(allocations(priorities, [budget], weight, seed))


def allocations(
    priorities: np.ndarray, budgets: Sequence[float], weight: np.ndarray | None, seed: int
) -> Iterator[np.ndarray]:
    """``allocate`` for each of several budgets, with one sort."""
    price, _, arm = priorities.T
    needed = spill(_budgets_needed(priorities, weight, seed))
    for budget in budgets:
        yield np.where(within(needed, budget) & (price >= 0), arm, 0).astype(np.int64)


def _budgets_needed(priorities: np.ndarray, weight: np.ndarray | None, seed: int) -> np.ndarray:
    """The share that each row makes up together with those before it."""
    price, margin, _ = priorities.T
    weight = np.ones(len(price)) if weight is None else weight
    order = np.lexsort((np.random.default_rng(seed).random(len(price)), -margin, -price))
    needed = np.empty(len(price))
    needed[order] = np.cumsum(weight[order]) / weight.sum()
    return needed
