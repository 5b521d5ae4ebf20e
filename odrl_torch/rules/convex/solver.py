"""Newton's method for a penalised convex loss of a score that is linear in its coefficients.

A matrix's first column is all ones, and its coefficient is not penalised.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path
from threadpoolctl import ThreadpoolController

from odrl_torch.errors import warn

_thread_pools = cache(ThreadpoolController)  # finding the libraries takes longer than a small fit

LOSSES = ("hinge", "squared_hinge", "exponential", "logistic", "robinson")
_BLOCK_CELLS = 500_000
_KEPT_CELLS = 8_000_000  # a larger matrix is rebuilt block by block on every pass
_DAMPING = 1e-8  # keeps a step finite where columns are collinear or the loss is flat
_HINGE_ROUNDING = (0.5, 0.1, 0.02, 0.004, 0.0008)
_SHARP_HINGE_ROWS = 20_000  # with more, passes are dear and the sharpest stages hardly move the boundary
_MAX_STEPS = 200


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Use one thread, and then restore the caller's setting.

    Each Newton step calls numpy's BLAS and then scipy's. Their idle threads spin against each other, which
    can make a fit ten times slower.
    """
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def _block_rows(n: int, width: int) -> list[slice]:
    """Consecutive ranges of rows, each with a bounded number of cells."""
    size = max(_BLOCK_CELLS // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, n, size)]


class Matrix:
    """A tall matrix, given by a function from a range of rows to their values."""

    def __init__(self, build: Callable[[slice], np.ndarray], n: int, width: int) -> None:
        self.width = width
        self._build = build
        self._rows = _block_rows(n, width)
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
