"""Which rows train, tune and receive each nuisance model.

A fold's predictions come from models that were trained, stopped and blended on other folds alone. The plan
reads neither treatments nor outcomes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from odrl_torch import memory

_MOST_TUNING_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Target:
    """One column to predict. Rows of weight 0 receive predictions but teach nothing."""

    name: str
    values: np.ndarray
    weight: np.ndarray

    def __post_init__(self) -> None:
        memory.spill_fields(self)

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

    def moments(self, rows: np.ndarray) -> tuple[float, float]:
        """The mean and standard deviation. A probability's mean is kept off 0 and 1."""
        values, weight = self.values[rows], self.weights(rows)
        mean = float(np.average(values, weights=weight))
        if self.is_binary(rows):
            mean = float(np.clip(mean, 0.5 / (len(rows) + 1), 1 - 0.5 / (len(rows) + 1)))
        return mean, float(np.sqrt(np.average((values - mean) ** 2, weights=weight)))


class Use(NamedTuple):
    """One model's service to one fold: it is tuned on ``tune`` and then predicts ``predict``."""

    model: int
    fold: int
    tune: np.ndarray
    predict: np.ndarray


class Forecast(NamedTuple):
    """The predictions of one use, with a column for each candidate model."""

    tune: np.ndarray
    predict: np.ndarray


@dataclass(frozen=True, eq=False)
class Plan:
    """Each row's fold, each model's training rows, and two uses for each fold."""

    folds: np.ndarray
    train: list[np.ndarray]
    uses: list[Use]


def make_plan(folds: np.ndarray, groups: np.ndarray | None, seed: int) -> Plan:
    """Lay out the models.

    With five folds or more, model k leaves out folds k and k + 1, and predicts each after tuning on the
    other. So K models give every fold an average of two, and two whole folds to tune on. With fewer, each
    fold gets two models of its own, which tune on different quarters of its training rows.
    """
    rng = np.random.default_rng([seed, 1])
    n_folds = int(folds.max()) + 1
    rows = [memory.spill(np.flatnonzero(folds == fold)) for fold in range(n_folds)]
    train: list[np.ndarray] = []
    uses: list[Use] = []

    def use(fold: int, tune: np.ndarray) -> Use:
        if len(tune) > _MOST_TUNING_ROWS:
            tune = np.sort(rng.choice(tune, _MOST_TUNING_ROWS, replace=False))
        return Use(len(train) - 1, fold, tune, rows[fold])

    for fold in range(n_folds):
        if n_folds >= 5:
            partner = (fold + 1) % n_folds
            train.append(np.flatnonzero((folds != fold) & (folds != partner)).astype(np.int32))
            uses += [use(fold, rows[partner]), use(partner, rows[fold])]
            continue
        outside = np.flatnonzero(folds != fold)
        units = np.unique(outside if groups is None else groups[outside], return_inverse=True)[1]
        quarter = (rng.permutation(units.max() + 1) % 4)[units]
        for held_out in (quarter == 0, quarter == 1):
            divisible = 0 < held_out.sum() < len(outside)
            train.append(outside[~held_out] if divisible else outside)
            uses.append(use(fold, outside[held_out] if divisible else outside))
    return Plan(memory.spill(folds), [*map(memory.spill, train)], uses)
