"""Which rows train, tune and receive each nuisance model.

A fold's predictions come from models that were trained, stopped and blended on other folds alone. The plan
reads neither treatments nor outcomes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odrl_torch import memory
from odrl_torch.stats.blending import convex_weights
from odrl_torch.training.context import TrainingContext

_MOST_TUNING_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Target:
    """One column to predict. Rows of weight 0 receive predictions but teach nothing.

    Given each row's ``arm``, its models read that too, and predict every row under each arm in turn.
    """

    name: str
    values: np.ndarray
    weight: np.ndarray
    arm: np.ndarray | None = None

    def __post_init__(self) -> None:
        memory.spill_fields(self)

    @cached_property
    def arm_inputs(self) -> np.ndarray:
        """For each arm, the centred indicators that a model reads. Without arms, it is one empty row."""
        count = 1 if self.arm is None else int(self.arm.max()) + 1
        return 2 * (np.eye(count) - 1 / count)[:, 1:]

    def arms_of(self, rows: np.ndarray) -> np.ndarray:
        """These rows' places in ``arm_inputs``."""
        return np.zeros(rows.shape, np.intp) if self.arm is None else self.arm[rows]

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
        return convex_weights(predictions, self.values[rows], self.weights(rows))

    def moments(self, rows: np.ndarray) -> tuple[float, float]:
        """The mean and standard deviation. A probability's mean is kept off 0 and 1."""
        values, weight = self.values[rows], self.weights(rows)
        mean = float(np.average(values, weights=weight))
        if self.is_binary(rows):
            mean = float(np.clip(mean, 0.5 / (len(rows) + 1), 1 - 0.5 / (len(rows) + 1)))
        return mean, float(np.sqrt(np.average((values - mean) ** 2, weights=weight)))


class FoldSplit(NamedTuple):
    """One model's service to one fold: it is tuned on ``tune`` and then predicts ``predict``."""

    model: int
    fold: int
    tune: np.ndarray
    predict: np.ndarray


class Forecast(NamedTuple):
    """The predictions of one split, with a column for each candidate model.

    With arms, ``tune`` is under each row's own, and ``predict`` has all its rows under each arm in turn.
    """

    tune: np.ndarray
    predict: np.ndarray


@dataclass(frozen=True, eq=False)
class FoldPlan:
    """Each row's fold, each model's training rows, and two splits for each fold."""

    folds: np.ndarray
    train: list[np.ndarray]
    splits: list[FoldSplit]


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


Candidates = list[list[Forecast]]  # for each kind of model or each target, a forecast for each split


def over_models(
    context: TrainingContext, plan: FoldPlan, compute: Callable[[FoldPlan], Candidates]
) -> Candidates:
    """What ``compute(plan)`` would give, with each process training only every ``size``-th model."""
    if context.size == 1:
        return compute(plan)
    own = replace(
        plan,
        train=plan.train[context.rank :: context.size],
        splits=[
            split._replace(model=split.model // context.size)
            for split in plan.splits
            if split.model % context.size == context.rank
        ],
    )
    shares = context.gather(lambda: compute(own) if own.train else [])
    merged = []
    for kind in range(len(shares[0])):
        by_rank = [iter(share[kind] if share else ()) for share in shares]
        merged.append([next(by_rank[split.model % context.size]) for split in plan.splits])
    return merged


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


def blend(target: Target, plan: FoldPlan, candidates: Candidates) -> tuple[list[Forecast], np.ndarray]:
    """Each split's blended forecast, and each fold's weight for each of the candidates' columns."""
    by_split = list(zip(*candidates, strict=True))
    tune = [np.column_stack([forecast.tune for forecast in forecasts]) for forecasts in by_split]
    weights, blended = fold_weights(plan, tune, target.blend_weights), []
    for split, columns, forecasts in zip(plan.splits, tune, by_split, strict=True):
        predict = np.column_stack([forecast.predict for forecast in forecasts]) @ weights[split.fold]
        blended.append(Forecast(columns @ weights[split.fold], memory.spill(predict)))
    return blended, weights


def shifted(target: Target, plan: FoldPlan, pooled: Sequence[Forecast], arm: int) -> list[Forecast]:
    """The blended forecasts of a model of all arms, moved to the level of one arm's target."""
    moved = []
    for split, (tune, predict) in zip(plan.splits, pooled, strict=True):
        predict = predict.reshape(-1, len(split.predict)).take(arm, axis=0, mode="clip")
        shift = np.average(target.values[split.tune] - tune, weights=target.weights(split.tune))
        low, high = (0, 1) if target.is_binary(split.tune) else (-np.inf, np.inf)
        moved.append(
            Forecast((tune + shift).clip(low, high), memory.spill((predict + shift).clip(low, high)))
        )
    return moved


def out_of_fold(plan: FoldPlan, forecasts: Sequence[Forecast]) -> np.ndarray:
    """Each row's predictions, with a column for each arm that was read: the mean of its fold's two splits."""
    total = np.zeros((len(plan.folds), forecasts[0].predict.size // len(plan.splits[0].predict)))
    for split, forecast in zip(plan.splits, forecasts, strict=True):
        total[split.predict] += forecast.predict.reshape(-1, len(split.predict)).T / 2
    return memory.spill(total)
