"""Whether a ranking finds the rows that gain most: the TOC curve and the areas under it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.memory import spill
from odrl_torch.stats.estimate import Estimate, Sampling

SHARES = np.arange(1, 21) / 20
HALF_SAMPLES = 200
# Of a longer table, only about this many rows are halved, in whole units and no fewer than so many of those.
MOST_HALVED_ROWS, FEWEST_HALVED_UNITS = 200_000, 10_000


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
    order = spill(order[sampling.weight[order] > 0])
    effect, weight, unit = (spill(column[order]) for column in (effect, sampling.weight, sampling.unit))
    tie = spill(_ties(ranking[order]))

    rng = np.random.default_rng(seed)
    some, share = _some_units(sampling, unit, rng)
    variances = _variances(effect[some], weight[some], tie[some], unit[some], rng) * share
    variances *= 2 if refitted else 1
    autoc, qini, *curve = (
        Estimate(float(value), float(np.sqrt(variance)), sampling.df, optimistic)
        for value, variance in zip(_areas_and_curve(effect, weight, tie), variances, strict=True)
    )
    return Toc(dict(zip(SHARES.tolist(), curve, strict=True)), autoc, qini)


def _ties(ranked: np.ndarray) -> np.ndarray:
    """Codes from 0 that are equal for equal neighbours."""
    return np.cumsum(np.r_[False, ranked[1:] != ranked[:-1]])


def _some_units(sampling: Sampling, unit: np.ndarray, rng: np.random.Generator) -> tuple[Any, float]:
    """The rows of the units to halve, and their share of all units, by which the whole varies less."""
    count = max(FEWEST_HALVED_UNITS, sampling.units * MOST_HALVED_ROWS // len(unit))
    if count >= sampling.units:
        return slice(None), 1.0
    chosen = np.zeros(len(sampling.unit_weight), bool)
    chosen[rng.choice(np.flatnonzero(sampling.unit_weight), count, replace=False)] = True
    return np.flatnonzero(chosen[unit]), count / sampling.units


def _variances(
    effect: np.ndarray, weight: np.ndarray, tie: np.ndarray, unit: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Those of ``_areas_and_curve`` on these rows, from random halves of their units."""
    tie, (unit, units) = _ties(tie), pd.factorize(unit, sort=True)
    half = np.arange(len(units)) < len(units) // 2
    draws = []
    for _ in range(HALF_SAMPLES):
        rows = np.flatnonzero(rng.permutation(half)[unit])
        draws.append(_areas_and_curve(effect[rows], weight[rows], tie[rows]))
    # With an odd number of units the halves are smaller than half, and vary more than the whole does.
    return np.var(draws, axis=0, ddof=1) * half.sum() / (~half).sum()


def _areas_and_curve(effect: np.ndarray, weight: np.ndarray, tie: np.ndarray) -> np.ndarray:
    """AUTOC, Qini and the curve at ``SHARES``, for rows sorted from the highest rank down."""
    weight = spill(weight / weight.sum())
    pooled = np.bincount(tie, weight * effect)[tie]  # ties have no order
    pooled /= np.bincount(tie, weight)[tie]
    pooled -= pooled[0]
    share, excess = spill(np.cumsum(weight)), np.cumsum(weight * pooled, out=pooled)
    excess -= share * excess[-1]
    # Within the first row's own share, the mean excess is that row's.
    curve = np.interp(SHARES[:-1], share, excess) / np.maximum(SHARES[:-1], share[0])
    return np.r_[weight @ (excess / share), weight @ excess, curve, 0.0]


def percentiles(ranking: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Weighted mid-ranks within (0, 1), which put the rankings of different fits on one scale."""
    tie = np.unique(ranking, return_inverse=True)[1]
    mass = np.bincount(tie, weight) / (weight.sum() or 1)
    return (np.cumsum(mass) - mass / 2)[tie]
