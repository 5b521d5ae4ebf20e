"""The adaptive lasso: a ridge pilot says how freely each coefficient may grow."""

import numpy as np

from odrl_torch.rules.convex.solver import (
    Loss,
    Matrix,
    Penalty,
    descend,
    local_model,
    minimise,
    quadratic_lasso,
)
from odrl_torch.rules.convex.tuning import Fold, Split, first_near_best, held_out_path

_PILOT_RIDGE = 5.0  # times terms / rows: right for terms that together explain a sixth of z's variance
_PATH_LENGTH = 24


class _Pilot:
    """Robinson's loss as a quadratic, from one pass over the rows, and the size of its ridge coefficients."""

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


def fit_sparse(matrix: Matrix, loss: Loss, strength: float) -> np.ndarray:
    """The coefficients, intercept first, under the given penalty."""
    if strength == 0:
        return minimise(matrix, loss, Penalty(0.0))
    pilot = _Pilot(matrix, loss)
    penalty = Penalty(strength, pilot.freedom)
    if loss.name == "robinson":
        return penalty.minimum(pilot.hessian, pilot.target)
    return minimise(matrix, loss, penalty)


def choose_strength(
    features: np.ndarray, loss: Loss, splits: list[Split], judge: Loss, groups: np.ndarray | None
) -> float:
    """The largest penalty whose held-out merit is near the best. Each fold has its own pilot."""
    strengths = _path(features, loss)
    if loss.name == "robinson":
        table = np.empty((len(strengths), len(features)))
        for held_out, training in splits:
            pilot = _Pilot(Matrix.of(features[~held_out]), training)
            path = quadratic_lasso(pilot.hessian, pilot.target, pilot.freedom, strengths)
            table[:, held_out] = (features[held_out] @ path).T
        scores = list(table)
    else:
        folds = [Fold.of(features, split) for split in splits]
        for fold in folds:
            fold.freedom = _Pilot(fold.train, fold.loss).freedom
        scores = held_out_path(folds, judge, strengths, patience=10, tolerance=1e-4)
    return float(strengths[first_near_best(scores, judge, groups)])


def _path(features: np.ndarray, loss: Loss) -> np.ndarray:
    """Penalties from one that leaves a constant down to one far below the noise, which is about 1 / n."""
    (constant,), _ = descend(Matrix.of(features[:, :1]), loss, Penalty(0.0))
    slope, _ = loss.derivatives(np.full(len(features), constant))
    pull = np.abs(slope @ features[:, 1:]) / len(features) * _Pilot(Matrix.of(features), loss).freedom
    floor = 0.02 / len(features)
    top = max(1.5 * pull.max(initial=0), floor)
    return np.geomspace(top, min(top / 1000, floor), _PATH_LENGTH)
