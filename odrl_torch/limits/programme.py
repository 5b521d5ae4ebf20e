"""The linear programme behind every limit: the highest mean gain whose mean uses stay within bounds.

``gains`` has shape (rows, arms), ``uses`` (bounds, rows, arms) and ``bounds`` one number for each. The best
policy gives each row the arm with the highest gain less the sum of price times use, so the work is to find
a price for each bound.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-12  # so that 0.29 of 100 rows is 29
# The solver's tolerances are absolute, so it counts in small parts of a typical row's gain or use.
_SOLVER_UNIT, _SOLVER_ERROR = 1e-4, 1e-3
_PENALTY = 1e6  # for each unit over a bound; far above any real price, and finite so that there is a solution
_ABOVE = 1 + 1e-6  # at the price itself the last rows tie, and rounding error would decide for them
_STRICTNESS = 1000  # how much more an excess over a strict bound counts
_MOST_ROUNDS, _SHIFT_ROUNDS = 500, 8
_BUNDLES = 200  # the contested rows of an allocation are settled in so many bundles at a time


def within(use: float | np.ndarray, bound: float | np.ndarray) -> np.ndarray:
    """Whether a use keeps to its bound, but for rounding error."""
    return np.asarray(use <= bound + _ROUNDING * np.maximum(np.abs(bound), 1e-3))


def picked(table: np.ndarray, arms: np.ndarray) -> np.ndarray:
    """Each row's entry for its arm, from a table whose last two axes are rows and arms."""
    return table[..., np.arange(len(arms)), arms]


