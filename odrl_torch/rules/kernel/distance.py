"""Learning the kernel's distance from the data.

A quick ridge fit's squared gradients show which directions matter. The distance is stretched along them and
the fit repeated, so that irrelevant covariates fade and interactions among the others come into view.
"""

from dataclasses import dataclass

import numpy as np

from odrl_torch.rules.convex.solver import Loss, Matrix, Penalty, descend
from odrl_torch.rules.convex.tuning import Split, first_near_best
from odrl_torch.rules.kernel.spaces import Space, make_space, project, square_root

_PILOT_BANDWIDTH = 0.8
_MEMORY = 0.1  # the share of the old distance that a stretch keeps, so that a missed covariate can return
_ROWS_TO_ROTATE = 40  # for each column: with fewer, a rotation is mostly noise


@dataclass(frozen=True)
class Stretching:
    """A way to learn the distance.

    Attributes:
        scalings: The number of stretches that rescale each column.
        rotations: The number that follow them and may also rotate.
        ridge: The pilot fits' penalty, times the number of rows.
        landmarks: The most landmarks that a pilot uses once the distance has been stretched.
    """

    scalings: int
    rotations: int
    ridge: float
    landmarks: int

    def learn(self, x: np.ndarray, loss: Loss, landmarks: np.ndarray | None) -> np.ndarray:
        """The projection that these rows favour."""
        projection = _normalised(x, np.ones(x.shape[1]))
        for step in range(self.scalings + self.rotations):
            space, coef = self.pilot(x, loss, landmarks, projection, first=step == 0)
            stretched = _stretched(projection, space.gradients(x, coef), rotate=step >= self.scalings)
            projection = _normalised(x, stretched)
        return projection

    def pilot(
        self,
        x: np.ndarray,
        loss: Loss,
        landmarks: np.ndarray | None,
        projection: np.ndarray,
        first: bool = False,
    ) -> tuple[Space, np.ndarray]:
        """A ridge fit of Robinson's loss under one distance: its space and its coefficients."""
        few = landmarks if landmarks is None or first else landmarks[: self.landmarks]
        space = make_space(projection, few, _PILOT_BANDWIDTH)
        robinson = Loss("robinson", loss.gain, loss.overlap)
        return space, descend(Matrix.of(space.features(x)), robinson, Penalty(self.ridge / len(x)))[0]


PLAIN = Stretching(0, 0, 1.0, 400)
_SPARSE = Stretching(5, 0, 5.0, 120)  # for a few covariates that matter among many, under much noise
_ROTATED = Stretching(1, 2, 0.05, 300)  # for a winding boundary in a few combinations of all of them


def choose_stretching(
    x: np.ndarray,
    splits: list[Split],
    judge: Loss,
    landmarks: np.ndarray | None,
    groups: np.ndarray | None,
) -> tuple[Stretching, list[np.ndarray]]:
    """The plan whose pilots do best on held-out rows, and the projection that it learns in each fold."""
    rotates = landmarks is not None and 1 < x.shape[1] <= len(x) / _ROWS_TO_ROTATE
    plans = (_SPARSE, PLAIN, _ROTATED) if rotates else (_SPARSE, PLAIN)
    scores = [np.empty(len(x)) for _ in plans]
    projections: list[list[np.ndarray]] = [[] for _ in plans]
    for held_out, loss in splits:
        training = x[~held_out], loss, landmarks
        for plan, score, learnt in zip(plans, scores, projections, strict=True):
            learnt.append(plan.learn(*training))
            space, coef = plan.pilot(*training, learnt[-1])
            score[held_out] = space.features(x[held_out]) @ coef
    best = first_near_best(scores, judge, groups)
    return plans[best], projections[best]


def _normalised(x: np.ndarray, projection: np.ndarray) -> np.ndarray:
    """The projection at the scale that gives the rows a mean squared length of 1."""
    return projection / (np.sqrt(np.sum(project(x, projection) ** 2) / len(x)) or 1.0)


def _stretched(projection: np.ndarray, gradients: np.ndarray, rotate: bool) -> np.ndarray:
    size = np.sum(gradients**2)
    if size < 1e-20:
        return projection
    old = projection / np.linalg.norm(projection)
    if rotate:
        metric = np.diag(old**2) if old.ndim == 1 else old @ old.T
        return square_root(_MEMORY * metric + (1 - _MEMORY) * gradients.T @ gradients / size)
    return np.sqrt(_MEMORY * old**2 + (1 - _MEMORY) * (gradients**2).sum(axis=0) / size)
