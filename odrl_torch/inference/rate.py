"""Whether a ranking finds the rows that gain most: the TOC curve and the areas under it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from odrl_torch.stats.estimate import Estimate, Sampling

SHARES = np.arange(1, 21) / 20
HALF_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class Toc:
    """The targeting operator characteristic, as the R package grf defines it.

    Attributes:
        curve: For each share q, the mean effect among the top q of the ranking less the mean effect in all.
        autoc: The area under the curve.
        qini: The area under q times the curve.
    """

    curve: dict[float, Estimate]
    autoc: Estimate
    qini: Estimate


def toc(
    effect: np.ndarray,
    ranking: np.ndarray,
    sampling: Sampling,
    seed: int,
    *,
    refitted: bool = False,
    optimistic: bool = False,
) -> Toc:
    """The curve for per-row effect scores, with standard errors from random halves of the units.

    ``refitted`` says that the ranking comes from several folds' rules. The variances are then doubled, which
    is the most that dependence between pairs of rows can add.
    """
    order = np.argsort(-ranking, kind="stable")
    order = order[sampling.weight[order] > 0]
    effect, weight = effect[order], sampling.weight[order]
    tie = np.cumsum(np.r_[False, ranking[order][1:] != ranking[order][:-1]])
    unit = pd.factorize(sampling.unit[order], sort=True)[0]

    rng, units = np.random.default_rng(seed), sampling.units
    half = np.arange(units) < units // 2
    draws = []
    for _ in range(HALF_SAMPLES):
        rows = np.flatnonzero(rng.permutation(half)[unit])
        draws.append(_areas_and_curve(effect[rows], weight[rows], tie[rows]))
    # With an odd number of units the halves are smaller than half, and vary more than the whole does.
    variances = np.var(draws, axis=0, ddof=1) * half.sum() / (~half).sum() * (2 if refitted else 1)
    autoc, qini, *curve = (
        Estimate(float(value), float(np.sqrt(variance)), sampling.df, optimistic)
        for value, variance in zip(_areas_and_curve(effect, weight, tie), variances, strict=True)
    )
    return Toc(dict(zip(SHARES.tolist(), curve, strict=True)), autoc, qini)


def _areas_and_curve(effect: np.ndarray, weight: np.ndarray, tie: np.ndarray) -> np.ndarray:
    """AUTOC, Qini and the curve at ``SHARES``, for rows sorted from the highest rank down."""
    weight = weight / weight.sum()
    pooled = np.bincount(tie, weight * effect)[tie] / np.bincount(tie, weight)[tie]  # ties have no order
    share = np.cumsum(weight)
    excess = np.cumsum(weight * (pooled - pooled[0]))
    excess -= share * excess[-1]
    curve = np.interp(SHARES[:-1], np.r_[0, share], np.r_[0, excess]) / SHARES[:-1]
    return np.r_[weight @ (excess / share), weight @ excess, curve, 0.0]


def percentiles(ranking: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Weighted mid-ranks within (0, 1), which put the rankings of different fits on one scale."""
    tie = np.unique(ranking, return_inverse=True)[1]
    mass = np.bincount(tie, weight) / (weight.sum() or 1)
    return (np.cumsum(mass) - mass / 2)[tie]
