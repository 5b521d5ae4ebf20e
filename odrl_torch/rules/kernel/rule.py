"""The kernel rule as an estimator."""

from functools import partial

import numpy as np
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError, check_choice, check_number
from odrl_torch.rules.base import Rule, Sample, State
from odrl_torch.rules.convex.solver import (
    LOSSES,
    Loss,
    Matrix,
    Penalty,
    block_rows,
    minimise,
    one_blas_thread,
)
from odrl_torch.rules.convex.tuning import (
    Fold,
    held_out_masks,
    held_out_path,
    merit,
    subsample,
    unit_loss,
    weighted_rows,
)
from odrl_torch.rules.kernel.distance import PLAIN, choose_plan
from odrl_torch.rules.kernel.spaces import Score, draw_landmarks, make_space
from odrl_torch.stats.folds import resolve_seed

_FOLDS = 3
_TUNING_ROWS = 6000
_LANDMARKS = 320
_BANDWIDTHS = (1.0, 0.5, 0.25, 0.125)  # tried in turn, for as long as each beats the last
_COSTS = 4.0 ** np.arange(-1.5, 5)  # the C of a support vector machine, which is 1 / (2 * n * penalty)
_REACH = 5.0  # in standard deviations; further out a Gaussian kernel would forget all that it had learnt


