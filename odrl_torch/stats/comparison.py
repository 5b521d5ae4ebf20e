"""Paired comparison of candidates on the same held-out rows."""

import numpy as np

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
    errors = []
    for reward, mean in zip(rewards, means, strict=True):
        spread = rewards[best] - reward - (means[best] - mean)
        errors.append(np.linalg.norm(spread if groups is None else np.bincount(groups, spread)) / len(spread))
    return means[best] - means, np.array(errors)
