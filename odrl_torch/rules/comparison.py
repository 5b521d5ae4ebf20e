"""Paired comparison of candidates on the same held-out rows."""

import numpy as np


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
