"""Linear rules: an adaptive lasso under a convex loss, in the covariates or in series of them."""

import time
from collections.abc import Iterator
from itertools import islice

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError, check_choice, check_number
from odrl_torch.policy.linear import LinearScorer, Term
from odrl_torch.rules.base import Rule
from odrl_torch.rules.convex import (
    LOSSES,
    CrossValidation,
    Loss,
    Matrix,
    Penalty,
    descend,
    local_model,
    minimise,
    one_blas_thread,
    quadratic_lasso,
    subsample,
    unit_loss,
)
from odrl_torch.rules.sample import Sample
from odrl_torch.rules.zero_one import fit_exact, summed_loss
from odrl_torch.stats.folds import resolve_seed

_FOLDS = 5
_TUNING_ROWS, _TUNING_CELLS = 40_000, 4_000_000
_TIME_LIMIT = 10.0
_UNSCREENED_ROWS = 200  # up to here the 0-1 optimum over all terms can often be proved
_MAX_EXACT_CELLS = 5_000_000
_PILOT_RIDGE = 5.0  # times terms / rows: right for terms that together explain a sixth of z's variance
_PATH_LENGTH = 24
DEFAULT_SIZES = {"polynomial": 2, "spline": 3, "fourier": 2, "haar": 3}
MAX_TERMS = 2000


