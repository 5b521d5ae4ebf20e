"""The linear rule as an estimator."""

import time
from dataclasses import asdict

import numpy as np
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError, check_choice, check_number
from odrl_torch.rules.base import Rule, Sample, State
from odrl_torch.rules.convex.solver import LOSSES, Matrix, block_rows, one_blas_thread
from odrl_torch.rules.convex.tuning import held_out_masks, subsample, unit_loss, weighted_rows
from odrl_torch.rules.linear.exact import fit_exact
from odrl_torch.rules.linear.search import summed_loss
from odrl_torch.rules.linear.sparse import choose_strength, fit_sparse
from odrl_torch.rules.linear.terms import DEFAULT_SIZES, Features, Term
from odrl_torch.stats.folds import resolve_seed

_FOLDS = 5
_TUNING_ROWS, _TUNING_CELLS = 40_000, 4_000_000
_TIME_LIMIT = 10.0
_UNSCREENED_ROWS = 200  # up to here the 0-1 optimum over all terms can often be proved
_MAX_EXACT_CELLS = 5_000_000


class LinearRule(Rule):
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
    def term_names_(self) -> list[str]:
        """The name of each term. One in brackets is 1 where it holds and 0 elsewhere."""
        check_is_fitted(self, "schema_")
        return [term.name(self._design) for term in self._terms]

    def describe(self, control: str = "do not treat", treated: str = "treat") -> str:
        """The score as a formula, with the terms that move it most first."""
        check_is_fitted(self, "schema_")
        used = sorted(
            np.flatnonzero(self.coef_).tolist(), key=lambda k: -abs(self.coef_[k]) * self._spread[k]
        )
        constant = [f"Everyone: {treated if self.intercept_ >= 0 else control}."]
        lines = self._formula(used, control, treated) if used else constant
        if self.gap_ is not None:
            total = len(self._terms)
            scope = "all linear rules"
            if self._searched < total:
                scope = f"rules on the {self._searched} of {total} terms that the penalty kept"
            lines.append(
                f"Proved optimal on the training rows, among {scope}."
                if self.gap_ == 0
                else f"Not proved optimal among {scope}: the gap is {100 * self.gap_:.3g}% of the loss."
            )
        return "\n".join(lines)

    def _formula(self, used: list[int], control: str, treated: str) -> list[str]:
        design = self._design
        columns = sorted({column for k in used for column in self._terms[k].columns})
        # A covariate far from 0 nearly cancels against the constant, and both then need more digits.
        offset = max(1.0, np.abs(design.center / design.scale)[columns].max())
        digits = min(5 + int(np.log10(offset)), 17)
        lines = [f"If the score is 0 or more: {treated}. Otherwise: {control}."]
        lines.append(f"score = {self.intercept_:.{digits}g}")
        for k in used:
            sign = "+" if self.coef_[k] > 0 else "-"
            lines.append(f"  {sign} {abs(self.coef_[k]):.{digits}g} * {self._terms[k].name(design)}")
        for j in columns:
            if not design.indicator[j] and self.schema_.columns[design.source[j]].has_gaps:
                lines.append(f"A missing {design.names[j]} counts as {design.fill[j]:.{digits}g}.")
        return lines

    def _check_settings(self) -> None:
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
    def _fit(self, sample: Sample) -> None:
        started = time.monotonic()
        self._check_settings()
        seed = resolve_seed(self.random_state)
        sample = weighted_rows(sample)
        n, exact = len(sample), self.loss == "zero_one"
        design = Design.fit(sample.covariates)
        some = subsample(sample, min(_TUNING_ROWS, _TUNING_CELLS // len(design.names)), seed)
        size = self.basis_size or DEFAULT_SIZES.get(self.basis or "", 0)
        features = Features(design, some.covariates, self.basis, size)
        matrix = Matrix(lambda rows: features(sample.covariates.take(rows)), n, features.width)

        convex = "robinson" if exact else self.loss
        if self.penalty is not None:
            penalty = float(self.penalty)
        elif exact and n <= _UNSCREENED_ROWS:
            penalty = 0.0
        else:
            some = subsample(some, _TUNING_CELLS // features.width, seed)
            masks = held_out_masks(some, _FOLDS, seed)
            penalty = choose_strength(
                features(some.covariates), unit_loss(convex, some)[0], masks, some.groups
            )
            penalty *= len(some) / n  # the noise that it must overcome falls as 1 / n
        loss, unit = unit_loss(convex, sample)
        coef = fit_sparse(matrix, loss, penalty)

        self._searched = int(np.count_nonzero(coef[1:])) if penalty else len(features.terms)
        if exact:
            deadline = started + (_TIME_LIMIT if self.time_limit is None else self.time_limit)
            columns = np.r_[True, coef[1:] != 0] if penalty else np.full(len(coef), True)
            coef, bound = _search_columns(matrix, columns, loss.gain, coef, deadline, seed)
            unit = 1.0
        self._design, self._terms, self._spread = design, features.terms, features.scale
        self.coef_ = unit * coef[1:] / features.scale + 0.0  # adding 0 turns -0.0 into 0.0
        self.intercept_ = float(unit * coef[0] - self.coef_ @ features.center)
        self.penalty_ = penalty
        self.gap_: float | None = None
        if exact:  # measured on the rule as it will predict, in the original units
            reached = summed_loss(self._scores(sample.covariates), loss.gain)
            self.gap_ = 0.0 if reached - bound <= 1e-9 * n else (reached - bound) / reached

    def _scores(self, covariates: Covariates) -> np.ndarray:
        scores = np.full(len(covariates), self.intercept_)
        for rows in block_rows(len(covariates), len(self._design.names)):
            values = self._design.transform(covariates.take(rows))
            # Term by term, because a matrix product rounds a row differently in different batches.
            for k in np.flatnonzero(self.coef_):
                scores[rows] += self.coef_[k] * self._terms[k].values(values)
        return scores

    def _state(self) -> State:
        return {
            "design": self._design.to_dict(),
            "terms": [asdict(term) for term in self._terms],
            "spread": self._spread,
            "coef": self.coef_,
            "intercept": self.intercept_,
            "penalty": self.penalty_,
            "gap": self.gap_,
            "searched": self._searched,
        }

    def _restore(self, state: State) -> None:
        self._design = Design.from_dict(state["design"])
        self._terms = [Term(**term) for term in state["terms"]]
        self._spread, self._searched = state["spread"], state["searched"]
        self.coef_, self.intercept_ = state["coef"], state["intercept"]
        self.penalty_, self.gap_ = state["penalty"], state["gap"]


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
