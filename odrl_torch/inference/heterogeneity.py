"""Two score tests: whether the effect differs between people, and whether known propensities are right.

Neither learns anything from the outcomes that it tests, which is how tests of a learnt ranking lose their
level. If each arm has one effect for everyone, then with R the treatment's residual and u the residual of
Robinson's regression, f(x) R u has mean 0 for every function f. The test of heterogeneity sums that over the
rows for many fixed functions, and finds how large such sums get by chance by flipping signs at random.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtri
from scipy.stats import rankdata

from odrl_torch.data.design import Design
from odrl_torch.data.study import Study
from odrl_torch.errors import ValidityWarning, warn
from odrl_torch.inference.basis import ArmBasis
from odrl_torch.inference.ranking import percentiles
from odrl_torch.memory import row_blocks

FLIPS = 1999
MOST_BUNDLES = 500  # units are pooled at random into so many, which flip as wholes
MOST_ROWS, MOST_CELLS = 200_000, 20_000_000  # a longer or wider table is sampled
MOST_PAIRED = 30  # columns and levels, beyond which their products are too many to look at
STEPS = (0.2, 0.5, 0.8)  # the quantiles at which an effect may jump
_FALSE_ALARM = 1e-5  # the chance of doubting the propensities of a sound trial
_MOST_CHECKED_CELLS = 2_000_000


@dataclass(frozen=True)
class Heterogeneity:
    """A test of whether the effects differ between people at all, in the outcome's own units.

    Attributes:
        p_value: The chance of so much sign of it, if each arm had one effect for everyone. The smallest
            possible value is 0.0005.
        covariate: The covariate or level with which the effect varies most clearly, or None without a table.
    """

    p_value: float
    covariate: str | None


def heterogeneity_test(basis: ArmBasis) -> Heterogeneity | None:
    """The test, or None where there is nothing that the effect could be seen to vary with."""
    rng, study = np.random.default_rng(basis.seed), basis.study
    table = study.covariates.table
    width = 1 if table is None else table.schema.width
    chosen = basis.sample(min(MOST_ROWS, MOST_CELLS // width), rng)
    names, ranks = _ranks(study, chosen)
    scores = _Scores(basis, chosen, rng)
    families = {"rule": scores.totals(_rule_functions(basis, chosen))}
    if names:
        curved = [j for j, column in enumerate(ranks.T) if _has_three_values(column)]
        families["line"] = scores.totals(ranks)
        families["bend"] = scores.totals(ranks[:, curved] ** 2)
        families["step"] = np.hstack([scores.totals(ranks[:, curved] > step - 0.5) for step in STEPS])
        pairs = range(1, len(names) if len(names) <= MOST_PAIRED else 0)
        families["pair"] = np.hstack([scores.totals(ranks[:, :j] * ranks[:, [j]]) for j in [0, *pairs]])
    signs = rng.choice([-1.0, 1.0], (FLIPS + 1, scores.n_bundles))
    signs[0] = 1  # the data as they are
    squares = {name: (signs @ totals) ** 2 for name, totals in families.items() if totals.any()}
    if not squares:
        return None
    # Sums find many small differences, and maxima find one large one.
    statistics = [one.sum(axis=1) for name, one in squares.items() if name != "step"]
    statistics += [one.max(axis=1) for name, one in squares.items() if name != "rule"]
    p_value = _combined_p(np.array(statistics))
    if "line" not in squares:
        return Heterogeneity(p_value, None)
    evidence = np.zeros(len(names))
    for name, columns in (("line", range(len(names))), ("bend", curved), ("step", curved * len(STEPS))):
        if name in squares:
            np.maximum.at(evidence, list(columns), squares[name][0].reshape(len(columns), -1).max(axis=1))
    return Heterogeneity(p_value, names[int(evidence.argmax())])


def warn_unless_randomised(study: Study) -> None:
    """Warn where the covariates predict the arm beyond the known propensities, as they do in routine care."""
    table = study.covariates.table
    if study.propensity is None or table is None:
        return
    rows = np.arange(0, len(study), 1 + len(study) * table.schema.width // _MOST_CHECKED_CELLS)
    names, ranks = _ranks(study, rows)
    if not names:
        return
    surprises = np.eye(study.n_arms)[study.arm[rows]] - study.propensity[rows]
    units = rows if study.groups is None else study.groups[rows]
    evidence = np.zeros(len(names))
    for surprise in surprises.T:
        totals = _summing(np.unique(units, return_inverse=True)[1], surprise) @ ranks
        spread = np.sqrt((totals**2).sum(axis=0))
        evidence = np.maximum(evidence, np.abs(totals.sum(axis=0)) / np.where(spread > 0, spread, 1))
    if evidence.max() > -ndtri(_FALSE_ALARM / (2 * len(names) * study.n_arms)):
        warn(
            "The known propensity does not describe these rows: who received which "
            f"{study.coding.treatment_name!r} depends on {names[int(evidence.argmax())]!r} far more than it "
            "allows. If they are not from that randomised trial, the figures may be biased. To have the "
            "propensity estimated, leave it out, or for a regime give None as that stage's propensity.",
            ValidityWarning,
        )


class _Scores:
    """The terms f(x) R u of some rows, summed within bundles of whole units."""

    def __init__(self, basis: ArmBasis, chosen: np.ndarray, rng: np.random.Generator) -> None:
        rows, sampling = basis.rows, basis.sampling.take(chosen)
        propensity, weight = rows.propensity[chosen], sampling.weight
        treatment = (np.eye(propensity.shape[1])[rows.study.arm[chosen]] - propensity)[:, 1:]
        outcome = rows.study.outcome[chosen] - (propensity * rows.arm_means[chosen]).sum(axis=1)
        self._squares = np.einsum("i,ij,ik->ijk", weight, treatment, treatment).reshape(len(chosen), -1)
        self._inverse = np.linalg.pinv((treatment.T * weight) @ treatment)
        residuals = outcome - treatment @ (self._inverse @ (treatment.T @ (weight * outcome)))
        units, unit = np.unique(sampling.unit, return_inverse=True)
        self.n_bundles = min(len(units), MOST_BUNDLES)
        bundle = (rng.permutation(len(units)) % self.n_bundles)[unit]
        self._sums = [_summing(bundle, weight * residuals * own) for own in treatment.T]

    def totals(self, functions: np.ndarray) -> np.ndarray:
        """Shape (bundles, functions * arms), scaled so that each column's sum has variance 1."""
        n_arms, found = len(self._sums), [np.zeros((self.n_bundles, 0))]
        constant = np.column_stack([one.sum(axis=1) for one in self._sums])
        for part in row_blocks(functions.shape[1], len(functions) // 8):
            block = functions[:, part].astype(float)
            totals = np.stack([one @ block for one in self._sums], axis=2)
            size = np.sqrt((totals**2).sum(axis=0))
            # The common effects were estimated, so take out the part of each sum that they explain.
            explained = (block.T @ self._squares).reshape(-1, n_arms, n_arms) @ self._inverse
            totals -= np.einsum("bl,jkl->bjk", constant, explained)
            spread = np.sqrt((totals**2).sum(axis=0))
            varies = spread > 1e-8 * size
            found.append((varies * totals / np.where(varies, spread, 1)).reshape(self.n_bundles, -1))
        return np.hstack(found)


def _combined_p(statistics: np.ndarray) -> float:
    """The share of draws whose most extreme statistic ranks as high as that of the first draw."""
    ranks = rankdata(-statistics, "max", axis=1).min(axis=0)
    as_extreme = ranks <= ranks[0]
    if ranks[0] == 1:  # each statistic has a draw that ranks first, so their sizes must break the tie
        sizes = (statistics / np.maximum(statistics.mean(axis=1, keepdims=True), 1e-300)).max(axis=0)
        as_extreme &= sizes >= sizes[0]
    return float(as_extreme.mean())


def _summing(groups: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
    """The matrix that gives the weighted sums of a table's rows within groups."""
    return sparse.csr_array((weight, (groups, np.arange(len(groups)))))


def _ranks(study: Study, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The columns and levels that vary, as ranks from -1/2 to 1/2, so that no outlier can dominate."""
    if study.covariates.table is None:
        return [], np.zeros((len(rows), 0))
    table = study.covariates.table.take(rows)
    design = Design.fit(table)
    x = design.transform(table, np.float32)
    varies = np.flatnonzero(np.ptp(x, axis=0) > 0)
    for j in varies:
        x[:, j] = percentiles(x[:, j], np.ones(len(x))) - 0.5
    return [design.names[j] for j in varies], x[:, varies]


def _has_three_values(column: np.ndarray) -> bool:
    return bool(((column > column.min()) & (column < column.max())).any())


def _rule_functions(basis: ArmBasis, rows: np.ndarray) -> np.ndarray:
    """The rule's own guess at who gains, unless it was learnt from these very outcomes."""
    if basis.refits or basis.rule.optimistic:
        return np.zeros((len(rows), 0))
    if basis.ranking is not None:
        return percentiles(basis.ranking[rows], np.ones(len(rows)))[:, None] - 0.5
    return np.eye(basis.study.n_arms)[basis.rule.own[rows]]
