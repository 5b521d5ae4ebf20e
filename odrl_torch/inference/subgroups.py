"""Effects on average, in subgroups that the user names, as a line in those columns, and by risk."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import fdtrc

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Column
from odrl_torch.inference.basis import FEWEST_PEOPLE, RULE, ArmBasis
from odrl_torch.inference.intervals import Scores
from odrl_torch.inference.ranking import percentiles
from odrl_torch.stats.estimate import ESTIMATE_COLUMNS, UNKNOWN, Estimate, estimate_cells
from odrl_torch.stats.folds import out_of_fold

MOST_LEVELS = 12  # the rarer ones are pooled
MOST_VALUES = 6  # a number with more is cut
ROWS_FOR_THREE = 300  # a smaller study is cut in two
MOST_TERMS, MOST_PROJECTED_ROWS = 50, 500_000
RISK = "baseline risk"
_QUARTERS = ("lowest quarter", "second quarter", "third quarter", "highest quarter")
_SLACK = 0.1  # of the rows, by which a cut may move to reach a round number
_COLUMNS = [
    *("column", "level", "arm", "rows", "share", "effect", "low", "high", "std_error", "p_interaction"),
    *("control", "gain", "gain_low", "gain_high", "gain_std_error", "gain_optimistic"),
]


class Grouping(NamedTuple):
    """A column's name, the names of its groups, and each row's group."""

    column: str
    levels: Sequence[str]
    codes: np.ndarray


class _Group(NamedTuple):
    """A group's size, its mean under the control, and the rule's gain. The lists omit the control."""

    size: int
    control: float
    gain: Estimate
    shares: list[float]
    effects: list[Estimate]


def average_effects(basis: ArmBasis) -> dict[Hashable, Estimate]:
    """Each arm's gain over the control, by its label."""
    control, *values = (basis.value(basis.scored[name]) for name in basis.constants)
    return {
        basis.coding.labels[k]: basis.possible(basis.gain(basis.arm_gain(k)), value, control)
        for k, value in enumerate(values, 1)
    }


def subgroup_table(basis: ArmBasis) -> pd.DataFrame | None:
    """The table for the groups of each column of ``by``."""
    if (by := basis.by) is None:
        return None
    columns = enumerate(by.schema.columns)
    return _table(basis, [grouping_of(column, by.values[:, j].astype(float)) for j, column in columns])


def risk_table(basis: ArmBasis) -> pd.DataFrame | None:
    """For quarters by the predicted outcome under the control, from the best outlook to the worst.

    Each fold is ranked alone. Its predictions come from the other folds, so they run high where its own
    outcomes run low, and ranks across folds would show effects that are not there.
    """

    def quarter(_: int, rows: np.ndarray) -> np.ndarray:
        risk = -basis.coding.sign * basis.rows.arm_means[rows, 0]
        return np.minimum(4 * percentiles(risk, basis.sampling.weight[rows]), 3)

    quarters = out_of_fold(basis.rows.nuisances.folds, quarter).astype(np.int8)
    return _table(basis, [Grouping(RISK, _QUARTERS, quarters)]) if np.ptp(quarters) else None


def _table(basis: ArmBasis, columns: Sequence[Grouping]) -> pd.DataFrame:
    """For each group and each arm but the control: its effect, its share under the rule, and the rule's gain.

    The intervals of all the effects hold at once, by Sidak's correction, and so do those of all the gains.
    """
    effects = [basis.in_outcome_units.arm_gain(k).spilled() for k in range(1, basis.study.n_arms)]
    gain, found = (basis.scored[RULE] - basis.control).spilled(), []
    for column, levels, codes in columns:
        present = np.flatnonzero(np.bincount(codes, basis.sampling.weight)).tolist()
        groups = {code: _group(basis, np.flatnonzero(codes == code), effects, gain) for code in present}
        known = {code: one.effects for code, one in groups.items() if UNKNOWN not in one.effects}
        p_value = _interaction_p(basis, [scores.own for scores in effects], codes, known)
        found += [(column, levels[code], p_value, group) for code, group in groups.items()]
    of_effects = _sidak([effect for *_, group in found for effect in group.effects])
    of_gains, records = _sidak([group.gain for *_, group in found]), []
    for column, level, p_value, group in found:
        gains = group.gain.value, *group.gain.interval(of_gains), group.gain.std_error, group.gain.optimistic
        for arm, share, effect in zip(basis.coding.labels[1:], group.shares, group.effects, strict=True):
            figures = effect.value, *effect.interval(of_effects), effect.std_error, p_value, group.control
            records.append((column, level, arm, group.size, share, *figures, *gains))
    return pd.DataFrame(records, columns=_COLUMNS)


