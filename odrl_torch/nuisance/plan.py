"""Which rows train, tune and receive each nuisance model.

A fold's predictions come from models that were trained, stopped and blended on other folds alone. The plan
reads neither treatments nor outcomes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import logit
from torch import Tensor

from odrl_torch import memory
from odrl_torch.data.cells import Label
from odrl_torch.stats.blending import convex_weights
from odrl_torch.training.context import TrainingContext

T = TypeVar("T")
Values = TypeVar("Values", np.ndarray, Tensor)

_MOST_TUNING_ROWS = 10_000
_NEGLIGIBLE = 3e-4  # of a blend's squared error


@dataclass(frozen=True, eq=False)
class Target:
    """One column to predict. Rows of weight 0 receive predictions but teach nothing.

    Attributes:
        name: Its name in results and messages.
        values: Each row's value.
        weight: Each row's weight.
        arm: Each row's arm, if its models are to read that too, and predict every row under each arm.
        role: The key of ``nuisance=`` that chooses its learner.
        pooled: For one arm's part of a target: the name of the whole, on which a blend may draw, and the arm.
    """

    name: str
    values: np.ndarray
    weight: np.ndarray
    arm: np.ndarray | None = None
    role: str = "outcome"
    pooled: tuple[str, int] | None = None

    def __post_init__(self) -> None:
        memory.spill_fields(self)

    @cached_property
    def arm_inputs(self) -> np.ndarray:
        """For each arm, the centred indicators that a model reads. Without arms, it is one empty row."""
        count = 1 if self.arm is None else int(self.arm.max()) + 1
        return 2 * (np.eye(count) - 1 / count)[:, 1:]

    @property
    def arms(self) -> np.ndarray:
        """Each row's place in ``arm_inputs``."""
        return np.broadcast_to(np.intp(0), self.values.shape) if self.arm is None else self.arm

    @property
    def is_weighted(self) -> bool:
        """Whether the rows that have weight differ in it."""
        return bool(np.ptp(self.weight[self.counted(np.arange(len(self.weight)))]) > 0)

    def within_arms(self, arm: np.ndarray, labels: Sequence[Label]) -> list["Target"]:
        """A target for each arm, which learns from that arm's rows alone."""
        return [
            Target(
                f"{self.name} under {label!r}",
                self.values,
                self.weight * (arm == k),
                None,
                self.role,
                (self.name, k),
            )
            for k, label in enumerate(labels)
        ]

    def counted(self, rows: np.ndarray) -> np.ndarray:
        """Those of ``rows`` that have weight, or all of them if none has."""
        counted = rows[self.weight[rows] > 0]
        return memory.spill(counted) if 0 < len(counted) < len(rows) else rows

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """The weights of ``rows``, with mean 1."""
        weight = self.weight[rows]
        return weight / weight.mean() if weight.any() else np.ones(len(rows))

    def is_binary(self, rows: np.ndarray | slice = slice(None)) -> bool:
        """Whether these rows' values are all 0 or 1."""
        values = self.values[rows]
        return bool(((values == 0) | (values == 1)).all())

    def blend_weights(self, predictions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The weight of each candidate, from a column of its predictions for these rows."""
        values, weight = self.values[rows], self.weights(rows)
        shares = convex_weights(predictions, values, weight)
        if len(rows) >= _MOST_TUNING_ROWS:  # on a long table, a model that adds next to nothing is not run
            blended = predictions @ shares
            worth = shares**2 * (weight @ (predictions - blended[:, None]) ** 2)
            shares[
                (shares < 0.1 * shares.max()) & (worth < _NEGLIGIBLE * weight @ (values - blended) ** 2)
            ] = 0
        return shares / shares.sum()

    def moments(self, rows: np.ndarray) -> tuple[float, float]:
        """The mean and standard deviation. A probability's mean is kept off 0 and 1."""
        values, weight = self.values[rows], self.weights(rows)
        mean = float(np.average(values, weights=weight))
        if self.is_binary(rows):
            mean = float(np.clip(mean, 0.5 / (len(rows) + 1), 1 - 0.5 / (len(rows) + 1)))
        return mean, float(np.sqrt(np.average((values - mean) ** 2, weights=weight)))


class Link(NamedTuple):
    """What a net's output means: a logit for a 0/1 target, and otherwise a standardised value.

    Either way an output of 0 stands for the mean of the training rows.
    """

    binary: bool
    offset: float
    scale: float

    @classmethod
    def of(cls, target: Target, rows: np.ndarray) -> "Link":
        mean, spread = target.moments(rows)
        return cls(True, float(logit(mean)), 1.0) if target.is_binary(rows) else cls(False, mean, spread)

    def labels(self, values: Values) -> Values:
        """What the net's loss is given."""
        return values if self.binary else (values - self.offset) / (self.scale or 1.0)

    def predictions(self, output: Tensor) -> Tensor:
        """Outputs on the target's own scale."""
        index = output.double() * self.scale + self.offset
        return index.sigmoid() if self.binary else index


class FoldSplit(NamedTuple):
    """One use of a model: it is tuned on the rows ``tune``, and then predicts those of one fold."""

    model: int
    fold: int
    tune: np.ndarray
    predict: np.ndarray


class Forecast(NamedTuple):
    """The predictions of one split, with a column for each version of a model.

    With arms, ``tune`` is under each row's own, and ``predict`` has a first axis for the arms.
    """

    tune: np.ndarray
    predict: np.ndarray

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """A weighted sum of the columns of ``predict``."""
        return self.predict @ weights


class LazyForecast(NamedTuple):
    """A forecast that reads the rows to predict only if the blend gives it some weight."""

    tune: np.ndarray
    weighted: Callable[[np.ndarray], np.ndarray]


Candidate = Sequence[Forecast | LazyForecast]  # one kind of model's forecast for each split


@dataclass(frozen=True, eq=False)
class FoldPlan:
    """Each row's fold, each model's training rows, and two splits for each fold, in order of model."""

    folds: np.ndarray
    train: list[np.ndarray]
    splits: list[FoldSplit]

    def by_split(
        self, fit: Callable[[np.ndarray, list[FoldSplit]], list[T]], context: TrainingContext
    ) -> list[T]:
        """Join what ``fit(train, splits)`` gives for each model's splits. The processes share the models."""
        own = [[split for split in self.splits if split.model == k] for k in range(len(self.train))]
        by_model = context.share([partial(fit, *model) for model in zip(self.train, own, strict=True)])
        return [result for results in by_model for result in results]


def make_plan(folds: np.ndarray, groups: np.ndarray | None, seed: int) -> FoldPlan:
    """Lay out the models.

    With five folds or more, model k leaves out folds k and k + 1, and predicts each after tuning on the
    other. So K models give every fold an average of two, and two whole folds to tune on. With fewer, each
    fold gets two models of its own, which tune on different quarters of its training rows.
    """
    rng = np.random.default_rng([seed, 1])
    n_folds = int(folds.max()) + 1
    rows = [memory.spill(np.flatnonzero(folds == fold)) for fold in range(n_folds)]
    train: list[np.ndarray] = []
    splits: list[FoldSplit] = []

    def make_split(fold: int, tune: np.ndarray) -> FoldSplit:
        if len(tune) > _MOST_TUNING_ROWS:
            tune = np.sort(rng.choice(tune, _MOST_TUNING_ROWS, replace=False))
        return FoldSplit(len(train) - 1, fold, tune, rows[fold])

    for fold in range(n_folds):
        if n_folds >= 5:
            partner = (fold + 1) % n_folds
            train.append(np.flatnonzero((folds != fold) & (folds != partner)).astype(np.int32))
            splits += [make_split(fold, rows[partner]), make_split(partner, rows[fold])]
            continue
        outside = np.flatnonzero(folds != fold)
        units = np.unique(outside if groups is None else groups[outside], return_inverse=True)[1]
        quarter = (rng.permutation(units.max() + 1) % 4)[units]
        for held_out in (quarter == 0, quarter == 1):
            divisible = 0 < held_out.sum() < len(outside)
            train.append(outside[~held_out] if divisible else outside)
            splits.append(make_split(fold, outside[held_out] if divisible else outside))
    return FoldPlan(memory.spill(folds), [*map(memory.spill, train)], splits)


def fold_weights(
    plan: FoldPlan, tune: Sequence[np.ndarray], weigh: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Each fold's weights for the candidates, by ``weigh(columns, rows)`` on both its splits' tuning rows."""
    weights = []
    for fold in range(int(plan.folds.max()) + 1):
        own = [index for index, split in enumerate(plan.splits) if split.fold == fold]
        rows = np.concatenate([plan.splits[index].tune for index in own])
        weights.append(weigh(np.concatenate([tune[index] for index in own]), rows))
    return np.array(weights)


def shares_by_name(names: Sequence[str], weights: np.ndarray) -> dict[str, float]:
    """The mean weight of each kind of model, from each fold's weight for each named column."""
    return {name: float(weights.mean(axis=0)[np.equal(names, name)].sum()) for name in names}


def blend(
    target: Target, plan: FoldPlan, candidates: Mapping[str, Candidate]
) -> tuple[list[Forecast], dict[str, float]]:
    """Each split's blended forecast, and the mean weight of each candidate."""
    by_split = list(zip(*candidates.values(), strict=True))
    names = np.repeat(list(candidates), [forecast.tune.shape[1] for forecast in by_split[0]])
    tune = [np.hstack([forecast.tune for forecast in forecasts]) for forecasts in by_split]
    weights, blended = fold_weights(plan, tune, target.blend_weights), []
    for split, columns, forecasts in zip(plan.splits, tune, by_split, strict=True):
        predict = np.zeros((len(target.arm_inputs), len(split.predict)))
        for name, forecast in zip(candidates, forecasts, strict=True):
            if (own := weights[split.fold, names == name]).any():
                predict += forecast.weighted(own)
        blended.append(Forecast(columns @ weights[split.fold, :, None], memory.spill(predict)[..., None]))
    return blended, shares_by_name(names.tolist(), weights)


def constant_forecasts(target: Target, plan: FoldPlan) -> list[Forecast]:
    """The mean of each model's training rows."""
    means = [target.moments(target.counted(train))[0] for train in plan.train]
    return [
        Forecast(np.full((len(split.tune), 1), means[split.model]), np.full((1, 1), means[split.model]))
        for split in plan.splits
    ]


def shifted(target: Target, plan: FoldPlan, pooled: Sequence[Forecast], arm: int) -> list[Forecast]:
    """The blended forecasts of a model of all arms, moved to the level of one arm's target."""
    moved = []
    for split, (tune, predict) in zip(plan.splits, pooled, strict=True):
        shift = np.average(target.values[split.tune] - tune[:, 0], weights=target.weights(split.tune))
        bounds = (0, 1) if target.is_binary(split.tune) else (-np.inf, np.inf)
        own = predict.take(arm, axis=0, mode="clip")  # a model that does not read the arm has one entry
        moved.append(Forecast((tune + shift).clip(*bounds), memory.spill((own + shift).clip(*bounds))))
    return moved


def row_predictions(plan: FoldPlan, blended: Sequence[Forecast]) -> np.ndarray:
    """Each row's predictions, with a column for each arm that was read: the mean of its fold's two splits."""
    total = np.zeros((len(blended[0].predict), len(plan.folds)))
    for split, forecast in zip(plan.splits, blended, strict=True):
        for by_row, predict in zip(total, forecast.predict, strict=True):
            by_row[split.predict] += predict[:, 0] / 2
    return memory.spill(total.T)
