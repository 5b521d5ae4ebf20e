"""Kernel rules: the paper's support vector machines, with a learnt distance.

In the space of its features, a kernel machine is a ridge-penalised linear model. Inputs x are centred, and a
``projection`` sets the distance between them: a vector scales each column, and a matrix also rotates.

To learn it, a quick ridge fit's squared gradients show which directions matter. The distance is stretched
along them and the fit repeated, so that irrelevant covariates fade and interactions come into view.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack, solve_triangular

from odrl_torch.data.design import Design
from odrl_torch.errors import InputError, check_choice, check_number
from odrl_torch.policy.kernel import KernelScorer, Score, standardised
from odrl_torch.rules.base import Rule
from odrl_torch.rules.convex import (
    LOSSES,
    CrossValidation,
    Loss,
    Matrix,
    Penalty,
    descend,
    minimise,
    one_blas_thread,
    subsample,
    unit_loss,
)
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.folds import resolve_seed

_FOLDS = 3
_TUNING_ROWS = 6000
_LANDMARKS = 320
_BANDWIDTHS = (1.0, 0.5, 0.25, 0.125)  # tried in turn, for as long as each beats the last
_COSTS = 4.0 ** np.arange(-1.5, 5)  # the C of a support vector machine, which is 1 / (2 * n * penalty)
_REACH = 5.0  # in standard deviations; further out a Gaussian kernel would forget all that it had learnt
_REDUNDANT = 1e-5  # a landmark that the others explain but for this variance is dropped
_PILOT_BANDWIDTH = 0.8
_MEMORY = 0.1  # the share of the old distance that a stretch keeps, so that a missed covariate can return
_ROWS_TO_ROTATE = 40  # for each column: with fewer, a rotation is mostly noise


class KernelRule(Rule[KernelScorer]):
    """A weighted support vector machine, which minimises the mean loss plus ``penalty * |f|^2``.

    Args:
        kernel: "gaussian" or "linear".
        loss: "hinge", whose score is clipped to -1 and 1 as in the paper's bounded SVM, or "logistic".
            "squared_hinge", "exponential" and "robinson" work too.
        penalty: A positive number, for z scaled to a mean |z| of 1. None chooses it by cross-validation.
        bandwidth: h in exp(-|x - x'|^2 / (2 h^2)), for covariates that are standardised and then scaled to a
            total variance of 1. None chooses it by cross-validation.
        adaptive: Whether to learn which covariates the kernel relies on, if cross-validation favours that.
            False weighs all alike, as the paper does.
        n_landmarks: The most Nystrom landmarks for the Gaussian kernel; None is 320. They are random points,
            never training rows.
        random_state: Seeds the folds and the landmarks.

    Attributes:
        penalty_: The penalty that was used.
        bandwidth_: The bandwidth that was used, or None for the linear kernel.
        relevance_: Each covariate's share of the squared distance between rows.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(200, 2))
        >>> rule = KernelRule(random_state=0).fit(x, x[:, 0] * x[:, 1])
        >>> rule.predict([[1, 1], [1, -1], [-1, -1]]).tolist()
        [1, -1, 1]
    """

    name = "kernel"

    def __init__(
        self,
        kernel: str = "gaussian",
        *,
        loss: str = "hinge",
        penalty: float | None = None,
        bandwidth: float | None = None,
        adaptive: bool = True,
        n_landmarks: int | None = None,
        random_state: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.loss = loss
        self.penalty = penalty
        self.bandwidth = bandwidth
        self.adaptive = adaptive
        self.n_landmarks = n_landmarks
        self.random_state = random_state

    @property
    def penalty_(self) -> float:
        return self.fitted_scorer().penalty

    @property
    def bandwidth_(self) -> float | None:
        return self.fitted_scorer().bandwidth

    @property
    def relevance_(self) -> np.ndarray:
        return self.fitted_scorer().relevance

    def check_settings(self) -> None:
        check_choice("kernel", self.kernel, ("gaussian", "linear"))
        check_choice("loss", self.loss, LOSSES)
        check_choice("adaptive", self.adaptive, (True, False))
        if self.penalty is not None:
            check_number("penalty", self.penalty, 1e-12)
        if self.bandwidth is not None:
            check_number("bandwidth", self.bandwidth, 1e-3, 1e3)
        if self.n_landmarks is not None:
            check_number("n_landmarks", self.n_landmarks, 1, 5000, integer=True)
        for name in ("bandwidth", "n_landmarks"):
            if self.kernel == "linear" and getattr(self, name) is not None:
                raise InputError(f"{name} is for kernel='gaussian', but got kernel='linear'. Leave it out.")

    @one_blas_thread()
    def _fit(self, sample: Sample) -> KernelScorer:
        seed, sample = resolve_seed(self.random_state), sample.weighted_rows()
        table = sample.covariates
        design, gaussian = Design.fit(table), self.kernel == "gaussian"
        reach = _REACH if gaussian else None
        inputs = partial(standardised, design, reach)
        some = subsample(sample, _TUNING_ROWS, seed)
        x, (loss, _) = inputs(some.covariates), unit_loss(self.loss, some)
        landmarks = draw_landmarks(x, self.n_landmarks or _LANDMARKS, seed) if gaussian else None

        bandwidths = _BANDWIDTHS if gaussian and self.bandwidth is None else (float(self.bandwidth or 1),)
        # A tuned cost, unlike a penalty, carries over to more rows.
        costs = _COSTS if self.penalty is None else np.array([1 / (2 * len(sample) * self.penalty)])
        plan, bandwidth, cost = PLAIN, bandwidths[0], costs[0]
        if self.adaptive or len(bandwidths) * len(costs) > 1:
            validation = CrossValidation(self.loss, some, _FOLDS, seed)
            projections = [PLAIN.learn(x, loss, landmarks)] * len(validation.splits)
            if self.adaptive:
                plan, projections = choose_stretching(x, validation, landmarks)
            bandwidth, cost = _tune(x, validation, projections, landmarks, bandwidths, costs)

        projection = plan.learn(x, loss, landmarks)
        space = make_space(projection, landmarks, bandwidth)
        matrix = Matrix(lambda rows: space.features(inputs(table.take(rows))), len(table), space.width)
        penalty = float(self.penalty or 1 / (2 * len(sample) * cost))
        loss, unit = unit_loss(self.loss, sample)
        score = space.score(unit * minimise(matrix, loss, Penalty(penalty)))
        stretch = (projection**2).reshape(len(projection), -1).sum(axis=1)
        shares = np.bincount(design.source, stretch * x.var(axis=0))
        return KernelScorer(
            table.schema,
            design,
            score,
            reach=reach,
            clipped=self.loss == "hinge",
            adapted=plan is not PLAIN,
            penalty=penalty,
            bandwidth=bandwidth if gaussian else None,
            relevance=shares / (shares.sum() or 1.0),
        )


def _tune(
    x: np.ndarray,
    validation: CrossValidation,
    projections: list[np.ndarray],
    landmarks: np.ndarray | None,
    bandwidths: tuple[float, ...],
    costs: np.ndarray,
) -> tuple[float, float]:
    """The bandwidth and cost with the best held-out merit, where each fold has its own projection."""
    strengths = 1 / (2 * costs * np.mean([np.sum(~held_out) for held_out, _ in validation.splits]))
    merits: dict[tuple[float, float], float] = {}
    for bandwidth in bandwidths:
        folds = [
            (make_space(projection, landmarks, bandwidth).features(x), None) for projection in projections
        ]
        _, found = validation.path(folds, strengths, patience=3, tolerance=1e-2)
        merits |= {(bandwidth, float(cost)): merit for cost, merit in zip(costs, found, strict=False)}
        best = max(merits, key=merits.__getitem__)
        if best[0] != bandwidth:
            break
        # A narrower kernel needs no higher cost.
        strengths = strengths[costs[: len(strengths)] <= 4 * best[1]]
    return best


def project(x: np.ndarray, projection: np.ndarray) -> np.ndarray:
    return x * projection if projection.ndim == 1 else x @ projection


def square_root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric root of a positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def draw_landmarks(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Random points shaped by the rows' covariance. They are saved, so they must not be rows."""
    draws = np.random.default_rng(seed).standard_normal((count, x.shape[1]))
    # Drawn in a little, where they span the smooth functions best.
    return 0.7 * draws @ square_root(x.T @ x / len(x))


class LinearSpace:
    """The kernel x'x of the projected inputs."""

    def __init__(self, projection: np.ndarray) -> None:
        self.projection = projection
        self.width = 1 + len(projection)

    def features(self, x: np.ndarray) -> np.ndarray:
        return np.c_[np.ones(len(x)), x * self.projection]

    def score(self, coef: np.ndarray) -> Score:
        return Score(self.projection, None, coef[1:], float(coef[0]))

    def gradients(self, x: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The score's gradient in x, which is the same for every row."""
        return (coef[1:] * self.projection)[None]


class GaussianSpace:
    """The Nystrom features of exp(-|x - x'|^2 / 2), for projected inputs and landmarks."""

    def __init__(self, projection: np.ndarray, landmarks: np.ndarray) -> None:
        self.projection = projection
        self.landmarks = project(landmarks, projection)
        root, order, rank, _ = lapack.dpstrf(self._kernel(self.landmarks), tol=_REDUNDANT)
        self.landmarks = self.landmarks[order[:rank] - 1]
        self.root = np.asfortranarray(np.triu(root[:rank, :rank]))
        self.width = 1 + rank

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        exponent = points @ self.landmarks.T
        exponent -= (points**2).sum(axis=1, keepdims=True) / 2
        exponent -= (self.landmarks**2).sum(axis=1) / 2
        return np.exp(np.clip(exponent, -100, 0, out=exponent), out=exponent)  # subnormal numbers are slow

    def features(self, x: np.ndarray) -> np.ndarray:
        kernel = self._kernel(project(x, self.projection))
        whitened = solve_triangular(self.root, kernel.T, trans="T", overwrite_b=True, check_finite=False)
        features = np.ones((len(x), self.width))
        features[:, 1:] = whitened.T
        return features

    def score(self, coef: np.ndarray) -> Score:
        weights = solve_triangular(self.root, coef[1:], check_finite=False)
        return Score(self.projection, self.landmarks, weights, float(coef[0]))

    def gradients(self, x: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The score's gradient in x, for each row."""
        points = project(x, self.projection)
        pulls = self._kernel(points) * self.score(coef).weights
        return project(pulls @ self.landmarks - pulls.sum(axis=1, keepdims=True) * points, self.projection.T)


Space = LinearSpace | GaussianSpace


def make_space(projection: np.ndarray, landmarks: np.ndarray | None, bandwidth: float) -> Space:
    """The Gaussian kernel's space, or the linear kernel's where there are no landmarks."""
    return LinearSpace(projection) if landmarks is None else GaussianSpace(projection / bandwidth, landmarks)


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
            space, coef = self.pilot(x, loss, self.few(landmarks) if step else landmarks, projection)
            stretched = _stretched(projection, space.gradients(x, coef), rotate=step >= self.scalings)
            projection = _normalised(x, stretched)
        return projection

    def pilot(
        self, x: np.ndarray, loss: Loss, landmarks: np.ndarray | None, projection: np.ndarray
    ) -> tuple[Space, np.ndarray]:
        """A ridge fit of Robinson's loss under one distance: its space and its coefficients."""
        space, robinson = make_space(projection, landmarks, _PILOT_BANDWIDTH), replace(loss, name="robinson")
        return space, descend(Matrix.of(space.features(x)), robinson, Penalty(self.ridge / len(x)))[0]

    def few(self, landmarks: np.ndarray | None) -> np.ndarray | None:
        return None if landmarks is None else landmarks[: self.landmarks]


PLAIN = Stretching(0, 0, 1.0, 400)
_SPARSE = Stretching(5, 0, 5.0, 120)  # for a few covariates that matter among many, under much noise
_ROTATED = Stretching(1, 2, 0.05, 300)  # for a winding boundary in a few combinations of all of them


def choose_stretching(
    x: np.ndarray, validation: CrossValidation, landmarks: np.ndarray | None
) -> tuple[Stretching, list[np.ndarray]]:
    """The plan whose pilots do best on held-out rows, and the projection that it learns in each fold."""
    rotates = landmarks is not None and 1 < x.shape[1] <= len(x) / _ROWS_TO_ROTATE
    plans = (_SPARSE, PLAIN, _ROTATED) if rotates else (_SPARSE, PLAIN)
    scores = [np.empty(len(x)) for _ in plans]
    projections: list[list[np.ndarray]] = [[] for _ in plans]
    for held_out, loss in validation.splits:
        for plan, score, learnt in zip(plans, scores, projections, strict=True):
            learnt.append(plan.learn(x[~held_out], loss, landmarks))
            space, coef = plan.pilot(x[~held_out], loss, plan.few(landmarks), learnt[-1])
            score[held_out] = space.features(x[held_out]) @ coef
    best = validation.first_near_best(scores)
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
