"""Paired comparison of candidates on the same held-out rows."""

import numpy as np

from odrl_torch.stats.estimate import Sampling

_MANY_ROWS = 50_000


def folds_to_hold_out(n_rows: int, n_folds: int) -> int:
    """All the folds, or two where those are rows enough to judge the candidates."""
    return 2 if n_rows > _MANY_ROWS else n_folds


def shortfalls(rewards: np.ndarray, groups: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """How far each candidate's mean reward is below the best one's, and the standard error of that.

    Args:
        rewards: Weighted rewards of shape (candidates, rows).
        groups: Cluster codes, or None.
    """
    means = rewards.mean(axis=1, dtype=np.float64)
    best = int(means.argmax())
    sampling = Sampling.of(rewards.shape[1], None, groups)
    errors = [sampling.std_error(rewards[best] - reward) for reward in rewards]
    return means[best] - means, np.nan_to_num(errors)
