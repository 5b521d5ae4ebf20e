"""Newton's method for a penalised convex loss, and its cross-validation. Linear and kernel rules share them.

A score is linear in its coefficients. A matrix's first column is all ones, and is not penalised.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path
from threadpoolctl import ThreadpoolController

from odrl_torch.errors import InputError, warn
from odrl_torch.memory import row_blocks
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.comparison import shortfalls

_thread_pools = cache(ThreadpoolController)  # finding the libraries takes longer than a small fit

LOSSES = ("hinge", "squared_hinge", "exponential", "logistic", "robinson")
_KEPT_CELLS = 8_000_000  # a larger matrix is rebuilt block by block on every pass
_DAMPING = 1e-8  # keeps a step finite where columns are collinear or the loss is flat
_HINGE_ROUNDING = (0.5, 0.1, 0.02, 0.004, 0.0008)
_SHARP_HINGE_ROWS = 20_000  # with more, passes are dear and the sharpest stages hardly move the boundary
_MAX_STEPS = 200
_NEAR = 0.5  # standard errors; a whole one, as in choosing a class, would leave fits too smooth


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Use one thread, and then restore the caller's setting.

    Each Newton step calls numpy's BLAS and then scipy's. Their idle threads spin against each other, which
    can make a fit ten times slower.
    """
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


class Matrix:
    """A tall matrix, given by a function from a range of rows to their values."""

    def __init__(self, build: Callable[[slice], np.ndarray], n: int, width: int) -> None:
        self.width = width
        self._build = build
        self._rows = row_blocks(n, width)
        self._kept = [build(rows) for rows in self._rows] if n * width <= _KEPT_CELLS else None

    @classmethod
    def of(cls, values: np.ndarray) -> "Matrix":
        return cls(values.__getitem__, *values.shape)

    def __iter__(self) -> Iterator[tuple[slice, np.ndarray]]:
        return zip(self._rows, self._kept or map(self._build, self._rows), strict=True)

    def __matmul__(self, coef: np.ndarray) -> np.ndarray:
        return np.concatenate([block @ coef for _, block in self])


