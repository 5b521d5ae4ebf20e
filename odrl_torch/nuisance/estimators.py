"""Cross-fit sklearn estimators: the user's own, or the library of the super learner."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    ExtraTreesRegressor,
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MinMaxScaler, SplineTransformer, StandardScaler
from sklearn.utils.validation import has_fit_parameter

from odrl_torch.errors import InputError
from odrl_torch.nuisance.plan import Forecast, Plan, Target

Table: TypeAlias = np.ndarray | pd.DataFrame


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


def estimator_out_of_fold(
    estimator: Any, x: Table, target: Target, folds: np.ndarray, seed: int
) -> np.ndarray:
    """Predict each fold from all the others, as ``cross_val_predict`` does."""
    predictions = np.empty(len(folds))
    for fold in range(int(folds.max()) + 1):
        inside = folds == fold
        model = _Fitted(estimator, x, target, np.flatnonzero(~inside), seed)
        predictions[inside] = model.predict(np.flatnonzero(inside))
    return predictions


def class_probabilities(classifier: Any, x: Table, arm: Target, folds: np.ndarray, seed: int) -> np.ndarray:
    """Out-of-fold probabilities of several arms, from one classifier of them all."""
    probabilities = np.zeros((len(folds), int(arm.values.max()) + 1))
    for fold in range(int(folds.max()) + 1):
        rows = np.flatnonzero(folds == fold)
        model = _fit(classifier, x, arm, arm.counted(np.flatnonzero(folds != fold)), seed)
        probabilities[np.ix_(rows, model.classes_.astype(int))] = model.predict_proba(_take(x, rows))
    return probabilities


def estimator_forecasts(estimator: Any, x: Table, target: Target, plan: Plan, seed: int) -> list[Forecast]:
    """A candidate for a blend. Like the nets, it is fitted once for each of the plan's training sets."""
    x = np.asarray(x)  # sklearn checks a data frame for longer than a small fit takes
    forecasts: dict[int, Forecast] = {}
    for index, train in enumerate(plan.train):
        uses = {place: use for place, use in enumerate(plan.uses) if use.model == index}
        rows = np.unique(np.concatenate([np.r_[use.tune, use.predict] for use in uses.values()]))
        predictions = np.empty(len(x))
        predictions[rows] = _Fitted(estimator, x, target, train, seed).predict(rows)
        forecasts |= {k: Forecast(predictions[use.tune], predictions[use.predict]) for k, use in uses.items()}
    return [forecasts[place] for place in range(len(plan.uses))]


def gives_probabilities(estimator: Any) -> bool:
    """Whether this is a classifier that can serve."""
    return hasattr(estimator, "predict_proba")


class _Fitted:
    """An estimator fitted to some rows, or their one value where they have no other."""

    def __init__(self, estimator: Any, x: Table, target: Target, rows: np.ndarray, seed: int) -> None:
        rows = target.counted(rows)
        self.x, self.mean = x, target.moments(rows)[0]
        self.model = _fit(estimator, x, target, rows, seed) if np.ptp(target.values[rows]) > 0 else None

    def predict(self, rows: np.ndarray) -> np.ndarray:
        if self.model is None:
            return np.full(len(rows), self.mean)
        if gives_probabilities(self.model):
            return np.asarray(self.model.predict_proba(_take(self.x, rows)))[:, 1]
        return np.asarray(self.model.predict(_take(self.x, rows)), np.float64).reshape(len(rows))


def _many_valued(x: np.ndarray) -> list[int]:
    """The columns that can carry a curve: indicators and constants cannot."""
    return [j for j, column in enumerate(x.T) if len(np.unique(column)) > 3]


def _fit(estimator: Any, x: Table, target: Target, rows: np.ndarray, seed: int) -> Any:
    model = clone(estimator)
    # An unseeded estimator would draw from numpy's global generator.
    unseeded = [k for k, v in model.get_params().items() if k.split("__")[-1] == "random_state" and v is None]
    model.set_params(**dict.fromkeys(unseeded, seed))
    weight, values = target.weights(rows), target.values[rows]
    keywords = {_weight_keyword(model): weight} if np.ptp(weight) > 0 else {}
    # A search around ODRL turns routing on, under which a pipeline refuses its steps' keywords.
    with config_context(enable_metadata_routing=False):
        model.fit(_take(x, rows), values.astype(int) if gives_probabilities(model) else values, **keywords)
    return model


def _weight_keyword(model: Any) -> str:
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    if has_fit_parameter(
        getattr(model, "estimator", model) if hasattr(model, "cv") else model, "sample_weight"
    ):
        return "sample_weight"
    raise InputError(
        f"Sample weights were given, but the nuisance model {type(model).__name__} takes none. "
        "Choose a model whose fit has sample_weight."
    )


def _take(x: Table, rows: np.ndarray) -> Table:
    return x.iloc[rows] if isinstance(x, pd.DataFrame) else x[rows]
