"""Whether a policy finds those who gain most: the TOC curve of its ranking, and a check of its effects."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from odrl_torch.inference.basis import ArmBasis, by_fold
from odrl_torch.inference.intervals import Scores
from odrl_torch.memory import by_block, spill
from odrl_torch.problems.scores import net_benefit
from odrl_torch.stats.estimate import ESTIMATE_COLUMNS, Estimate, Sampling, estimate_cells

SHARES = np.arange(1, 21) / 20
HALF_SAMPLES = 200
# Of a longer table, only about this many rows are halved, in whole units and no fewer than so many of those.
MOST_HALVED_ROWS, FEWEST_HALVED_UNITS = 20_000, 10_000
MOST_GROUPS, ROWS_IN_A_GROUP = 5, 50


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
    order = np.argsort(-ranking)
    if not np.diff(ranking[order]).all():  # a stable sort takes several times as long, and only ties need it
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


def _some_units(
    sampling: Sampling, unit: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray | slice, float]:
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
    weight = weight / weight.sum()
    if not np.diff(tie).all():  # ties have no order
        effect = np.bincount(tie, weight * effect)[tie] / np.bincount(tie, weight)[tie]
    share, excess = np.cumsum(weight), np.cumsum(weight * (effect - effect[0]))
    excess -= share * excess[-1]
    # Within the first row's own share, the mean excess is that row's.
    curve = np.interp(SHARES[:-1], share, excess) / np.maximum(SHARES[:-1], share[0])
    return np.r_[weight @ (excess / share), weight @ excess, curve, 0.0]


def percentiles(ranking: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Weighted mid-ranks within (0, 1), which put the rankings of different fits on one scale."""
    tie = np.unique(ranking, return_inverse=True)[1]
    mass = np.bincount(tie, weight) / (weight.sum() or 1)
    return (np.cumsum(mass) - mass / 2)[tie]


@dataclass(frozen=True, eq=False)
class EffectCheck:
    """Estimated effects beside what happened. Effects are on y's own scale and sign, before any costs.

    Attributes:
        groups: For each arm but the control, the rows in up to five groups from the lowest estimated effect
            to the highest, each with the mean ``predicted`` effect and the doubly robust ``observed`` one.
        disagreement: The share of rows in which the effects, net of costs, favour another arm than the rule
            gives. With two arms, that is where their sign differs from the rule.
    """

    groups: pd.DataFrame
    disagreement: float


def check_effects(basis: ArmBasis) -> EffectCheck:
    """Compare each row's effect, from the fit that scores that row, with its doubly robust score."""
    study, weight, effects = basis.study, basis.sampling.weight, _estimated_effects(basis)
    count = int(np.clip(np.count_nonzero(weight) // ROWS_IN_A_GROUP, 1, MOST_GROUPS))
    own, records = spill(np.zeros((len(study), study.n_arms))), []
    for k in range(1, study.n_arms):
        groups = np.stack(
            [(count * percentiles(each, weight)).astype(np.int8) for each in effects[..., k - 1]]
        )
        groups, own[:, k] = by_fold(groups, basis.folds), by_fold(effects[..., k - 1], basis.folds)[0]
        scores = replace(basis.in_outcome_units.arm_gain(k).spilled(), optimistic=basis.rule.optimistic)
        for members in (groups == group for group in range(count)):
            rows = np.flatnonzero(members[0])
            if k in basis.compared_arms(rows):
                observed = basis.in_outcome_units.gain(_within(members, scores, weight))
                predicted = np.average(own[rows, k], weights=weight[rows])
                records.append((study.coding.labels[k], len(rows), predicted, *estimate_cells(observed)))

    def differs(rows: slice) -> np.ndarray:
        benefits = net_benefit(own[rows], study.coding, None if study.cost is None else study.cost[rows])
        return reduce(np.maximum, benefits.T) > benefits[np.arange(len(benefits)), basis.rule.own[rows]]

    table = pd.DataFrame(records, columns=["arm", "rows", "predicted", "observed", *ESTIMATE_COLUMNS])
    return EffectCheck(table, float(weight @ by_block(weight.shape, differs)))


def _within(members: np.ndarray, scores: Scores, weight: np.ndarray) -> Scores:
    """A group's mean as a mean over all rows, so that other refits' groups can show how stable it is."""
    share = weight @ members[0]
    mean = weight @ (members[0] * scores.own) / share
    contrast = (members[0][:, None] * scores.contrasts[0]) * np.float32(1 / share)
    spread_out = mean + members * (scores.own - mean) / share
    return Scores(spread_out, members[0] * scores.leverage / share, [contrast], scores.optimistic)


def _estimated_effects(basis: ArmBasis) -> np.ndarray:
    """Shape (fits, n, arms - 1). A ranking by effect holds them already, and they are slow to compute."""
    study, policy = basis.study, basis.fits[0]
    if not basis.refits and basis.ranking is not None and policy.ranks_by_effect(study.costs_vary):
        largest = policy.summary.get("largest_effect") or np.inf
        return spill(np.clip(study.coding.sign * basis.ranking, -largest, largest)[None, :, None])
    return spill(np.stack([fit.effect(study.tailored).reshape(len(study), -1) for fit in basis.fits]))