@dataclass(frozen=True)
class Loss:
    """A loss of ``odrl_torch.functional`` on fixed rows, with two derivatives in the score.

    Attributes:
        name: A surrogate, or "robinson".
        gain: z times the weight.
        overlap: (A - e)^2 times the weight.
        rounding: The hinge is a parabola within this distance of its corner.
    """

    name: str
    gain: np.ndarray
    overlap: np.ndarray
    rounding: float = _HINGE_ROUNDING[0]

    def values(self, score: np.ndarray) -> np.ndarray:
        if self.name == "robinson":
            return (self.overlap * score - 2 * self.gain) * score
        error = -np.sign(self.gain) * score
        if self.name == "hinge":
            curved = np.clip(1 + error + self.rounding, 0, 2 * self.rounding)
            phi = curved**2 / (4 * self.rounding) + np.maximum(1 + error - self.rounding, 0)
        elif self.name == "squared_hinge":
            phi = np.maximum(1 + error, 0) ** 2
        elif self.name == "exponential":
            phi = np.exp(np.minimum(error, 200))
        else:
            phi = np.logaddexp(0, error)
        return np.abs(self.gain) * phi

    def derivatives(self, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.name == "robinson":
            return 2 * (self.overlap * score - self.gain), 2 * self.overlap
        error = -np.sign(self.gain) * score
        if self.name == "hinge":
            first = np.clip((1 + error + self.rounding) / (2 * self.rounding), 0, 1)
            second = (np.abs(1 + error) < self.rounding) / (2 * self.rounding)
        elif self.name == "squared_hinge":
            first, second = 2 * np.maximum(1 + error, 0), 2.0 * (error > -1)
        elif self.name == "exponential":
            first = second = np.exp(np.minimum(error, 200))
        else:
            first = expit(error)
            second = first * (1 - first)
        return -self.gain * first, np.abs(self.gain) * second


def local_model(matrix: Matrix, loss: Loss, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean loss's gradient and damped Hessian in the coefficients, where they give ``score``."""
    slope, curvature = loss.derivatives(score)
    gradient, hessian = np.zeros(matrix.width), np.zeros((matrix.width, matrix.width))
    for rows, block in matrix:
        gradient += slope[rows] @ block
        curved = np.flatnonzero(curvature[rows])
        scale = np.sqrt(curvature[rows][curved, None])
        root = (block if len(curved) == len(block) else block[curved]) * scale
        hessian += root.T @ root
    hessian /= len(score)
    hessian[np.diag_indices_from(hessian)] += _DAMPING * max(hessian.diagonal().max(), 1)
    return gradient / len(score), hessian


def quadratic_lasso(
    hessian: np.ndarray,
    target: np.ndarray,
    freedom: np.ndarray,
    penalties: np.ndarray,
    start: np.ndarray | None = None,
    tolerance: float = 1e-5,
) -> np.ndarray:
    """Minimise b'Hb / 2 - target'b + penalty * sum(|b[1:]| / freedom), for each falling penalty."""
    link = hessian[0, 1:] / hessian[0, 0]  # the intercept is solved for, and so leaves the problem
    slopes = np.zeros((len(freedom), len(penalties)))
    free = np.flatnonzero(freedom > 0)
    if len(free):
        unit = freedom[free]
        gram = (hessian[1:, 1:] - np.outer(link, hessian[0, 1:]))[np.ix_(free, free)]
        moments = (target[1:] - link * target[0])[free]
        root = cholesky(gram, check_finite=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the caller judges the result by its loss
            path = lasso_path(
                np.asfortranarray(root * unit),
                solve_triangular(root, moments, trans="T", check_finite=False),
                alphas=penalties / len(free),
                precompute=np.ascontiguousarray(gram * np.outer(unit, unit)),
                Xy=moments * unit,
                coef_init=None if start is None else start[1:][free] / unit,
                tol=tolerance,
                check_input=False,
                random_state=0,  # without one, it draws from the global generator
            )[1]
        slopes[free] = path * unit[:, None]
    return np.vstack([target[0] / hessian[0, 0] - link @ slopes, slopes])


@dataclass(frozen=True)
class Penalty:
    """``strength * sum(b^2)``, or with ``freedom`` the weighted lasso ``strength * sum(|b| / freedom)``."""

    strength: float
    freedom: np.ndarray | None = None

    def __call__(self, coef: np.ndarray) -> float:
        if self.freedom is None:
            return self.strength * float(coef[1:] @ coef[1:])
        free = self.freedom > 0
        return self.strength * float(np.sum(np.abs(coef[1:][free]) / self.freedom[free]))

    def minimum(
        self,
        hessian: np.ndarray,
        target: np.ndarray,
        start: np.ndarray | None = None,
        tolerance: float = 1e-8,
    ) -> np.ndarray:
        """The coefficients b that minimise b'Hb / 2 - target'b plus this penalty."""
        if self.freedom is not None:
            strength = np.array([self.strength])
            return quadratic_lasso(hessian, target, self.freedom, strength, start, tolerance / 10)[:, 0]
        system = np.array(hessian.T, order="F")  # symmetric, and LAPACK then needs no copy of its own
        slopes = np.arange(1, len(target))
        system[slopes, slopes] += 2 * self.strength
        factor = cho_factor(system, lower=True, overwrite_a=True, check_finite=False)
        return cho_solve(factor, target, check_finite=False)


def descend(
    matrix: Matrix, loss: Loss, penalty: Penalty, start: np.ndarray | None = None, tolerance: float = 1e-4
) -> tuple[np.ndarray, bool]:
    """Proximal Newton steps. Returns the coefficients, and whether a step's promise fell to ``tolerance``."""
    coef = np.zeros(matrix.width) if start is None else start
    score = np.zeros(len(loss.gain)) if start is None else matrix @ start
    value = loss.values(score).mean() + penalty(coef)
    for _ in range(_MAX_STEPS):
        gradient, hessian = local_model(matrix, loss, score)
        step = penalty.minimum(hessian, hessian @ coef - gradient, coef, tolerance) - coef
        promise = penalty(coef) - penalty(coef + step) - gradient @ step
        if loss.name == "robinson":  # its local model is exact
            return coef + step, True
        change = matrix @ step
        for length in 0.5 ** np.arange(50):
            trial = loss.values(score + length * change).mean() + penalty(coef + length * step)
            if trial <= value - 0.25 * length * promise:
                coef, score, value = coef + length * step, score + length * change, trial
                break
        else:
            return coef, True  # what is left to gain is rounding error
        if promise < tolerance:
            return coef, True
    return coef, False


def minimise(matrix: Matrix, loss: Loss, penalty: Penalty) -> np.ndarray:
    """The coefficients with the least mean loss plus penalty.

    The hinge's corner is sharpened by stages, and the last is within 0.0002 * mean|gain| of the true hinge.
    """
    stages = _HINGE_ROUNDING[: 2 if len(loss.gain) > _SHARP_HINGE_ROWS else None]
    coef = None
    if loss.name == "hinge":
        for rounding in stages[:-1]:
            coef, _ = descend(matrix, replace(loss, rounding=rounding), penalty, coef)
    coef, converged = descend(matrix, replace(loss, rounding=stages[-1]), penalty, coef, tolerance=1e-7)
    if not converged:
        warn(f"The {loss.name} fit had not converged after {_MAX_STEPS} steps. Try a larger penalty.")
    return coef


def unit_loss(name: str, sample: Sample, like: Sample | None = None) -> tuple[Loss, float]:
    """The loss with mean |gain| and mean overlap of 1, and the factor that restores a score's units.

    Given ``like``, those means are that sample's.
    """
    scaled = sample if like is None else like
    size, overlap = float(np.abs(scaled.gain).mean()) or 1.0, float(scaled.overlap_weight.mean())
    if not overlap:
        raise InputError("overlap is (A - e)^2 and must be positive for some rows, but all of it is 0.")
    unit = size / (2 * overlap) if name == "robinson" else 1.0
    return Loss(name, sample.gain / size, sample.overlap_weight / overlap), unit


def subsample(sample: Sample, max_rows: int, seed: int) -> Sample:
    """At most ``max_rows`` random rows, in their order."""
    if len(sample) <= max_rows:
        return sample
    return sample.take(np.sort(np.random.default_rng(seed).choice(len(sample), max_rows, replace=False)))


def merit(score: np.ndarray, loss: Loss) -> np.ndarray:
    """Each row's share of a smooth version of the criterion, mean(z * f) / sqrt(mean(overlap * f^2)).

    For f of -1 and +1 it is the criterion mean(z * d) itself. Like that, it is orthogonal and blind to the
    scale of f, but it does not jump when a row crosses the boundary, so it tells candidates apart far better.
    """
    size = np.sqrt(np.mean(loss.overlap * score**2))
    if size == 0:
        return np.zeros(len(score))
    score = score / size
    # The second term sums to zero. It carries the denominator's noise into standard errors.
    return loss.gain * score - np.mean(loss.gain * score) * (loss.overlap * score**2 - 1) / 2


class CrossValidation:
    """The folds of a sample, and the choice between fits by their held-out ``merit`` under raw gains.

    Attributes:
        splits: Each fold's rows, as a mask, and the loss of the others, whose gains know nothing of them.
    """

    def __init__(self, name: str, sample: Sample, n_folds: int, seed: int) -> None:
        units = len(sample) if sample.groups is None else len(np.unique(sample.groups))
        if units < 2:
            raise InputError(
                "Cross-validation needs at least 2 rows of positive weight, in at least 2 groups, but got "
                "only 1 sample or group. Give more data, or leave nothing to tune: set penalty, and for a "
                "kernel also bandwidth and adaptive=False."
            )
        folds = sample.folds(min(n_folds, units), seed)
        self.splits = [
            (folds == fold, unit_loss(name, sample.without_fold(folds, fold), like=sample)[0])
            for fold in np.unique(folds)
        ]
        self.judge, self.groups = unit_loss(name, sample.raw)[0], sample.groups

    def first_near_best(self, scores: Sequence[np.ndarray]) -> int:
        """The first of the held-out scores whose merit is near the best, given its paired standard error."""
        behind, errors = shortfalls(np.array([merit(score, self.judge) for score in scores]), self.groups)
        return int(np.argmax(behind <= _NEAR * errors + 1e-9))

    def path(
        self,
        folds: Sequence[tuple[np.ndarray, np.ndarray | None]],
        strengths: np.ndarray,
        patience: int,
        tolerance: float,
    ) -> tuple[list[np.ndarray], list[float]]:
        """Held-out scores and merits under falling penalties, until ``patience`` of them have not improved.

        ``folds`` holds each fold's features of all the rows, and its penalty's ``freedom``.
        """
        training = [Matrix.of(x[~held_out]) for (x, _), (held_out, _) in zip(folds, self.splits, strict=True)]
        starts: dict[int, np.ndarray] = {}
        scores, merits = [], []
        for strength in strengths:
            score = np.empty(len(self.judge.gain))
            for k, ((x, freedom), (held_out, loss)) in enumerate(zip(folds, self.splits, strict=True)):
                starts[k], _ = descend(
                    training[k], loss, Penalty(strength, freedom), starts.get(k), tolerance
                )
                score[held_out] = x[held_out] @ starts[k]
            scores.append(score)
            merits.append(merit(score, self.judge).mean())
            # A best at the very first penalty may be a constant score, which says nothing of what follows.
            if 0 < np.argmax(merits) < len(merits) - patience:
                break
        return scores, merits
