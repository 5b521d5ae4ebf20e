"""Two score tests: whether the effect differs between people, and whether known propensities are right.

Neither learns anything from the outcomes that it tests, which is how tests of a learnt ranking lose their
level. If each arm has one effect for everyone, then with R the treatment's residual and u the residual of
Robinson's regression, f(x) R u has mean 0 for every function f. The test of heterogeneity sums that over the
rows for many fixed functions, and finds how large such sums get by chance by flipping signs at random.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from odrl_torch.data.design import Design
from odrl_torch.data.study import Study
from odrl_torch.errors import ValidityWarning, warn
from odrl_torch.inference.basis import ArmBasis
from odrl_torch.inference.ranking import percentiles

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
    # Only a column with three values or more can bend.
    curved = np.flatnonzero(((ranks > ranks.min(axis=0)) & (ranks < ranks.max(axis=0))).any(axis=0)).tolist()
    families = _family_totals(basis, chosen, np.ascontiguousarray(ranks), curved, rng)
    signs = rng.choice([-1.0, 1.0], (FLIPS + 1, len(families["line"])))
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
    evidence = np.zeros(len(names))
    for surprise in surprises.T:
        totals = surprise[:, None] * ranks
        if study.groups is not None:
            totals = np.column_stack([np.bincount(study.groups[rows], column) for column in totals.T])
        evidence = np.maximum(
            evidence, np.abs(totals.sum(axis=0)) / np.linalg.norm(totals, axis=0).clip(1e-300)
        )
    if evidence.max() > -ndtri(_FALSE_ALARM / (2 * len(names) * study.n_arms)):
        warn(
            f"The known propensity does not describe these rows: {study.coding.treatment_name!r} depends on "
            f"{names[int(evidence.argmax())]!r} far more than it would in a randomised trial with those "
            "chances, so the figures may be biased. To have the propensity estimated, leave it out, or for a "
            "regime give None as that stage's propensity.",
            ValidityWarning,
        )


def _family_totals(
    basis: ArmBasis, chosen: np.ndarray, ranks: np.ndarray, curved: list[int], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """For each family of functions, the terms f(x) R u summed within bundles of whole units.

    Each has shape (bundles, functions * arms), and is scaled so that a column's sum has variance 1.
    """
    rows, sampling = basis.rows, basis.sampling.take(chosen)
    propensity, weight = rows.propensity[chosen], sampling.weight
    treatment = (np.eye(propensity.shape[1])[rows.study.arm[chosen]] - propensity)[:, 1:]
    outcome = rows.study.outcome[chosen] - (propensity * rows.arm_means[chosen]).sum(axis=1)
    inverse = np.linalg.pinv((treatment.T * weight) @ treatment)
    residuals = outcome - treatment @ (inverse @ (treatment.T @ (weight * outcome)))
    terms = (weight * residuals)[:, None] * treatment
    squares = np.einsum("i,ij,ik->ijk", weight, treatment, treatment).reshape(len(chosen), -1)
    guesses, n_arms = _rule_functions(basis, chosen), treatment.shape[1]

    units, unit = np.unique(sampling.unit, return_inverse=True)
    bundle = (rng.permutation(len(units)) % MOST_BUNDLES)[unit].astype(np.int16)
    bundles = np.split(np.argsort(bundle, kind="stable"), np.bincount(bundle).cumsum()[:-1])
    by_bundle, overall = defaultdict(list), defaultdict[str, np.ndarray](lambda: np.zeros(1))
    for own in bundles:
        for name, sums in _sums(ranks[own], curved, guesses[own], np.hstack([terms[own], squares[own]])):
            by_bundle[name].append(sums[:, :n_arms].copy())
            overall[name] = overall[name] + sums[:, n_arms:]

    constant, found = np.array([terms[own].sum(axis=0) for own in bundles]), {}
    for name, parts in by_bundle.items():
        size = np.linalg.norm(parts, axis=0)
        # The common effects were estimated, so take out the part of each sum that they explain.
        explained = overall[name].reshape(-1, n_arms, n_arms) @ inverse
        totals = parts - np.einsum("bl,jkl->bjk", constant, explained)
        spread = np.linalg.norm(totals, axis=0)
        found[name] = (totals / np.where(spread > 1e-8 * size, spread, np.inf)).reshape(len(bundles), -1)
    return found


def _sums(
    ranks: np.ndarray, curved: list[int], guesses: np.ndarray, terms: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """For each family, the sum over these rows of each function times each column of ``terms``."""
    yield "rule", guesses.T @ terms
    yield "line", ranks.T @ terms
    yield "bend", (ranks[:, curved] ** 2).T @ terms
    yield "step", np.vstack([(ranks[:, curved] > step - 0.5).T @ terms for step in STEPS])
    if (width := ranks.shape[1]) <= MOST_PAIRED:
        yield (
            "pair",
            np.column_stack(
                [((ranks.T * term) @ ranks)[np.tri(width, k=-1, dtype=bool)] for term in terms.T]
            ),
        )


def _combined_p(statistics: np.ndarray) -> float:
    """The share of draws whose most extreme statistic ranks as high as that of the first draw."""
    ranks = rankdata(-statistics, "max", axis=1).min(axis=0)
    as_extreme = ranks <= ranks[0]
    if ranks[0] == 1:  # each statistic has a draw that ranks first, so their sizes must break the tie
        sizes = (statistics / np.maximum(statistics.mean(axis=1, keepdims=True), 1e-300)).max(axis=0)
        as_extreme &= sizes >= sizes[0]
    return float(as_extreme.mean())


def _ranks(study: Study, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The columns and levels that vary, as ranks from -1/2 to 1/2, so that no outlier can dominate."""
    if study.covariates.table is None:
        return [], np.zeros((len(rows), 0))
    table = study.covariates.table.take(rows)
    design = Design.fit(table)
    columns, ones = design.transform(table, np.float32).T.copy(), np.ones(len(rows))
    varies = np.flatnonzero(np.ptp(columns, axis=1) > 0)
    for j in varies:
        columns[j] = percentiles(columns[j], ones) - 0.5
    return [design.names[j] for j in varies], columns[varies].T


def _rule_functions(basis: ArmBasis, rows: np.ndarray) -> np.ndarray:
    """The rule's own guess at who gains, unless it was learnt from these very outcomes."""
    if basis.refits or basis.rule.optimistic:
        return np.zeros((len(rows), 0))
    if basis.ranking is not None:
        return percentiles(basis.ranking[rows], np.ones(len(rows)))[:, None] - 0.5
    return np.eye(basis.study.n_arms)[basis.rule.own[rows]]
