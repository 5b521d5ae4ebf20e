"""A treatment that is an amount: its basis, the chance of each dose, and the doses that people got.

docs/doses.md has the method.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import logit, ndtri, softmax

from odrl_torch.data.cells import is_blank, listed
from odrl_torch.data.features import require_table
from odrl_torch.data.frames import as_column, as_numbers, check_aligned
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError, OverlapWarning, warn
from odrl_torch.nuisance.learners import Learners
from odrl_torch.nuisance.plan import Target
from odrl_torch.policy.dose import DoseBasis, DoseEffects, nearest
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem
from odrl_torch.stats.estimate import Sampling

N_BINS = 32  # of the dose's distribution, each with an equal share of the people
N_FUNCTIONS = 7  # in the basis
SCALES = {0.5: 1.0, 0.15: 0.1}  # a curve bends over these shares of the range, with these variances
HEAP = 0.1  # where this share has the lowest dose, as with "none", it may differ from the next by a jump
TAIL = 0.025  # of the doses that people like someone got, this share at each end counts as not seen
RAREST = 0.05  # the floor on a dose's chance for someone, as a share of its chance for everyone
_MOST_LEVELS = 20  # a dose with no more values than this is never given between them
_FEWEST_NEAR, _NEAR = 5, 0.05  # a dose counts as seen with so many people within this share of the range
_MOST_DOSES = 200
_SIMILAR_PEOPLE = (40, 200)  # the fewest and the most whose doses show someone's range
_FITTED_ROWS = 20_000
_SET_BY_COVARIATES = 0.9  # of the dose's variance


@dataclass(frozen=True, eq=False, kw_only=True)
class DoseProblem(Problem):
    """The study's two arms are the lower and the higher doses. Its propensity is the chance of each bin.

    Attributes:
        dose: Each person's dose.
        unit_cost: What each unit of it costs them, in the outcome's units.
    """

    dose: np.ndarray
    unit_cost: np.ndarray

    @property
    def table(self) -> Covariates:
        return require_table(self.study.covariates, "A rule for a dose")

    @property
    def tailored(self) -> Covariates:
        return require_table(self.study.tailored, "A rule for a dose")

    def facts(self) -> dict[str, Any]:
        shared = {key: value for key, value in self.study.facts().items() if key != "arm_sizes"}
        dose, cost = np.average([self.dose, self.unit_cost], axis=1, weights=self.study.weight).tolist()
        return shared | {"mean_dose": dose, "mean_cost": cost if self.unit_cost.any() else None}

    def take(self, rows: np.ndarray) -> Self:
        return replace(super().take(rows), dose=self.dose[rows], unit_cost=self.unit_cost[rows])

    @cached_property
    def shares(self) -> pd.Series:
        """The share of the people at each dose, in order of dose."""
        totals = pd.Series(self.study.weights).groupby(self.dose).sum()
        return totals[totals > 0] / totals.sum()

    def rank(self, doses: np.ndarray) -> np.ndarray:
        """The share of the people below the nearest dose given, and half the share at it."""
        middle = (self.shares.cumsum() - self.shares / 2).to_numpy()
        return middle[nearest(self.shares.index.to_numpy(), doses)]

    def quantile(self, shares: ArrayLike) -> np.ndarray:
        """Doses that were given."""
        places = np.searchsorted(self.shares.cumsum(), shares)
        return self.shares.index.to_numpy()[places.clip(max=len(self.shares) - 1)]

    def was_seen(self, doses: np.ndarray) -> np.ndarray:
        """Whether several people had each dose or, if it is continuous, doses close to it on both sides."""
        given = np.sort(self.dose[self.study.weights > 0])
        reach = np.ptp(self.quantile([0.005, 0.995])) * (_NEAR if len(self.shares) > _MOST_LEVELS else 1e-9)

        def between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            return np.searchsorted(given, high, "right") - np.searchsorted(given, low)

        below, above = between(doses - reach, doses + reach / 5), between(doses - reach / 5, doses + reach)
        return (between(doses - reach, doses + reach) >= _FEWEST_NEAR) & (below > 0) & (above > 0)

    def allowed(self, bounds: ArrayLike | None = None, doses: ArrayLike | None = None) -> np.ndarray:
        """The doses that a rule may give, in order: the caller's, or a fine grid, where they were seen."""
        ends = np.array([-np.inf, np.inf]) if bounds is None else _as_bounds(bounds)
        if doses is None:
            wanted = self.quantile(np.linspace(0.0025, 0.9975, _MOST_DOSES))
            if len(self.shares) > _MOST_DOSES:
                spread = np.ptp(self.quantile([0.25, 0.75])) or np.ptp(wanted) or 1.0
                wanted = wanted.round(2 - int(np.floor(np.log10(spread))))
            wanted = np.append(wanted, ends[np.isfinite(ends)])
        else:
            wanted = as_numbers("doses", np.ravel(doses), np.size(doses))
        wanted = np.unique(wanted[(ends[0] <= wanted) & (wanted <= ends[1])])
        seen = self.was_seen(wanted)
        if seen.sum() < 2:
            raise InputError(
                f"A rule needs two or more doses to choose from, but only {seen.sum()} of those allowed was "
                f"given to several people. The doses given run from {self.dose.min():g} to "
                f"{self.dose.max():g}. Check bounds= and doses=."
            )
        if doses is not None and not seen.all():
            warn(
                f"Almost no one was given the doses {listed(wanted[~seen])}, so they are never advised.",
                OverlapWarning,
            )
        return wanted[seen]

    @cached_property
    def bins(self) -> np.ndarray:
        """Each person's bin. Those with the same dose share one."""
        return self._bin_of(self.dose)

    @cached_property
    def basis(self) -> DoseBasis:
        """The leading eigenfunctions of a prior of smooth curves, which suit any spacing of the doses."""
        typical, ends = self.quantile(np.linspace(0.005, 0.995, 100)), self.shares.index[[0, -1]]
        points = np.unique([*typical, *np.linspace(typical[0], typical[-1], 101), *ends])
        position = _unskewed(points, typical)
        places = np.searchsorted(points, typical)
        gaps = position[:, None] - position[places]
        kernel = np.sum([size * np.exp(-0.5 * (gaps / scale) ** 2) for scale, size in SCALES.items()], axis=0)
        if self._has_heap:
            kernel += min(SCALES.values()) * np.outer(points == ends[0], typical == ends[0])
        kernel -= kernel[places].mean(axis=0)
        variances, axes = np.linalg.eigh(kernel[places] - kernel[places].mean(axis=1, keepdims=True))
        kept = np.flatnonzero(variances > 1e-8 * variances[-1])[::-1][:N_FUNCTIONS]
        return DoseBasis(points, position, kernel @ axes[:, kept] / variances[kept], variances[kept])

    def fit_nuisances(
        self, learners: Learners, arm_means: bool, outcome_mean: np.ndarray | None
    ) -> Nuisances:
        """The learners predict the dose's place, its spread and any heap, and those set each bin's chance."""
        if hasattr(learners.roles["propensity"], "predict_proba"):
            raise InputError(
                "A dose is a number, so its 'propensity' model must be a regressor, not a classifier."
            )
        weight, score = self.study.weights, ndtri(self.rank(self.dose))
        score = (score - np.average(score, weights=weight)) / np.sqrt(np.cov(score, aweights=weight))
        moments = {"dose": score, "dose's spread": score**2}
        if self._has_heap:
            moments["chance of the lowest dose"] = 1.0 * (self.dose == self.shares.index[0])
        targets = [Target(name, values, weight, role="propensity") for name, values in moments.items()]
        predicted = learners.predict([Target("outcome", self.study.outcome, weight), *targets])
        place, square, *heap = (predicted[name] for name in moments)
        features = np.column_stack([place, place**2, square, *(logit(p.clip(0.01, 0.99)) for p in heap)])
        shapes = self.by_bin(np.column_stack(list(moments.values())))
        chances = _bin_chances(features, shapes, self.bins, weight)
        if (explained := 1 - np.average((score - place) ** 2, weights=weight)) > _SET_BY_COVARIATES:
            warn(
                f"Limited overlap: the covariates explain {explained:.0%} of the variation in the dose. "
                "People who are alike got much the same dose, so the data say little about any other.",
                OverlapWarning,
            )
        return Nuisances(chances, predicted["outcome"], None, learners.plan.folds)

    def residuals(self, nuisances: Nuisances) -> tuple[np.ndarray, np.ndarray]:
        """b(A) - E[b(A) | x], and Y - m with higher always better."""
        values = self.basis.at(self.dose)
        outcome = self.study.coding.sign * (self.study.outcome - nuisances.outcome_mean)
        return values - nuisances.propensity @ self.by_bin(values), outcome

    def usual_range(self, nuisances: Nuisances, rows: np.ndarray) -> np.ndarray:
        """For each of some rows, the range of doses that those with the most similar chances got."""
        moments = nuisances.propensity[rows] @ self.by_bin(self.rank(self.dose)[:, None] ** [1, 2])
        points = np.column_stack([moments[:, 0], np.sqrt(np.abs(moments[:, 1] - moments[:, 0] ** 2))])
        count = min(len(rows), int(np.clip(len(rows) / 10, *_SIMILAR_PEOPLE)))
        similar = KDTree(points).query(points, count)[1]
        low, high = np.quantile(self.dose[rows][similar], [TAIL, 1 - TAIL], axis=1, method="nearest")
        # A tail that is much like everyone's, as in a trial, rules nothing out.
        lowest, lower, higher, highest = self.quantile([0, 3 * TAIL, 1 - 3 * TAIL, 1])
        return np.column_stack([np.where(low <= lower, lowest, low), np.where(high >= higher, highest, high)])

    def weights_near(self, advised: np.ndarray, nuisances: Nuisances, window: float) -> np.ndarray:
        """Inverse probability weights for being among the share ``window`` whose doses are nearest."""
        ranks = self.rank(self.shares.index.to_numpy())
        low, high = self.rank(advised) - window / 2, self.rank(advised) + window / 2
        below = np.append(0, self.shares.cumsum())
        share = below[np.searchsorted(ranks, high, "right")] - below[np.searchsorted(ranks, low)]
        own, relative = self.rank(self.dose), self.relative_chance(self.dose, nuisances)
        return ((low <= own) & (own <= high)) / share / np.maximum(relative, RAREST)

    def relative_chance(self, doses: np.ndarray, nuisances: Nuisances) -> np.ndarray:
        """Each person's chance of about their dose in ``doses``, over everyone's chance of it."""
        bins = self._bin_of(doses)
        return nuisances.propensity[np.arange(len(bins)), bins] / self._bin_shares[bins]

    def _bin_of(self, doses: np.ndarray) -> np.ndarray:
        occupied = np.unique((self.rank(self.shares.index.to_numpy()) * N_BINS).astype(int))
        return np.searchsorted(occupied, (self.rank(doses) * N_BINS).astype(int))

    @property
    def _has_heap(self) -> bool:
        return bool(self.shares.iloc[0] >= HEAP)

    @cached_property
    def _bin_shares(self) -> np.ndarray:
        return np.bincount(self.bins, self.study.weights) / self.study.weights.sum()

    def by_bin(self, values: np.ndarray) -> np.ndarray:
        """Each column's mean within each bin."""
        sums = np.column_stack([np.bincount(self.bins, self.study.weights * column) for column in values.T])
        return sums / np.bincount(self.bins, self.study.weights)[:, None]