def net_gains(gains: np.ndarray, uses: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The gains, less what their uses cost at these prices."""
    return gains - np.tensordot(prices, uses, 1)


class Mix(NamedTuple):
    """The best lottery between options: their ``chances``, and each bound's price and any excess over it."""

    chances: np.ndarray
    prices: np.ndarray
    excess: np.ndarray


def best_mix(gains: np.ndarray, uses: np.ndarray, bounds: np.ndarray, whole: bool = False) -> Mix:
    """Solve a small programme in totals, with the least excess. ``whole`` allows no lottery."""
    from scipy import optimize

    n, n_options = gains.shape
    n_bounds = len(bounds)
    one_each = np.hstack([np.repeat(np.eye(n), n_options, axis=1), np.zeros((n, n_bounds))])
    result = optimize.linprog(
        np.r_[-gains.ravel(), np.full(n_bounds, _PENALTY)],
        A_ub=np.hstack([uses.reshape(n_bounds, -1), -np.eye(n_bounds)]),
        b_ub=bounds,
        A_eq=one_each,
        b_eq=np.ones(n),
        integrality=np.r_[np.full(gains.size, whole), np.zeros(n_bounds)],
    )
    chances, excess = result.x[: gains.size].reshape(gains.shape), result.x[gains.size :]
    return Mix(chances, np.maximum(-result.ineqlin.marginals, 0), excess)


class Programme:
    """Finds prices by column generation.

    The best lottery between the policies tried so far sets the prices, and the best policy at those prices
    is tried next, until it adds nothing. The policies are kept, so other bounds are quick to solve for.

    Example:
        >>> gains = np.array([[0, 3.0], [0, 2], [0, 1], [0, -1]])
        >>> treated = np.broadcast_to([0, 1.0], (1, 4, 2))
        >>> Programme(gains, treated).prices(np.array([0.5])).round(3)
        array([1.])
    """

    def __init__(self, gains: np.ndarray, uses: np.ndarray, weight: np.ndarray | None = None) -> None:
        self.gains, self.uses = gains, uses
        self.weight = np.full(len(gains), 1 / len(gains)) if weight is None else weight / weight.sum()
        sizes = np.array([np.ptp(table, axis=1) @ self.weight for table in (gains, *uses)])
        self.sizes = np.where(sizes > 0, sizes, 1.0)
        self.policies: list[np.ndarray] = []
        self._means: list[np.ndarray] = []
        self.add(np.zeros(len(gains), np.int64))

    def means(self, arms: np.ndarray) -> np.ndarray:
        """A policy's mean gain, followed by its mean uses."""
        return np.r_[picked(self.gains, arms) @ self.weight, picked(self.uses, arms) @ self.weight]

    def add(self, arms: np.ndarray) -> bool:
        """Try a policy, and say whether it is new."""
        means = self.means(arms)
        if any(np.array_equal(means, known) for known in self._means):
            return False
        self.policies.append(arms.astype(np.int16))
        self._means.append(means)
        return True

    def mix(self, bounds: np.ndarray) -> Mix:
        """The best lottery between the policies tried. Where several prices would do, it has the lowest."""
        units = self.sizes * _SOLVER_UNIT
        means = np.transpose(self._means)[:, None] / units[:, None, None]
        mix = best_mix(means[0], means[1:], bounds / units[1:] + _SOLVER_ERROR)
        return Mix(mix.chances[0], mix.prices * units[0] / units[1:], mix.excess)

    def solve(self, bounds: np.ndarray) -> Mix:
        """The best lottery between all policies."""
        for _ in range(_MOST_ROUNDS):
            mix = self.mix(bounds)
            net = np.r_[1, -mix.prices]
            best_known = np.max(self._means @ net)
            if not self.add(net_gains(self.gains, self.uses, mix.prices).argmax(axis=1)):
                break
            if self._means[-1] @ net - best_known < _SOLVER_ERROR * _SOLVER_UNIT * self.sizes[0]:
                break
        return mix

    def prices(self, bounds: np.ndarray) -> np.ndarray:
        """Each bound's shadow price: what one more unit of it would gain."""
        return self.solve(bounds).prices * _ABOVE


def can_meet(uses: np.ndarray, bounds: np.ndarray, weight: np.ndarray | None = None) -> bool:
    """Whether any policy keeps within the bounds."""
    if within(np.average(uses[:, :, 0], axis=1, weights=weight), bounds).all():
        return True
    return not Programme(np.zeros(uses.shape[1:]), uses, weight).solve(bounds).excess.any()


def prices_and_cuts(
    programme: Programme, foreseen: np.ndarray, bounds: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Prices on ``foreseen`` uses, each with a ``best_cut``, at which the programme's own uses keep within.

    Each round moves the bounds by the last one's error of prediction, and lowers those that were exceeded.
    """
    steered = Programme(programme.gains, foreseen, programme.weight)
    targets, margin = bounds, np.zeros(len(bounds))
    for _ in range(_SHIFT_ROUNDS):
        prices = steered.prices(targets)
        scores = net_gains(programme.gains, foreseen, prices)
        if (cut := best_cut(scores, programme, bounds)) is not None:
            yield prices, cut
        arms = scores.argmax(axis=1)
        excess = programme.means(arms)[1:] - bounds
        margin += np.clip(excess, 0, programme.sizes[1:] / len(arms))
        previous, targets = targets, steered.means(arms)[1:] - excess - margin
        if within(np.abs(targets - previous), _ROUNDING * programme.sizes[1:]).all():
            return


def best_cut(scores: np.ndarray, programme: Programme, bounds: np.ndarray) -> float | None:
    """The lead over the control to ask of a treatment that gains most within the bounds, if any keeps them.

    It lies midway between two rows' leads, so no tie is split.
    """
    lead = scores[:, 1:].max(axis=1) - scores[:, 0]
    order = np.flatnonzero(programme.weight)
    order = order[np.argsort(-lead[order], kind="stable")]
    treatment, weight = 1 + scores[order, 1:].argmax(axis=1), programme.weight[order]

    def running(table: np.ndarray) -> np.ndarray:
        extra = weight * (table[order, treatment] - table[order, 0])
        return weight @ table[order, 0] + np.r_[0, np.cumsum(extra, dtype=np.longdouble)]

    size = float(np.median(np.abs(lead[order]))) or 1.0
    ranked = np.r_[lead[order[0]] + 2 * size, lead[order], lead[order[-1]] - 2 * size]
    # One row's score can differ in its last digits from batch to batch.
    allowed = ranked[:-1] - ranked[1:] > 1e-9 * np.maximum(size, np.abs(scores[order]).mean())
    for use, bound in zip(programme.uses, bounds, strict=True):
        allowed &= within(running(use), bound)
    if not allowed.any():
        return None
    last = np.flatnonzero(allowed)[running(programme.gains)[allowed].argmax()]
    return float(ranked[last] + ranked[last + 1]) / 2


def allocate(
    gains: np.ndarray, uses: np.ndarray, bounds: np.ndarray, seed: int, strict: np.ndarray | bool = True
) -> np.ndarray:
    """Each row's arm: the programme's optimum, but for one row for each bound. Ties are drawn by lot.

    Bounds that whole rows cannot meet are exceeded as little as possible, and the ``strict`` ones last.

    Example:
        >>> gains = np.array([[0, 1, 3.0], [0, 2, 2.5], [0, -1, 0.5]])
        >>> money = np.broadcast_to([0, 1, 2.0], (1, 3, 3))
        >>> allocate(gains, money, np.array([1.0]), seed=0).tolist()
        [2, 1, 0]
    """
    if len(bounds) == 1:
        return allocate_one(gains, uses[0], bounds[0], seed)[0]
    programme, n = Programme(gains, uses), len(gains)
    chances = programme.solve(bounds).chances
    options = np.column_stack([programme.policies[k] for k in np.flatnonzero(chances > 0)])
    units = programme.sizes[1:] / np.where(strict, _STRICTNESS, 1)
    gains, uses = gains / programme.sizes[0], uses / units[:, None, None]
    arms = options[:, 0].astype(np.int64)

    def room(rows: np.ndarray) -> np.ndarray:
        others = picked(uses, arms).sum(axis=1) - picked(uses[:, rows], arms[rows]).sum(axis=1)
        return n * bounds / units - others

    # The optimum draws between a few policies. Let each bundle of the rows on which they differ follow one of
    # them: at most one bundle for each bound is then still split, and only its rows are left.
    rows = np.random.default_rng(seed).permutation(np.flatnonzero(np.ptp(options, axis=1)))
    while len(rows) > len(bounds):
        n_bundles = min(len(rows), _BUNDLES + len(bounds))
        bundle = np.arange(len(rows)) * n_bundles // len(rows)
        starts, cells = np.searchsorted(bundle, np.arange(n_bundles)), (rows[:, None], options[rows])
        totals = np.add.reduceat(gains[cells], starts), np.add.reduceat(uses[:, *cells], starts, axis=1)
        chances = best_mix(*totals, room(rows)).chances
        arms[rows] = options[rows, chances.argmax(axis=1)[bundle]]
        rows = rows[(chances.max(axis=1) < 1 - 1e-9)[bundle]]
    if len(rows):
        arms[rows] = best_mix(gains[rows], uses[:, rows], room(rows), whole=True).chances.argmax(axis=1)
    return arms


def allocate_one(
    gains: np.ndarray, use: np.ndarray, bound: float, seed: int, weight: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """``allocate`` under one bound, with its price, in a few passes over the rows.

    It keeps a cheap policy within the bound and a dear one over it. The best policy at the price where the
    two tie replaces one of them, and the rows on which they then agree are settled.
    """
    weight = np.ones(len(gains)) if weight is None else weight
    total, dear = bound * weight.sum(), gains.argmax(axis=1)
    if within(picked(use, dear) @ weight, total):
        return dear, 0.0
    arms = np.where(use == use.min(axis=1, keepdims=True), gains, -np.inf).argmax(axis=1)
    used, rows, price = picked(use, arms) @ weight, np.arange(len(arms)), 0.0
    if not within(used, total):
        return arms, np.inf
    for _ in range(_MOST_ROUNDS):
        contested = np.flatnonzero(dear != arms[rows])
        rows, dear, weight = rows[contested], dear[contested], weight[contested]
        gains, use, cheap = gains.take(contested, axis=0), use.take(contested, axis=0), arms[rows]
        cheap_use, dear_gain = picked(use, cheap), picked(gains, dear)
        extra = weight * (picked(use, dear) - cheap_use)
        price = float((dear_gain - picked(gains, cheap)) @ weight / extra.sum())
        net = gains - price * use
        middle = net.argmax(axis=1)
        if (picked(net, middle) - picked(net, cheap)) @ weight <= _ROUNDING * np.abs(dear_gain) @ weight:
            break
        more = (picked(use, middle) - cheap_use) @ weight
        if within(used + more, total):
            arms[rows], used = middle, used + more
        else:
            dear = middle
    lots = np.random.default_rng(seed).permutation(len(rows))
    drawn = lots[within(used + np.cumsum(extra[lots]), total)]
    arms[rows[drawn]] = dear[drawn]
    return arms, price
