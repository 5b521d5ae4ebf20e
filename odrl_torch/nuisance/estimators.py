"""Cross-fit sklearn estimators: the user's own, or the library of the super learner."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, is_classifier
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    ExtraTreesRegressor,
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MinMaxScaler, SplineTransformer, StandardScaler
from torch import nn

from odrl_torch.data.schema import Table
from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.nuisance.columns import Tables
from odrl_torch.nuisance.copies import check_takes_weights, fit_copy, needs_groups
from odrl_torch.nuisance.plan import FoldPlan, FoldSplit, Forecast, Target
from odrl_torch.stats.folds import out_of_fold
from odrl_torch.training.context import TrainingContext

Learner: TypeAlias = str | nn.Module | BaseEstimator
Predict: TypeAlias = Callable[[BaseEstimator, Table, Target, np.ndarray, Table], np.ndarray]


def linear_model(binary: bool) -> Pipeline:
    """Logistic or linear regression, with just enough ridge to be stable."""
    return make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000) if binary else Ridge())


def super_learner_library(binary: bool) -> dict[str, BaseEstimator]:
    """The sklearn members of the super learner, which also blends the nets, the lasso and a constant."""
    boosting = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor
    additive = LogisticRegression(C=0.3, max_iter=1000) if binary else RidgeCV(np.logspace(-2, 3, 11))
    splines = make_column_transformer(
        (SplineTransformer(n_knots=5), _many_valued), remainder=MinMaxScaler(clip=True)
    )
    return {
        "linear": linear_model(binary),
        "splines": make_pipeline(splines, additive),
        "forest": ExtraTreesRegressor(25, min_samples_leaf=5, max_features=0.5),
        "boosting": boosting(max_iter=40, learning_rate=0.15, max_depth=3, max_bins=63, early_stopping=False),
    }


def gives_probabilities(estimator: BaseEstimator) -> bool:
    """Whether this is a classifier that can serve."""
    return hasattr(estimator, "predict_proba")


@dataclass
class Estimators:
    """Fits copies of sklearn estimators to one study's covariates and clusters."""

    tables: Tables
    groups: np.ndarray | None
    seed: int

    def out_of_fold(self, learner: Learner, target: Target, folds: np.ndarray) -> np.ndarray:
        """Predict each fold from all the others, as ``cross_val_predict`` does."""
        estimator = linear_model(target.is_binary()) if learner == "linear" else learner
        _check_kind(estimator, target)
        return self._cross_fit(estimator, target, folds, self._means, learner == "linear")

    def class_probabilities(self, learner: Learner, target: Target, folds: np.ndarray) -> np.ndarray:
        """Out-of-fold probabilities of several arms, from one classifier of them all."""
        classifier = linear_model(binary=True) if learner == "linear" else learner
        return self._cross_fit(classifier, target, folds, self._classes, learner == "linear")

    def forecasts(
        self, estimator: BaseEstimator, target: Target, plan: FoldPlan, context: TrainingContext
    ) -> list[Forecast]:
        """A candidate for a blend. Like the nets, it is fitted once for each of the plan's training sets."""
        encoded = np.asarray(self.tables.encoded)
        x = np.hstack([encoded, target.arm_inputs[target.arms]])

        def fit(train: np.ndarray, splits: list[FoldSplit]) -> list[Forecast]:
            rows = np.unique(np.concatenate([np.append(split.tune, split.predict) for split in splits]))
            by_arm = [np.hstack([encoded[rows], np.tile(arm, (len(rows), 1))]) for arm in target.arm_inputs]
            with failures_named(estimator, target.name, splits[0].fold):
                predicted = self._means(estimator, x, target, train, np.vstack(by_arm))
            means = np.empty((len(by_arm), len(x), 1))
            means[:, rows, 0] = predicted.reshape(len(by_arm), -1)
            return [Forecast(means[target.arms[one.tune], one.tune], means[:, one.predict]) for one in splits]

        return plan.by_split(fit, context)

    def fit(
        self, estimator: BaseEstimator, x: Table, y: np.ndarray, target: Target, rows: np.ndarray
    ) -> BaseEstimator:
        """A copy that is fitted to ``x`` and ``y``, with the weights and the clusters of their ``rows``."""
        weight, groups = target.weights(rows), None if self.groups is None else self.groups[rows]
        return fit_copy(estimator, x, y, weight if np.ptp(weight) > 0 else None, groups, self.seed)

    def _cross_fit(
        self, estimator: BaseEstimator, target: Target, folds: np.ndarray, predict: Predict, built_in: bool
    ) -> np.ndarray:
        """Out-of-fold predictions from the first form of the table that the estimator can use."""

        def predict_fold(x: Table, fold: int, inside: np.ndarray) -> np.ndarray:
            with failures_named(estimator, target.name, fold):
                return predict(
                    estimator, x, target, np.flatnonzero(~inside), _take(x, np.flatnonzero(inside))
                )

        if target.is_weighted:
            check_takes_weights(estimator)
        failures: dict[str, InputError] = {}
        for form in self.tables.forms_for(estimator):
            x = self.tables.table(form, estimator)
            if built_in and form == "encoded":
                x = np.asarray(x)  # sklearn checks a frame for longer than a small fit takes
            if self.groups is not None and needs_groups(estimator):
                x = pd.DataFrame(x, copy=False)  # an inner splitter finds its rows' clusters by the index
            try:
                predictions = out_of_fold(folds, partial(predict_fold, x))
            except InputError as error:
                failures[form] = error
                continue
            if "original" in failures:
                warn(
                    f"{failures['original']}\nThat was on the original columns. It was given encoded ones, "
                    "which are all numbers and have no missing values. Check that it reads every confounder.",
                    DataWarning,
                )
            return predictions
        raise _one_error(failures) from next(iter(failures.values())).__cause__

    def _classes(
        self, classifier: BaseEstimator, x: Table, target: Target, train: np.ndarray, test: Table
    ) -> np.ndarray:
        train = target.counted(train)
        # XGBoost refuses classes that skip a number.
        arms, codes = np.unique(target.values[train].astype(int), return_inverse=True)
        probabilities = np.zeros((len(test), int(target.values.max()) + 1))
        probabilities[:, arms] = self.fit(classifier, _take(x, train), codes, target, train).predict_proba(
            test
        )
        return probabilities

    def _means(
        self, estimator: BaseEstimator, x: Table, target: Target, train: np.ndarray, test: Table
    ) -> np.ndarray:
        train = target.counted(train)
        values = target.values[train]
        if np.ptp(values) == 0:
            return np.full(len(test), target.moments(train)[0])
        if gives_probabilities(estimator):
            model = self.fit(estimator, _take(x, train), values.astype(int), target, train)
            return np.asarray(model.predict_proba(test), np.float64)[:, 1]
        model = self.fit(estimator, _take(x, train), values, target, train)
        return np.asarray(model.predict(test), np.float64).reshape(len(test))