@dataclass(frozen=True, eq=False)
class DoseCurves:
    """A problem with its nuisances and its curves, from which any doses can be scored.

    Attributes:
        problem: The people.
        nuisances: Their out-of-fold predictions.
        effects: The curves from everyone.
        by_fold: The curves that never saw each fold.
        folds: Each person's fold among those.
        errors: Each outcome, with higher better, less its out-of-fold prediction at the dose given.
    """

    problem: DoseProblem
    nuisances: Nuisances
    effects: DoseEffects
    by_fold: Sequence[DoseEffects]
    folds: np.ndarray
    errors: np.ndarray

    @cached_property
    def sampling(self) -> Sampling:
        """The weights and clusters."""
        return Sampling.of(len(self.folds), self.problem.study.weight, self.problem.study.groups)

    def predicted(self, doses: np.ndarray) -> np.ndarray:
        """The out-of-fold outcome, with higher better, at doses of shape (n, any)."""
        study, both = self.problem.study, np.column_stack([self.problem.dose, doses])
        table, curves = self.problem.tailored, np.zeros(both.shape)
        for fold, effects in enumerate(self.by_fold):
            rows = self.folds == fold
            curves[rows] = effects.curves(table.take(rows), both[rows])
        return (study.coding.sign * study.outcome - self.errors - curves[:, 0])[:, None] + curves[:, 1:]

    def scores(self, doses: np.ndarray, window: float) -> tuple[np.ndarray, np.ndarray]:
        """Each person's doubly robust score at their dose, before costs, and their error's weight in it."""
        weights = self.problem.weights_near(doses, self.nuisances, window)
        return self.predicted(doses)[:, 0] + weights * self.errors, weights


