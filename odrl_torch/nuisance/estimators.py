"""Cross-fit sklearn estimators: the user's own, or the library of the super learner."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    ExtraTreesRegressor,
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MinMaxScaler, SplineTransformer, StandardScaler

from odrl_torch.data.schema import Covariates
from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.nuisance.columns import Tables
from odrl_torch.nuisance.copies import Table, check_takes_weights, fit_copy, needs_groups
from odrl_torch.nuisance.plan import FoldPlan, FoldSplit, Forecast, Target
from odrl_torch.stats.folds import out_of_fold
from odrl_torch.training.context import TrainingContext


def linear_model(binary: bool) -> Pipeline:
    """Logistic or linear regression, with just enough ridge to be stable."""
    return make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000) if binary else Ridge())


def super_learner_library(binary: bool) -> dict[str, Any]:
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


def gives_probabilities(estimator: Any) -> bool:
    """Whether this is a classifier that can serve."""
    return hasattr(estimator, "predict_proba")


@dataclass
class Estimators:
    """Fits copies of sklearn estimators to one study's covariates and clusters.

    ``arrays`` is for the library's own models: sklearn checks a frame for longer than a small fit takes.
    """

    covariates: Covariates
    groups: np.ndarray | None
    seed: int

    def out_of_fold(
        self, estimator: Any, target: Target, folds: np.ndarray, arrays: bool = False
    ) -> np.ndarray:
        """Predict each fold from all the others, as ``cross_val_predict`` does."""
        _check_kind(estimator, target)

        def predict(x: Table, train: np.ndarray, test: np.ndarray) -> np.ndarray:
            return self._means(estimator, x, target, train, _take(x, test))

        return self._cross_fit(estimator, target, folds, predict, arrays)

    def class_probabilities(
        self, classifier: Any, target: Target, folds: np.ndarray, arrays: bool = False
    ) -> np.ndarray:
        """Out-of-fold probabilities of several arms, from one classifier of them all."""

        def predict(x: Table, train: np.ndarray, test: np.ndarray) -> np.ndarray:
            train = target.counted(train)
            # XGBoost refuses classes that skip a number.
            arms, codes = np.unique(target.values[train].astype(int), return_inverse=True)
            model = self._fit(classifier, x, codes, target, train)
            probabilities = np.zeros((len(test), int(target.values.max()) + 1))
            probabilities[:, arms] = model.predict_proba(_take(x, test))
            return probabilities

        return self._cross_fit(classifier, replace(target, name="propensity"), folds, predict, arrays)

    def forecasts(
        self, estimator: Any, target: Target, plan: FoldPlan, context: TrainingContext
    ) -> list[Forecast]:
        """A candidate for a blend. Like the nets, it is fitted once for each of the plan's training sets."""
        encoded = np.asarray(self.tables.encoded)
        x = np.hstack([encoded, target.arm_inputs[target.arms]])

        def fit(train: np.ndarray, splits: list[FoldSplit]) -> list[Forecast]:
            rows = np.unique(np.concatenate([np.append(split.tune, split.predict) for split in splits]))
            by_arm = [np.hstack([encoded[rows], np.tile(arm, (len(rows), 1))]) for arm in target.arm_inputs]
            means = np.empty((len(by_arm), len(x), 1))
            with _failures_named(estimator, target, splits[0].fold):
                means[:, rows, 0] = self._means(estimator, x, target, train, np.vstack(by_arm)).reshape(
                    -1, len(rows)
                )
            return [
                Forecast(means[target.arms[split.tune], split.tune], means[:, split.predict])
                for split in splits
            ]

        return plan.by_split(fit, context)

    @cached_property
    def tables(self) -> Tables:
        return Tables(self.covariates)

    def _cross_fit(
        self,
        estimator: Any,
        target: Target,
        folds: np.ndarray,
        predict: Callable[[Table, np.ndarray, np.ndarray], np.ndarray],
        arrays: bool,
    ) -> np.ndarray:
        """Out-of-fold predictions from the first form of the table that the estimator can use."""
        if np.ptp(target.weight[target.counted(np.arange(len(folds)))]) > 0:
            check_takes_weights(estimator)
        failures: dict[str, InputError] = {}
        for form in self.tables.forms_for(estimator):
            x = self.tables.table(form, estimator)
            if arrays and form == "encoded":
                x = np.asarray(x)
            if self.groups is not None and needs_groups(estimator):
                x = pd.DataFrame(x, copy=False)  # an inner splitter finds its rows' clusters by the index
            try:
                predictions = _over_folds(estimator, x, target, folds, predict)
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

    def _means(self, estimator: Any, x: Table, target: Target, train: np.ndarray, test: Table) -> np.ndarray:
        train = target.counted(train)
        values = target.values[train]
        if np.ptp(values) == 0:
            return np.full(len(test), target.moments(train)[0])
        if gives_probabilities(estimator):
            model = self._fit(estimator, x, values.astype(int), target, train)
            return np.asarray(model.predict_proba(test), np.float64)[:, 1]
        model = self._fit(estimator, x, values, target, train)
        return np.asarray(model.predict(test), np.float64).reshape(len(test))

    def _fit(self, estimator: Any, x: Table, y: np.ndarray, target: Target, rows: np.ndarray) -> Any:
        weight = target.weights(rows)
        groups = None if self.groups is None else self.groups[rows]
        return fit_copy(
            estimator, _take(x, rows), y, weight if np.ptp(weight) > 0 else None, groups, self.seed
        )


def _over_folds(
    estimator: Any,
    x: Table,
    target: Target,
    folds: np.ndarray,
    predict: Callable[[Table, np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    def predict_fold(fold: int, inside: np.ndarray) -> np.ndarray:
        with _failures_named(estimator, target, fold):
            return predict(x, np.flatnonzero(~inside), np.flatnonzero(inside))

    return out_of_fold(folds, predict_fold)


def _check_kind(estimator: Any, target: Target) -> None:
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
def _failures_named(estimator: Any, target: Target, fold: int) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"The model of the {target.name} ({type(estimator).__name__}) failed in fold {fold} (counting "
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