class LinearRule(Rule[LinearScorer]):
    """Treat where a weighted sum of the covariates, or of series in them, is 0 or more.

    Args:
        loss: "robinson" is the fastest and usually the most accurate; without ``overlap`` it regresses z.
            "hinge", "squared_hinge", "exponential" and "logistic" are the paper's surrogates. "zero_one"
            maximises mean(z * d) itself, as a mixed-integer program.
        penalty: The strength of the adaptive lasso; None chooses it by cross-validation and 0 keeps every
            term. "zero_one" searches the terms that a Robinson fit with this penalty keeps, and None then
            means 0 for up to 200 rows.
        basis: "polynomial", "spline", "fourier" or "haar" terms, added to the covariates themselves.
        basis_size: The polynomial's degree (2 by default), or for each covariate the spline's inner knots
            (3), Fourier harmonics (2) or Haar levels (3).
        time_limit: Seconds allowed for "zero_one"; None is 10.
        random_state: Seeds the folds and the search.

    Attributes:
        coef_: A coefficient for each of ``term_names_``, in the covariates' original units.
        intercept_: The score's constant.
        penalty_: The penalty that was used.
        gap_: For "zero_one", the share of the training loss that a better rule on the searched terms could at
            most save: 0 means proved optimal. None for the other losses.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(500, 4))
        >>> rule = LinearRule(random_state=0).fit(x, 2 * x[:, 1] - 1)
        >>> rule.coef_.round(1).tolist(), round(rule.intercept_, 1)
        ([0.0, 2.0, 0.0, 0.0], -1.0)
    """

    name = "linear"

    def __init__(
        self,
        loss: str = "robinson",
        *,
        penalty: float | None = None,
        basis: str | None = None,
        basis_size: int | None = None,
        time_limit: float | None = None,
        random_state: int | None = None,
    ) -> None:
        self.loss = loss
        self.penalty = penalty
        self.basis = basis
        self.basis_size = basis_size
        self.time_limit = time_limit
        self.random_state = random_state

    @property
    def coef_(self) -> np.ndarray:
        return self.fitted_scorer().coef

    @property
    def intercept_(self) -> float:
        return self.fitted_scorer().intercept

    @property
    def penalty_(self) -> float:
        return self.fitted_scorer().penalty

    @property
    def gap_(self) -> float | None:
        return self.fitted_scorer().gap

    @property
    def term_names_(self) -> list[str]:
        """The name of each term. One in brackets is 1 where it holds and 0 elsewhere."""
        return [term.name(self.scorer_.design) for term in self.fitted_scorer().terms]

    def check_settings(self) -> None:
        check_choice("loss", self.loss, (*LOSSES, "zero_one"))
        check_choice("basis", self.basis, (None, *DEFAULT_SIZES))
        if self.penalty is not None:
            check_number("penalty", self.penalty, 0)
        if self.basis_size is not None:
            if self.basis is None:
                raise InputError("basis_size needs a basis, but got basis=None. Set one, such as 'spline'.")
            check_number("basis_size", self.basis_size, 1, 100, integer=True)
        if self.time_limit is not None:
            if self.loss != "zero_one":
                raise InputError(f"time_limit is for loss='zero_one', but got {self.loss!r}. Leave it out.")
            check_number("time_limit", self.time_limit, 0)

    @one_blas_thread()
    def _fit(self, sample: Sample) -> LinearScorer:
        deadline = time.monotonic() + (_TIME_LIMIT if self.time_limit is None else self.time_limit)
        seed, sample = resolve_seed(self.random_state), sample.weighted_rows()
        n, exact = len(sample), self.loss == "zero_one"
        design = Design.fit(sample.covariates)
        some = subsample(sample, min(_TUNING_ROWS, _TUNING_CELLS // len(design.names)), seed)
        size = self.basis_size or DEFAULT_SIZES.get(self.basis or "", 0)
        features = TermMatrix(design, some.covariates, self.basis, size)
        matrix = Matrix(lambda rows: features(sample.covariates.take(rows)), n, features.width)

        convex = "robinson" if exact else self.loss
        if self.penalty is not None:
            penalty = float(self.penalty)
        elif exact and n <= _UNSCREENED_ROWS:
            penalty = 0.0
        else:
            some = subsample(some, _TUNING_CELLS // features.width, seed)
            validation = CrossValidation(convex, some, _FOLDS, seed)
            penalty = _choose_strength(features(some.covariates), unit_loss(convex, some)[0], validation)
            penalty *= len(some) / n  # the noise that it must overcome falls as 1 / n
        loss, unit = unit_loss(convex, sample)
        coef = _fit_sparse(matrix, loss, penalty)

        searched = int(np.count_nonzero(coef[1:])) if penalty else len(features.terms)
        if exact:
            columns = np.r_[True, coef[1:] != 0] if penalty else np.full(len(coef), True)
            coef, bound = _search_columns(matrix, columns, loss.gain, coef, deadline, seed)
            unit = 1.0
        slopes = unit * coef[1:] / features.scale + 0.0  # adding 0 turns -0.0 into 0.0
        intercept = float(unit * coef[0] - slopes @ features.center)
        formula = design, features.terms, slopes, intercept
        scorer = LinearScorer(sample.covariates.schema, *formula, features.scale, penalty, searched)
        if exact:  # measured on the rule as it will predict, in the original units
            reached = summed_loss(scorer.scores(sample.covariates), loss.gain)
            scorer.gap = 0.0 if reached - bound <= 1e-9 * n else (reached - bound) / reached
        return scorer


def _search_columns(
    matrix: Matrix, columns: np.ndarray, gain: np.ndarray, start: np.ndarray, deadline: float, seed: int
) -> tuple[np.ndarray, float]:
    """The 0-1 fit on the marked columns, with 0 for the others, and the lower bound on its loss."""
    if len(gain) * columns.sum() > _MAX_EXACT_CELLS:
        raise InputError(
            f"loss='zero_one' takes at most {_MAX_EXACT_CELLS:,} rows times terms, but got {len(gain):,} "
            f"rows and {columns.sum()} terms. Use loss='robinson', or fewer rows."
        )
    values = np.concatenate([block[:, columns] for _, block in matrix])
    varies = values.any(axis=0)  # a constant term is all 0, and any coefficient would do for it
    columns = np.flatnonzero(columns)[varies]
    coef, rng = np.zeros(matrix.width), np.random.default_rng(seed)
    coef[columns], bound = fit_exact(values[:, varies], gain, start[columns], deadline, rng)
    return coef, bound


class _Pilot:
    """Robinson's loss as a quadratic. The sizes of its ridge coefficients are the lasso's ``freedom``."""

    def __init__(self, matrix: Matrix, loss: Loss) -> None:
        n = len(loss.gain)
        gradient, hessian = local_model(matrix, Loss("robinson", loss.gain, loss.overlap), np.zeros(n))
        self.hessian, self.target = hessian, -gradient
        ridge = Penalty(_PILOT_RIDGE * (matrix.width - 1) / n)
        self.freedom = np.abs(ridge.minimum(self.hessian, self.target)[1:])
        self.freedom[self.freedom < 1e-10] = 0  # rounding error, as where z is constant
        for first, second in _collinear_pairs(hessian):  # one term can speak for both, and reads better
            self.freedom[[first, second]] = 0, self.freedom[first] + self.freedom[second]


def _collinear_pairs(hessian: np.ndarray) -> np.ndarray:
    """Pairs of terms that are perfectly correlated, such as the two levels of one category."""
    covariance = hessian[1:, 1:] - np.outer(hessian[0, 1:], hessian[0, 1:]) / hessian[0, 0]
    variance = covariance.diagonal()
    return np.argwhere(np.triu(covariance**2 > (1 - 1e-6) * np.outer(variance, variance), 1))


def _fit_sparse(matrix: Matrix, loss: Loss, strength: float) -> np.ndarray:
    """The coefficients, intercept first, under the given penalty."""
    if strength == 0:
        return minimise(matrix, loss, Penalty(0.0))
    pilot = _Pilot(matrix, loss)
    penalty = Penalty(strength, pilot.freedom)
    if loss.name == "robinson":
        return penalty.minimum(pilot.hessian, pilot.target)
    return minimise(matrix, loss, penalty)


def _choose_strength(x: np.ndarray, loss: Loss, validation: CrossValidation) -> float:
    """The largest penalty whose held-out merit is near the best. Each fold has its own pilot."""
    strengths = _path(x, loss)
    pilots = [_Pilot(Matrix.of(x[~held_out]), training) for held_out, training in validation.splits]
    if loss.name == "robinson":  # a quadratic, whose whole path takes one call
        table = np.empty((len(strengths), len(x)))
        for pilot, (held_out, _) in zip(pilots, validation.splits, strict=True):
            path = quadratic_lasso(pilot.hessian, pilot.target, pilot.freedom, strengths)
            table[:, held_out] = (x[held_out] @ path).T
        scores = list(table)
    else:
        scores, _ = validation.path([(x, pilot.freedom) for pilot in pilots], strengths, 10, tolerance=1e-4)
    return float(strengths[validation.first_near_best(scores)])


def _path(features: np.ndarray, loss: Loss) -> np.ndarray:
    """Penalties from one that leaves a constant down to one far below the noise, which is about 1 / n."""
    (constant,), _ = descend(Matrix.of(features[:, :1]), loss, Penalty(0.0))
    slope, _ = loss.derivatives(np.full(len(features), constant))
    pull = np.abs(slope @ features[:, 1:]) / len(features) * _Pilot(Matrix.of(features), loss).freedom
    floor = 0.02 / len(features)
    top = max(1.5 * pull.max(initial=0), floor)
    return np.geomspace(top, min(top / 1000, floor), _PATH_LENGTH)


class TermMatrix:
    """Standardised terms after a column of ones. ``some`` rows place the knots and scale the series."""

    def __init__(self, design: Design, some: Covariates, basis: str | None, size: int) -> None:
        self.design = design
        values = design.transform(some)
        self.terms = _make_terms(design, values, basis, size)
        self.width = 1 + len(self.terms)
        self.series = self.terms[len(design.names) :]
        with np.errstate(over="ignore", invalid="ignore"):
            moments = [_moments(term.values(values)) for term in self.series]
        if not np.isfinite(moments).all():
            raise InputError("The polynomial's terms overflow. Rescale the covariates, or lower basis_size.")
        self.center = np.r_[design.center, [mean for mean, _ in moments]]
        self.scale = np.r_[design.scale, [spread for _, spread in moments]]

    def __call__(self, covariates: Covariates) -> np.ndarray:
        values = self.design.transform(covariates)
        features = np.ones((len(values), self.width))
        terms = features[:, 1:]
        terms[:, : values.shape[1]] = values
        for k, term in enumerate(self.series, values.shape[1]):
            terms[:, k] = term.values(values)
        terms -= self.center
        terms /= self.scale
        return features


def _moments(values: np.ndarray) -> tuple[float, float]:
    """The mean and the spread, such that a constant is centred to exactly 0."""
    return (values.mean(), values.std()) if np.ptp(values) else (values[0], 1.0)


def _make_terms(design: Design, values: np.ndarray, basis: str | None, size: int) -> list[Term]:
    """The design's columns, then the series. ``values`` are rows of the design, which place the knots."""
    terms = [Term("column", [column], []) for column in range(values.shape[1])]
    if basis == "polynomial":
        terms += islice(_products(design, values, size), MAX_TERMS + 1)
    elif basis is not None:
        terms += islice(_series(design, values, basis, size), MAX_TERMS + 1)
    if len(terms) > MAX_TERMS:
        raise InputError(
            f"A linear rule takes at most {MAX_TERMS} terms, but this one has more: {values.shape[1]} "
            f"columns, counting each level of a category, with basis={basis!r}. Use fewer covariates or a "
            "smaller basis."
        )
    return terms


def _rounded(numbers: np.ndarray, spread: float) -> list[float]:
    """Numbers to a hundredth of the spread or finer, so that they print short and exactly."""
    return [round(float(number), 2 - int(np.floor(np.log10(spread)))) for number in numbers]


def _products(design: Design, values: np.ndarray, degree: int) -> Iterator[Term]:
    """All monomials of degree 2 and up, but for those that repeat a simpler term or are always 0."""
    levels = [len(np.unique(column)) for column in values.T]
    centres = [
        0.0 if design.indicator[j] or levels[j] <= 2 else _rounded(design.center[[j]], design.scale[j])[0]
        for j in range(len(levels))
    ]
    factors: dict[int, list[int]] = {}
    for column, count in enumerate(levels):
        if count > 1:
            factors.setdefault(design.source[column], []).append(column)

    def extend(columns: list[int], sources: list[list[int]], left: int) -> Iterator[list[int]]:
        if not left:
            yield columns
            return
        for position, source in enumerate(sources):
            for column in source:
                for power in range(1, min(left, levels[column] - 1) + 1):
                    yield from extend(columns + [column] * power, sources[position + 1 :], left - power)

    for total in range(2, degree + 1):
        for columns in extend([], list(factors.values()), total):
            yield Term("product", columns, [centres[column] for column in columns])


def _series(design: Design, values: np.ndarray, basis: str, size: int) -> Iterator[Term]:
    """Functions of one covariate at a time, for each that has more than two values."""
    for column, x in enumerate(values.T):
        if len(np.unique(x)) <= 2:
            continue
        spread, margin = design.scale[column], 0.01 * np.ptp(x)
        low, high = _rounded(np.array([x.min() - margin, x.max() + margin]), spread)
        if basis == "spline":
            inner = _rounded(np.quantile(x, np.arange(1, size + 1) / (size + 1)), spread)
            knots = [low] * 3 + sorted(set(inner) - {low, high}) + [high] * 3
            yield from (Term("bspline", [column], knots[k : k + 5]) for k in range(len(knots) - 4))
        elif basis == "fourier":
            (period,) = _rounded(np.array([high - low]), spread)
            for harmonic in range(1, size + 1):
                yield from (Term(kind, [column], [low, period, harmonic]) for kind in ("sin", "cos"))
        else:
            for level in range(size):
                edges = _rounded(np.linspace(low, high, 2 ** (level + 1) + 1), spread / 2**level)
                yield from (Term("haar", [column], edges[k : k + 3]) for k in range(0, len(edges) - 1, 2))