def read_dose_problem(
    X: object, y: ArrayLike, treatment: ArrayLike, cost: Any, read: Callable[[np.ndarray], Problem]
) -> DoseProblem:
    """The problem that these inputs pose. ``read`` poses the ordinary one, for a treatment of two arms."""
    by_row = cost if np.ndim(cost) else None
    check_aligned(X=X if hasattr(X, "iloc") else None, y=y, treatment=treatment, cost=by_row)
    given = as_column("treatment", treatment)
    dose = as_numbers("treatment", given, len(given))
    if len(levels := np.unique(dose)) < 3:
        raise InputError(
            f"A dose needs three or more different values, but treatment has {len(levels)}. For two arms, "
            "use ODRL."
        )
    if is_blank(as_column("y", y)).any():
        raise InputError(
            "The outcome is missing for some people, and a dose does not combine with a correction for that. "
            "Fill it in, or leave those people out if it is missing completely at random."
        )
    study = read(1 * (dose > min(np.median(dose), levels[-2]))).study
    name = given.name if isinstance(given.name, str) else "dose"
    study = replace(study, coding=replace(study.coding, treatment_name=name))
    if isinstance(cost, Mapping | str):
        raise InputError(
            f"With a dose, cost is that of each unit: a number, or one for each person. Got {cost!r}."
        )
    unit_cost = as_numbers("cost", np.full(len(dose), cost or 0) if by_row is None else by_row, len(dose))
    return DoseProblem(study, dose=dose, unit_cost=unit_cost)


