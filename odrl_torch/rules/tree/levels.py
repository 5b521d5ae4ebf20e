"""Orderings of a category's levels, whose cuts set several levels against the rest."""

import numpy as np

Blocks = tuple[tuple[int, ...], ...]  # an ordering, in which the levels of one block share a rank


def covering_orders(levels: list[int]) -> list[Blocks]:
    """The fewest orderings whose cuts give every way to part the levels in two.

    With the last level kept on the right, the left sides are the subsets of the others. Those fall into
    chains that grow by one level at a time (a symmetric chain decomposition), and a chain is an ordering.

    Example:
        >>> covering_orders([0, 1, 2])
        [((0,), (1,), (2,)), ((1,), (0, 2))]
    """
    chains: list[tuple[tuple[int, ...], tuple[int, ...]]] = [((), ())]  # the smallest set, and what joins it
    for level in levels[:-1]:
        longer = [(start, (*added, level)) for start, added in chains]
        chains = longer + [((*start, level), added[:-1]) for start, added in chains if added]
    orders = []
    for start, added in chains:
        rest = tuple(level for level in levels if level not in start + added)
        blocks = (start, *((level,) for level in added), rest)
        orders.append(tuple(block for block in blocks if block))
    return orders


def ranked_orders(
    levels: list[int], codes: np.ndarray, rewards: np.ndarray, overlap_weight: np.ndarray
) -> list[Blocks]:
    """For each pair of arms, the levels in order of the effect that their rows show.

    One cut of it parts the levels that gain from those that lose, which is the best single split. A price on
    treatment moves all the effects alike, so it leaves the order as it is.

    Args:
        levels: The levels.
        codes: Each row's position in ``levels``.
        rewards: Weighted, and of about unit size, shape (n, arms).
        overlap_weight: What one unit of effect adds to each row's gain.
    """
    totals = np.array([np.bincount(codes, column) for column in rewards.T])
    means = totals / np.maximum(np.bincount(codes, overlap_weight), 1e-12)
    orders = []
    for a, b in zip(*np.tril_indices(len(means), -1), strict=True):
        effect = np.round(means[a] - means[b], 10)  # so that the order of the rows cannot break a tie
        orders.append(tuple((levels[i],) for i in np.argsort(effect, kind="stable")))
    return list(dict.fromkeys(orders))
