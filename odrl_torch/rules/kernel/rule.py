"""The kernel rule as an estimator."""

from functools import partial

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.errors import InputError, check_choice, check_number
from odrl_torch.policy.kernel import KernelScorer, standardised
from odrl_torch.rules.base import Rule
from odrl_torch.rules.convex.solver import LOSSES, Loss, Matrix, Penalty, minimise, one_blas_thread
from odrl_torch.rules.convex.tuning import (
    Fold,
    Split,
    cross_validation,
    held_out_path,
    merit,
    subsample,
    unit_loss,
)
from odrl_torch.rules.kernel.distance import PLAIN, choose_stretching
from odrl_torch.rules.kernel.spaces import draw_landmarks, make_space
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.folds import resolve_seed

_FOLDS = 3
_TUNING_ROWS = 6000
_LANDMARKS = 320
_BANDWIDTHS = (1.0, 0.5, 0.25, 0.125)  # tried in turn, for as long as each beats the last
_COSTS = 4.0 ** np.arange(-1.5, 5)  # the C of a support vector machine, which is 1 / (2 * n * penalty)
_REACH = 5.0  # in standard deviations; further out a Gaussian kernel would forget all that it had learnt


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
        self.check_settings()
        seed = resolve_seed(self.random_state)
        sample = sample.weighted_rows()
        design, gaussian = Design.fit(sample.covariates), self.kernel == "gaussian"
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
            splits, judge = cross_validation(self.loss, some, _FOLDS, seed)
            projections = [PLAIN.learn(x, loss, landmarks)] * len(splits)
            if self.adaptive:
                plan, projections = choose_stretching(x, splits, judge, landmarks, some.groups)
            bandwidth, cost = _tune(x, splits, judge, projections, landmarks, bandwidths, costs)

        projection = plan.learn(x, loss, landmarks)
        space = make_space(projection, landmarks, bandwidth)
        matrix = Matrix(
            lambda rows: space.features(inputs(sample.covariates.take(rows))), len(sample), space.width
        )
        penalty = float(self.penalty or 1 / (2 * len(sample) * cost))
        loss, unit = unit_loss(self.loss, sample)
        score = space.score(unit * minimise(matrix, loss, Penalty(penalty)))
        stretch = projection**2 if projection.ndim == 1 else (projection**2).sum(axis=1)
        shares = np.bincount(design.source, stretch * x.var(axis=0))
        return KernelScorer(
            sample.covariates.schema,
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
    splits: list[Split],
    judge: Loss,
    projections: list[np.ndarray],
    landmarks: np.ndarray | None,
    bandwidths: tuple[float, ...],
    costs: np.ndarray,
) -> tuple[float, float]:
    """The bandwidth and cost with the best held-out merit, where each fold has its own projection."""
    strengths = 1 / (2 * costs * np.mean([np.sum(~split.held_out) for split in splits]))
    merits = {}
    for bandwidth in bandwidths:
        folds = [
            Fold.of(make_space(projection, landmarks, bandwidth).features(x), split)
            for projection, split in zip(projections, splits, strict=True)
        ]
        scores = held_out_path(folds, judge, strengths, patience=3, tolerance=1e-2)
        for cost, score in zip(costs, scores, strict=False):
            merits[bandwidth, float(cost)] = merit(score, judge).mean()
        best = max(merits, key=merits.__getitem__)
        if best[0] != bandwidth:
            break
        # A narrower kernel needs no higher cost.
        strengths = strengths[costs[: len(strengths)] <= 4 * best[1]]
    return best
