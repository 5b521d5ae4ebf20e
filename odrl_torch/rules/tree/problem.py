"""A tree search's input in integers, so that no sum depends on the order of the rows."""

from dataclasses import dataclass, replace

import numpy as np

from odrl_torch.rules.tree.kernels.compiled import kernel
from odrl_torch.rules.tree.kernels.stumps import REWARD_BITS

Array = np.ndarray


@dataclass(frozen=True)
class Problem:
    """The rows of one node.

    Attributes:
        codes: Each feature's rank of each row, with no rank unused, shape (features, n).
        n_codes: How many ranks each feature has.
        rewards: Shape (arms, n). Each row's worst arm has 0.
        min_leaf: The fewest rows that a leaf may have.
        tolerance: Values this close are tied. It exceeds all the rounding that a sum can hold.
    """

    codes: Array
    n_codes: Array
    rewards: Array
    min_leaf: int
    tolerance: int

    @classmethod
    def make(cls, codes: Array, n_codes: Array, rewards: Array, min_leaf: int) -> "Problem":
        """From float rewards of shape (n, arms), and codes that may leave some ranks unused."""
        n = len(rewards)
        spread = rewards / 2 - rewards.min(axis=1, keepdims=True) / 2  # halved, so that it cannot overflow
        if spread.any():
            spread /= spread.max()
            spread *= 2.0**REWARD_BITS / np.sort(spread.max(axis=1)).sum()
        integers = np.rint(spread.T).astype(np.int64, order="C")
        _close_up(codes, n_codes)
        return cls(codes, n_codes, integers, int(min_leaf), 2 * n + 1024)

    def __len__(self) -> int:
        return self.rewards.shape[1]

    @property
    def split_cost(self) -> int:
        """What each split is charged: too little to matter, but enough to give a tie to the smaller tree."""
        return 4 * self.tolerance

    def goes_left(self, feature: int, cut: int) -> Array:
        """Which rows a cut sends to the left."""
        return self.codes[feature] <= cut

    def take(self, mask: Array) -> "Problem":
        """The problem of some of the rows."""
        codes, n_codes = self.codes.compress(mask, axis=1), self.n_codes.copy()
        _close_up(codes, n_codes)
        return replace(self, codes=codes, n_codes=n_codes, rewards=self.rewards.compress(mask, axis=1))


@kernel
def _close_up(codes: Array, n_codes: Array) -> None:
    """Renumber in place, dropping the codes that no row has."""
    for feature in range(len(codes)):
        own, new = codes[feature], np.zeros(n_codes[feature], np.int64)
        for code in own:
            new[code] = 1
        used = 0
        for code in range(len(new)):
            new[code], used = used, used + new[code]
        n_codes[feature] = used
        for row in range(len(own)):
            own[row] = new[own[row]]
