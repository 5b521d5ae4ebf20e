"""Per-row scores for each arm, whose mean at a rule's decisions estimates how good the rule is."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from odrl_torch.data.coding import Coding
from odrl_torch.errors import InputError, check_number


def net_benefit(
    outcomes: np.ndarray, coding: Coding, cost: np.ndarray | None, overlap_weight: np.ndarray | float = 1.0
) -> np.ndarray:
    """Turn terms in the outcome's own units into benefits, for which higher is better and costs are paid.

    This is the only place where the outcome's direction and the costs enter, in learning and in evaluation.
    ``overlap_weight`` is the weight that each term gives to one unit of the outcome.
    """
    benefits = coding.sign * outcomes
    return benefits if cost is None else benefits - overlap_weight * cost


def doubly_robust_scores(
    outcome: ArrayLike, arm: ArrayLike, propensity: ArrayLike, arm_means: ArrayLike, *, clip: float = 0.0
) -> np.ndarray:
    """Each row's score under each arm k: mu_k + 1[A = k] (Y - mu_k) / max(pi_k, clip).

    Args:
        outcome: Shape (n,).
        arm: The arm received, as a column index, shape (n,).
        propensity: Each arm's probability, shape (n, arms).
        arm_means: Each arm's expected outcome, shape (n, arms), predicted without the row's own outcome.
        clip: A floor on the propensities. It trades variance for bias.

    Example:
        >>> doubly_robust_scores([4], [2], [[0.5, 0.3, 0.2]], [[1, 2, 3]])
        array([[1., 2., 8.]])
    """
    check_number("clip", clip, 0, 0.5)
    y, arm = np.asarray(outcome, np.float64), np.asarray(arm)
    pi, scores = np.asarray(propensity, np.float64), np.array(arm_means, np.float64)
    if pi.ndim != 2 or pi.shape != scores.shape or not y.shape == arm.shape == pi.shape[:1]:
        raise InputError(
            "outcome and arm must have shape (n,), and propensity and arm_means (n, arms), but got "
            f"{y.shape}, {arm.shape}, {pi.shape} and {scores.shape}."
        )
    if arm.dtype.kind not in "iu" or ((arm < 0) | (arm >= pi.shape[1])).any():
        raise InputError(
            f"arm must hold indexes from 0 to {pi.shape[1] - 1}, but has {np.unique(arm)[:5].tolist()}."
        )
    received = np.arange(len(y)), arm
    chance = np.maximum(pi[received], clip)
    if (impossible := ~(chance > 0)).any():
        raise InputError(
            f"The arm received has propensity 0 in {impossible.sum():,} rows, first row "
            f"{impossible.argmax()}, so their scores are infinite. Set clip above 0, such as clip=0.01."
        )
    scores[received] += (y - scores[received]) / chance
    return scores


def overlap_weights(arm: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """h / pi_A, where h = 1 / sum_k(1 / pi_k). It lies in [0, 1], and for two arms it is 1 - pi_A."""
    shares = softmax(-np.log(np.maximum(propensity, np.finfo(np.float64).tiny)), axis=1)
    return shares[np.arange(len(arm)), arm]


def overlap_scores(
    residual: np.ndarray, arm: np.ndarray, means: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Orthogonal scores for E[h mu_k], with shape (n, arms). Divide their mean by that of ``weight**2``.

    ``residual`` is Y - mu_A and ``weight`` comes from `overlap_weights`. The squared weight is h plus its
    first-order correction for an estimated propensity. For two arms, the difference between the columns is
    (A - pi)(Y - m), half the double residual.
    """
    scores = weight[:, None] ** 2 * means
    scores[np.arange(len(arm)), arm] += weight * residual
    return scores