def evenly_chosen(doses: np.ndarray, count: int) -> np.ndarray:
    """At most ``count`` of an ordered list of doses, with both ends."""
    return np.unique(doses[np.linspace(0, len(doses) - 1, count).round().astype(int)])


def _as_bounds(bounds: Any) -> np.ndarray:
    if np.shape(bounds) == (2,) and all(isinstance(end, Real) for end in bounds) and bounds[0] < bounds[1]:
        return np.array(bounds, float)
    raise InputError(f"bounds must be the lowest and the highest dose, such as (0, 30), but got {bounds!r}.")


def _unskewed(doses: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """From 0 to 1 over the typical doses, on the logarithmic scale that puts a low median in the middle."""
    position = (doses - typical[0]) / (np.ptp(typical) or np.ptp(doses))
    median = np.median(position[np.isin(doses, typical) & (position > 0)]) if np.ptp(typical) else 0.5
    if median > 0.33:
        return position
    unit = median**2 / (1 - 2 * median)
    return np.sign(position) * np.log1p(np.abs(position) / unit) / np.log1p(1 / unit)


def _bin_chances(
    features: np.ndarray, shapes: np.ndarray, bins: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """A multinomial regression, in which a feature can tilt the bins' log odds only by a few ``shapes``."""
    features = features - np.average(features, axis=0, weights=weight)
    rows = np.random.default_rng(0).permutation(len(bins))[:_FITTED_ROWS]
    x, own, w = features[rows], (np.arange(len(rows)), bins[rows]), weight[rows]
    usual = np.log(np.bincount(bins, weight))

    def chances(parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
        levels, slopes = np.split(parameters, [len(shapes)])
        return softmax(usual + levels + x @ slopes.reshape(x.shape[1], -1) @ shapes.T, axis=1)

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        errors = chances(parameters, x)
        fit = -w @ np.log(errors[own].clip(1e-300))
        errors[own] -= 1
        gradient = np.append(w @ errors, x.T * w @ errors @ shapes)
        return fit + 0.005 * parameters @ parameters, gradient + 0.01 * parameters  # keeps them finite

    start = np.zeros(len(shapes) + x.shape[1] * shapes.shape[1])
    best = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 100, "ftol": 1e-6}).x
    return chances(best, features).clip(1e-12)
