"""The linear rule as an estimator."""

import time

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.errors import InputError, check_choice, check_number
from odrl_torch.policy.linear import LinearScorer
from odrl_torch.rules.base import Rule
from odrl_torch.rules.convex.solver import LOSSES, Matrix, one_blas_thread
from odrl_torch.rules.convex.tuning import cross_validation, subsample, unit_loss
from odrl_torch.rules.linear.exact import fit_exact, summed_loss
from odrl_torch.rules.linear.sparse import choose_strength, fit_sparse
from odrl_torch.rules.linear.terms import DEFAULT_SIZES, TermMatrix
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.folds import resolve_seed

_FOLDS = 5
_TUNING_ROWS, _TUNING_CELLS = 40_000, 4_000_000
_TIME_LIMIT = 10.0
_UNSCREENED_ROWS = 200  # up to here the 0-1 optimum over all terms can often be proved
_MAX_EXACT_CELLS = 5_000_000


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
                raise InputError(
                    "basis_size needs a basis, but got basis=None. Set basis, such as 'polynomial'."
                )
            check_number("basis_size", self.basis_size, 1, 100, integer=True)
        if self.time_limit is not None:
            if self.loss != "zero_one":
                raise InputError(
                    f"time_limit is for loss='zero_one', but got loss={self.loss!r}. Leave it out."
                )
            check_number("time_limit", self.time_limit, 0)

    @one_blas_thread()
    def _fit(self, sample: Sample) -> LinearScorer:
        started = time.monotonic()
        self.check_settings()
        seed = resolve_seed(self.random_state)
        sample = sample.weighted_rows()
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
            loss, (splits, judge) = unit_loss(convex, some)[0], cross_validation(convex, some, _FOLDS, seed)
            penalty = choose_strength(features(some.covariates), loss, splits, judge, some.groups)
            penalty *= len(some) / n  # the noise that it must overcome falls as 1 / n
        loss, unit = unit_loss(convex, sample)
        coef = fit_sparse(matrix, loss, penalty)

        searched = int(np.count_nonzero(coef[1:])) if penalty else len(features.terms)
        if exact:
            deadline = started + (_TIME_LIMIT if self.time_limit is None else self.time_limit)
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
    coef = np.zeros(matrix.width)
    coef[columns], bound = fit_exact(
        values[:, varies], gain, start[columns], deadline, np.random.default_rng(seed)
    )
    return coef, bound