class KernelRule(Rule):
    """A weighted support vector machine, which minimises the mean loss plus ``penalty * |f|^2``.

    Args:
        kernel: "gaussian" or "linear".
        loss: "hinge", whose score is clipped to -1 and 1 as in the paper's bounded SVM, or "logistic".
            "squared_hinge", "exponential" and "robinson" work too.
        penalty: A positive number, for z scaled to a mean |z| of 1. None chooses it by cross-validation.
        bandwidth: h in exp(-|x - x'|^2 / (2 h^2)), for covariates that are standardised and then scaled to a
            total variance of 1. None chooses it by cross-validation.
        adaptive: Whether to learn which covariates the kernel heeds, where cross-validation favours that.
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

    def describe(self, control: str = "do not treat", treated: str = "treat") -> str:
        """The settings that were chosen, and the covariates that the kernel heeds most."""
        check_is_fitted(self, "schema_")
        kernel = (
            "linear kernel" if self.bandwidth_ is None else f"Gaussian kernel, bandwidth {self.bandwidth_:g}"
        )
        lines = [
            f"If the score is 0 or more: {treated}. Otherwise: {control}.",
            f"The score is a kernel machine ({kernel}, {self.loss} loss, penalty {self.penalty_:.3g}).",
        ]
        if self._adapted:
            leading = [
                j for j in np.argsort(-self.relevance_, kind="stable")[:8] if self.relevance_[j] >= 0.01
            ]
            shares = ", ".join(f"{self.schema_.names[j]} ({self.relevance_[j]:.0%})" for j in leading)
            lines.append(f"It heeds most: {shares}." if leading else "No covariate has 1% of its attention.")
        else:
            lines.append("It heeds all covariates alike.")
        return "\n".join(lines)

    def _check_settings(self) -> None:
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
    def _fit(self, sample: Sample) -> None:
        self._check_settings()
        seed = resolve_seed(self.random_state)
        sample = weighted_rows(sample)
        design, gaussian = Design.fit(sample.covariates), self.kernel == "gaussian"
        reach = _REACH if gaussian else None
        inputs = partial(_standardised, design, reach)
        some = subsample(sample, _TUNING_ROWS, seed)
        x, (loss, _) = inputs(some.covariates), unit_loss(self.loss, some)
        landmarks = draw_landmarks(x, self.n_landmarks or _LANDMARKS, seed) if gaussian else None

        bandwidths = _BANDWIDTHS if gaussian and self.bandwidth is None else (float(self.bandwidth or 1),)
        # A tuned cost, unlike a penalty, carries over to more rows.
        costs = _COSTS if self.penalty is None else np.array([1 / (2 * len(sample) * self.penalty)])
        plan, bandwidth, cost = PLAIN, bandwidths[0], costs[0]
        if self.adaptive or len(bandwidths) * len(costs) > 1:
            masks = held_out_masks(some, _FOLDS, seed)
            projections = [PLAIN.learn(x, loss, landmarks)] * len(masks)
            if self.adaptive:
                plan, projections = choose_plan(x, loss, masks, landmarks, some.groups)
            bandwidth, cost = _tune(x, loss, masks, projections, landmarks, bandwidths, costs)

        projection = plan.learn(x, loss, landmarks)
        space = make_space(projection, landmarks, bandwidth)
        matrix = Matrix(
            lambda rows: space.features(inputs(sample.covariates.take(rows))), len(sample), space.width
        )
        penalty = float(self.penalty or 1 / (2 * len(sample) * cost))
        loss, unit = unit_loss(self.loss, sample)
        self._score = space.score(unit * minimise(matrix, loss, Penalty(penalty)))
        self._design, self._reach = design, reach
        self.penalty_, self.bandwidth_ = penalty, bandwidth if gaussian else None
        self._adapted, self._clipped = plan is not PLAIN, self.loss == "hinge"
        stretch = projection**2 if projection.ndim == 1 else (projection**2).sum(axis=1)
        shares = np.bincount(design.source, stretch * x.var(axis=0))
        self.relevance_ = shares / (shares.sum() or 1.0)

    def _ranking(self, covariates: Covariates) -> np.ndarray:
        scores = np.empty(len(covariates))
        for rows in block_rows(len(covariates), max(len(self._score.weights), len(self._design.names))):
            scores[rows] = self._score(_standardised(self._design, self._reach, covariates.take(rows)))
        return scores

    def _scores(self, covariates: Covariates) -> np.ndarray:
        scores = self._ranking(covariates)
        return np.clip(scores, -1, 1) if self._clipped else scores

    def _state(self) -> State:
        return {
            "design": self._design.to_dict(),
            "score": dict(vars(self._score)),
            "reach": self._reach,
            "clipped": self._clipped,
            "adapted": self._adapted,
            "penalty": self.penalty_,
            "bandwidth": self.bandwidth_,
            "relevance": self.relevance_,
        }

    def _restore(self, state: State) -> None:
        self._design, self._score = Design.from_dict(state["design"]), Score(**state["score"])
        self._reach, self._clipped, self._adapted = state["reach"], state["clipped"], state["adapted"]
        self.penalty_, self.bandwidth_, self.relevance_ = (
            state["penalty"],
            state["bandwidth"],
            state["relevance"],
        )


def _standardised(design: Design, reach: float | None, covariates: Covariates) -> np.ndarray:
    """The kernel's inputs. Indicators share one scale, so that a rare level is not far from the rest."""
    x = (design.transform(covariates) - design.center) / np.where(design.indicator, 0.5**0.5, design.scale)
    return x if reach is None else np.clip(x, -reach, reach, out=x)


def _tune(
    x: np.ndarray,
    loss: Loss,
    masks: list[np.ndarray],
    projections: list[np.ndarray],
    landmarks: np.ndarray | None,
    bandwidths: tuple[float, ...],
    costs: np.ndarray,
) -> tuple[float, float]:
    """The bandwidth and cost with the best held-out merit, where each fold has its own projection."""
    strengths = 1 / (2 * costs * np.mean([np.sum(~held_out) for held_out in masks]))
    merits = {}
    for bandwidth in bandwidths:
        folds = [
            Fold.of(make_space(projection, landmarks, bandwidth).features(x), loss, held_out)
            for projection, held_out in zip(projections, masks, strict=True)
        ]
        scores = held_out_path(folds, loss, strengths, patience=3, tolerance=1e-2)
        for cost, score in zip(costs, scores, strict=False):
            merits[bandwidth, float(cost)] = merit(score, loss).mean()
        best = max(merits, key=merits.__getitem__)
        if best[0] != bandwidth:
            break
        # A narrower kernel needs no higher cost.
        strengths = strengths[costs[: len(strengths)] <= 4 * best[1]]
    return best
