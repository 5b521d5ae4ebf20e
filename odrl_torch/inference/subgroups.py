"""Effects within subgroups that the user names, by baseline risk, and as a line in those columns."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import fdtrc

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Column, Covariates
from odrl_torch.inference.basis import FEWEST_PEOPLE, ArmBasis
from odrl_torch.inference.ranking import percentiles
from odrl_torch.stats.estimate import ESTIMATE_COLUMNS, Estimate, estimate_cells
from odrl_torch.stats.folds import out_of_fold

MOST_LEVELS = 12  # the rarer ones are pooled
MOST_VALUES = 6  # a number with more is cut
ROWS_FOR_THREE = 300  # a smaller study is cut in two
MOST_TERMS, MOST_PROJECTED_ROWS = 50, 500_000
RISK = "baseline risk"
_QUARTERS = ("lowest quarter", "second quarter", "third quarter", "highest quarter")
_SLACK = 0.1  # of the rows, by which a cut may move to reach a round number
_UNKNOWN = Estimate(np.nan, np.nan, 1.0)


class Grouping(NamedTuple):
    """A column's name, the names of its groups, and each row's group."""

    column: str
    levels: Sequence[str]
    codes: np.ndarray


def groupings(by: Covariates) -> list[Grouping]:
    """Each column's groups: its levels, its few values, or ranges between round numbers."""
    return [_grouping(column, by.values[:, j].astype(float)) for j, column in enumerate(by.schema.columns)]


def risk_quarters(basis: ArmBasis) -> Grouping:
    """Quarters by the predicted outcome under the control, from the best outlook to the worst.

    Each fold is ranked alone. Its predictions come from the other folds, so they run high where its own
    outcomes run low, and ranks across folds would show effects that are not there.
    """
    risk, weight = -basis.coding.sign * basis.rows.arm_means[:, 0], basis.sampling.weight
    ranks = out_of_fold(basis.rows.nuisances.folds, lambda _, rows: percentiles(risk[rows], weight[rows]))
    return Grouping(RISK, _QUARTERS, np.minimum(4 * ranks, 3).astype(np.int8))


def subgroup_table(basis: ArmBasis, columns: Sequence[Grouping]) -> pd.DataFrame:
    """For each group and each arm but the control: its effect, its share under the rule, and the rule's gain.

    The intervals of all the effects hold at once, by Sidak's correction, and so do those of all the gains.
    """
    outcomes, weight, arms = basis.in_outcome_units, basis.sampling.weight, range(1, basis.study.n_arms)
    control = next(iter(basis.constants.values()))
    untreated, rule_gain = outcomes.scores(control), basis.over_control(basis.rule)
    scores = {k: outcomes.arm_gain(k) for k in arms}
    records: list[dict[str, Any]] = []
    for column, levels, codes in columns:
        found: dict[int, list[Estimate]] = {}
        start = len(records)
        for code in np.flatnonzero(np.bincount(codes, weight)).tolist():
            inside = codes == code
            size = int(inside.sum())
            shares = np.bincount(basis.rule.own[inside], weight[inside], len(arms) + 1) / (weight @ inside)
            compared = [k for k in arms if size >= FEWEST_PEOPLE and basis.rows.compares(inside, k)]
            baseline = outcomes.value(untreated, inside) if compared else _UNKNOWN
            effects = dict.fromkeys(arms, _UNKNOWN)
            effects |= {
                k: outcomes.possible(outcomes.gain(scores[k], inside), None, baseline) for k in compared
            }
            judged = compared and all(k in compared for k in arms if shares[k])
            gain = basis.gain(rule_gain, inside) if judged else _UNKNOWN
            if judged and basis.study.cost is None:
                gain = basis.possible(gain, None, baseline)
            facts = {"column": column, "level": levels[code], "rows": size}
            facts |= {"control": baseline.value, "gain": gain}
            records += [
                facts | {"arm": basis.coding.labels[k], "share": shares[k], "effect": effects[k]}
                for k in arms
            ]
            if len(compared) == len(arms):
                found[code] = list(effects.values())
        p_value = _interaction_p(basis, [one.own for one in scores.values()], codes, found)
        for record in records[start:]:
            record["p_interaction"] = p_value
    return _with_intervals(records, len(arms))


def projection_table(basis: ArmBasis, by: Covariates) -> pd.DataFrame:
    """The slopes of each arm's effect on these columns together. A first level is the reference."""
    chosen = basis.sample(MOST_PROJECTED_ROWS, np.random.default_rng(basis.seed))
    sampling, design = basis.sampling.take(chosen), Design.fit(by.take(chosen))
    x = design.transform(by.take(chosen))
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


def _grouping(column: Column, values: np.ndarray) -> Grouping:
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
    sampling, columns = basis.sampling, []
    for rows in (np.flatnonzero(codes == code) for code in effects):
        place, weight = (sampling.unit[rows], np.zeros(len(rows), int)), sampling.weight[rows]
        for own in scores:
            influence = weight * (own[rows] - np.average(own[rows], weights=weight))
            columns.append(sparse.csc_array((influence, place), shape=(len(sampling.unit_weight), 1)))
    totals = sparse.hstack(columns)
    products = (totals.T @ totals).toarray()
    scale = errors / np.sqrt(np.maximum(np.diag(products), 1e-300))  # to the widened standard errors
    contrasts = np.kron(np.diff(np.eye(len(effects)), axis=0), np.eye(len(scores)))
    differences = contrasts @ [cell.value for cell in cells]
    covariance = contrasts @ (products * np.outer(scale, scale)) @ contrasts.T
    wald = differences @ np.linalg.pinv(covariance) @ differences
    return float(fdtrc(tested, df, wald / tested * df / (df + tested - 1)))


def _with_intervals(records: list[dict[str, Any]], n_effects: int) -> pd.DataFrame:
    def level(column: str, repeats: int) -> float:
        count = sum(record[column] is not _UNKNOWN for record in records) // repeats
        return 0.95 ** (1 / max(count, 1))

    of_effects, of_gains, rows = level("effect", 1), level("gain", n_effects), []
    for record in records:
        effect, gain = record["effect"], record["gain"]
        (low, high), (gain_low, gain_high) = effect.interval(of_effects), gain.interval(of_gains)
        rows.append(
            {key: record[key] for key in ("column", "level", "arm", "rows", "share")}
            | {"effect": effect.value, "low": low, "high": high, "std_error": effect.std_error}
            | {key: record[key] for key in ("p_interaction", "control")}
            | {"gain": gain.value, "gain_low": gain_low, "gain_high": gain_high}
            | {"gain_std_error": gain.std_error, "gain_optimistic": gain.optimistic}
        )
    return pd.DataFrame(rows)


def _independent(gram: np.ndarray) -> list[int]:
    """The columns that the later ones do not determine."""
    kept: list[int] = []
    for j in reversed(range(len(gram))):
        if np.linalg.matrix_rank(gram[np.ix_([j, *kept], [j, *kept])], tol=1e-8) > len(kept):
            kept.insert(0, j)
    return kept