def _group(basis: ArmBasis, rows: np.ndarray, effects: Sequence[Scores], rule_gain: Scores) -> _Group:
    outcomes, weight = basis.in_outcome_units, basis.sampling.weight[rows]
    shares = np.bincount(basis.rule.own[rows], weight, basis.study.n_arms)[1:] / weight.sum()
    compared = basis.compared_arms(rows) if len(rows) >= FEWEST_PEOPLE else []
    control = outcomes.value(outcomes.control, rows) if compared else UNKNOWN
    estimates = [
        outcomes.possible(outcomes.gain(scores, rows), None, control) if k in compared else UNKNOWN
        for k, scores in enumerate(effects, 1)
    ]
    gain = UNKNOWN
    if compared and all(k in compared for k in np.flatnonzero(shares) + 1):
        gain = basis.gain(rule_gain, rows)
        gain = basis.possible(gain, None, control) if basis.study.cost is None else gain
    return _Group(len(rows), control.value, gain, shares.tolist(), estimates)


def _sidak(estimates: Sequence[Estimate]) -> float:
    """The level at which all these intervals hold at once, 95% of the time."""
    return 0.95 ** (1 / max(sum(one is not UNKNOWN for one in estimates), 1))


def projection_table(basis: ArmBasis) -> pd.DataFrame:
    """The slopes of each arm's effect on the columns of ``by`` together. A first level is the reference."""
    assert basis.by is not None
    chosen = basis.sample(MOST_PROJECTED_ROWS, np.random.default_rng(basis.seed))
    sampling, design = basis.sampling.take(chosen), Design.fit(by := basis.by.take(chosen))
    x = design.transform(by)
    x -= sampling.weight @ x
    spread = np.sqrt(sampling.weight @ x**2)
    x /= np.where(spread > 0, spread, 1)
    gram = (x.T * sampling.weight) @ x
    kept = _independent(gram)
    x, records = x[:, kept], []
    # A slope is a weighted mean of the scores, with these weights.
    weights = x @ np.linalg.inv(gram[np.ix_(kept, kept)])
    for k in range(1, basis.study.n_arms):
        scores = basis.in_outcome_units.arm_gain(k)
        effect = scores.own[chosen] - sampling.weight @ scores.own[chosen]
        slopes = (sampling.weight * effect) @ weights
        residuals = effect - x @ slopes
        for j, slope, own in zip(kept, slopes, weights.T, strict=True):
            plain = sampling.mean((slope + own * residuals) / spread[j])
            estimate = basis.intervals.calibrated(plain, sampling, own * scores.leverage[chosen] / spread[j])
            records.append((basis.coding.labels[k], design.names[j], *estimate_cells(estimate)))
    return pd.DataFrame(records, columns=["arm", "term", "slope", *ESTIMATE_COLUMNS])


def grouping_of(column: Column, values: np.ndarray) -> Grouping:
    """A column's commonest levels, its few values, or ranges between round numbers."""
    known = ~np.isnan(values) if column.levels is None else values >= 0  # a level new to the fit is negative
    distinct, counts = np.unique(values[known], return_counts=True)
    if column.levels is None and len(distinct) > MOST_VALUES:
        levels, own = _ranges(values[known])
    else:
        pooled = len(distinct) > MOST_LEVELS
        shown = np.sort(distinct[np.argsort(-counts, kind="stable")[: MOST_LEVELS - pooled]])
        levels = [_number(value) if column.levels is None else column.levels[int(value)] for value in shown]
        own = np.where(np.isin(values[known], shown), np.searchsorted(shown, values[known]), len(shown))
        levels.append("(other)")
    codes = np.full(len(values), len(levels), np.int8)
    codes[known] = own
    return Grouping(column.name, [*levels, "(missing)"], codes)