def _check_kind(estimator: BaseEstimator, target: Target) -> None:
    name = type(estimator).__name__
    if gives_probabilities(estimator):
        if not target.is_binary():
            raise InputError(
                f"The outcome is not 0/1, so it needs a regressor, but got the classifier {name}. "
                'Pass nuisance={"propensity": classifier, "outcome": regressor}. With stages, what an '
                "earlier stage predicts is never 0/1."
            )
    elif hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator):
        raise InputError(
            f"A classifier must give probabilities, but {name} has no predict_proba. "
            "Wrap it in CalibratedClassifierCV."
        )


@contextmanager
def failures_named(estimator: BaseEstimator, name: str, fold: int) -> Iterator[None]:
    """Say of any error which model it came from."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"The model of the {name} ({type(estimator).__name__}) failed in fold {fold} (counting "
            f"from 0) with {type(error).__name__}: {str(error).strip()}"
        ) from error


def _one_error(failures: dict[str, InputError]) -> InputError:
    if len({str(error) for error in failures.values()}) == 1:
        return InputError(str(next(iter(failures.values()))))
    return InputError("\n".join(f"On the {form} columns: {error}" for form, error in failures.items()))


def _many_valued(x: np.ndarray) -> list[int]:
    """The columns that can carry a curve: indicators and constants cannot."""
    return [j for j, column in enumerate(x.T) if len(np.unique(column)) > 3]


def _take(x: Table, rows: np.ndarray) -> Table:
    return x.iloc[rows] if isinstance(x, pd.DataFrame) else x[rows]