def _ranges(values: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Two or three ranges of about equal size. A lowest value that many share, such as 0, stands alone."""
    lowest = values.min()
    alone = np.mean(values == lowest) > 1 / 3
    rest = values[values > lowest] if alone else values
    parts = 2 if alone or len(values) < ROWS_FOR_THREE else 3
    cuts = sorted({cut for k in range(1, parts) if (cut := _round_cut(rest, k / parts)) > rest.min()})
    starts = [f"over {_number(lowest)}" if alone else "", *map(_number, cuts)]
    names = [f"{start} to under {end}" if start else f"under {end}" for start, end in pairwise(starts)]
    names.append(f"{starts[-1]} or more" if cuts else starts[0])
    codes = np.searchsorted(cuts, values, side="right")
    return ([_number(lowest), *names], codes + (values > lowest)) if alone else (names, codes)


def _round_cut(values: np.ndarray, share: float) -> float:
    """The roundest number that has about this share of the values below it."""
    low, middle, high = np.quantile(values, [share - _SLACK, share, share + _SLACK])
    top = int(np.ceil(np.log10(max(abs(low), abs(high)) or 1)))
    for step in (factor * 10.0**power for power in range(top, top - 15, -1) for factor in (1, 0.5)):
        multiples = (float(f"{side(middle / step) * step:.15g}") for side in (np.floor, np.ceil))
        if inside := [cut for cut in multiples if low <= cut <= high]:
            return min(inside, key=lambda cut: abs(cut - middle))
    return float(middle)


def _number(value: float) -> str:
    return f"{value:z.12g}"


def _interaction_p(
    basis: ArmBasis, scores: Sequence[np.ndarray], codes: np.ndarray, effects: dict[int, list[Estimate]]
) -> float:
    """Wald's test that each arm's effect is the same in all these groups, which may share clusters."""
    cells = [estimate for group in effects.values() for estimate in group]
    tested = len(cells) - len(scores)
    df = min(basis.sampling.df, sum(group[0].df for group in effects.values())) - tested + 1
    # The mean of a precision that is estimated on df degrees of freedom is too large by df / (df - 2).
    errors = np.array([cell.std_error * np.sqrt(cell.df / max(cell.df - 2, 1)) for cell in cells])
    if tested < 1 or df < 1 or not (0 < errors.min() <= errors.max() < np.inf):
        return np.nan

    def influence(rows: np.ndarray, own: np.ndarray) -> sparse.csc_array:
        weight, units = basis.sampling.weight[rows], basis.sampling.unit[rows].astype(np.int32)
        terms = weight * (own[rows] - np.average(own[rows], weights=weight))
        ends = np.array([0, len(rows)], np.int32)
        return sparse.csc_array((terms, units, ends), (len(basis.sampling.unit_weight), 1))

    totals = sparse.hstack([influence(np.flatnonzero(codes == k), own) for k in effects for own in scores])
    products = (totals.T @ totals).toarray()
    scale = errors / np.sqrt(np.maximum(np.diag(products), 1e-300))  # to the widened standard errors
    contrasts = np.kron(np.diff(np.eye(len(effects)), axis=0), np.eye(len(scores)))
    differences = contrasts @ [cell.value for cell in cells]
    covariance = contrasts @ (products * np.outer(scale, scale)) @ contrasts.T
    wald = differences @ np.linalg.pinv(covariance) @ differences
    return float(fdtrc(tested, df, wald / tested * df / (df + tested - 1)))


def _independent(gram: np.ndarray) -> list[int]:
    """The columns that the later ones do not determine."""
    kept: list[int] = []
    for j in reversed(range(len(gram))):
        if np.linalg.matrix_rank(gram[np.ix_([j, *kept], [j, *kept])], tol=1e-8) > len(kept):
            kept.insert(0, j)
    return kept
