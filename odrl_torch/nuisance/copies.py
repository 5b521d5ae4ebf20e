"""Fit a copy of a user's estimator, with a seed, weights and clusters passed to the parts that need them.

It may nest pipelines, stacks and searches to any depth. sklearn's metadata routing is left off: it needs a
request on every part, and stacks do not route groups.
"""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from odrl_torch.data.schema import Table
from odrl_torch.errors import InputError

_DEFAULT_SPLITS = 5  # what sklearn makes of cv=None


def settings_of(value: object) -> Iterator[Any]:
    """``value`` and every setting within it: estimators, splitters, column names and the rest."""
    yield value
    if isinstance(value, Mapping):
        children = [*value.keys(), *value.values()]
    elif isinstance(value, list | tuple):
        children = list(value)
    elif is_estimator(value) and not isinstance(value, FrozenEstimator):  # a clone shares what is frozen
        children = list(value.get_params(deep=False).values())
    else:
        children = []
    for child in children:
        yield from settings_of(child)


def estimators_in(model: BaseEstimator) -> list[BaseEstimator]:
    """``model`` and the estimators within it, those that a search would try included."""
    return [part for part in settings_of(model) if is_estimator(part)]


def is_estimator(value: object) -> TypeGuard[BaseEstimator]:
    """Whether this is an object with sklearn's parameters."""
    return hasattr(value, "get_params") and not isinstance(value, type)


def package_of(value: object) -> str:
    """The package that defines an object's class, such as "sklearn"."""
    return type(value).__module__.partition(".")[0]


def fit_copy(
    estimator: BaseEstimator,
    x: Table,
    y: np.ndarray,
    weight: np.ndarray | None,
    groups: np.ndarray | None,
    seed: int,
) -> BaseEstimator:
    """A fitted clone of ``estimator``, which is left as it was."""
    model = clone(estimator, safe=False)
    _seed(model, seed)
    metadata = {} if weight is None else {"sample_weight": weight}
    if groups is not None:
        _keep_clusters_whole(model, pd.Series(groups, x.index if isinstance(x, pd.DataFrame) else None))
        if has_fit_parameter(_last_step(model), "groups"):
            metadata["groups"] = groups
    if weight is not None or (groups is not None and needs_groups(model)):
        for part in estimators_in(model):
            if type(part) is Pipeline and part is not model and _without_weights(part) is None:
                part.__class__ = _InnerPipeline
    # A search around ODRL turns routing on, under which a pipeline refuses its steps' keywords.
    with config_context(enable_metadata_routing=False):
        model.fit(x, y, **_keywords(model, metadata))
    return model


def check_takes_weights(estimator: BaseEstimator) -> None:
    """Refuse an estimator of which some part would have to ignore the weights."""
    if (part := _without_weights(estimator)) is not None:
        raise InputError(
            f"Sample weights were given, but the nuisance model {type(part).__name__} takes none. "
            "Choose a model whose fit has sample_weight."
        )


def needs_groups(estimator: BaseEstimator) -> bool:
    """Whether it holds a splitter such as ``GroupKFold``."""
    return any(hasattr(part, "get_n_splits") and _reads_groups(part) for part in settings_of(estimator))


class _InnerPipeline(Pipeline):
    """A pipeline that takes ``sample_weight`` as any model does, so that a stack or search can weight it."""

    def fit(
        self, X: Table, y: Any = None, sample_weight: np.ndarray | None = None, **params: Any
    ) -> "_InnerPipeline":
        if isinstance(X, pd.DataFrame) and np.ndim(y) == 1:
            y = pd.Series(np.asarray(y), X.index)  # transformers drop the index, which _ByCluster reads
        metadata = {} if sample_weight is None else {"sample_weight": sample_weight}
        return super().fit(X, y, **_keywords(self, metadata), **params)


@dataclass(eq=False)
class _ByCluster:
    """A splitter that knows each row's cluster, wherever in a model it is called.

    Attributes:
        cv: The user's splitter, or a number of folds.
        groups: The clusters of the rows that the whole model is fitted to, under those rows' index.
        classifier: Whether a number of folds is stratified.
    """

    cv: Any
    groups: pd.Series
    classifier: bool

    def split(
        self, X: Table, y: Any = None, groups: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        groups = self._groups_of(X, y)
        if not isinstance(self.cv, int):
            return self.cv.split(X, y, groups)
        strata = np.ravel(y) if self.classifier else np.zeros(len(y))
        # With too few clusters, some training set would lack a class.
        if groups is None or pd.Series(groups).groupby(strata).nunique().min() < self.cv:
            return check_cv(self.cv, y, classifier=self.classifier).split(X, y)
        return (StratifiedGroupKFold if self.classifier else GroupKFold)(self.cv).split(X, y, groups)

    def get_n_splits(self, X: Table | None = None, y: Any = None, groups: np.ndarray | None = None) -> int:
        return self.cv if isinstance(self.cv, int) else self.cv.get_n_splits(X, y, self._groups_of(X, y))

    def _groups_of(self, X: Table, y: Any) -> np.ndarray | None:
        if y is not None and len(y) == len(self.groups):
            return self.groups.to_numpy()
        for data in (y, X):
            if isinstance(data, pd.DataFrame | pd.Series) and data.index.isin(self.groups.index).all():
                return self.groups.loc[data.index].to_numpy()
        return None


def _seed(model: BaseEstimator, seed: int) -> None:
    """An unseeded estimator or splitter would draw from numpy's global generator."""
    for part in settings_of(model):
        if is_estimator(part):
            if part.get_params(deep=False).get("random_state", seed) is None:
                part.set_params(random_state=seed)
        elif hasattr(part, "get_n_splits") and getattr(part, "random_state", seed) is None:
            part.random_state = seed


def _keep_clusters_whole(model: BaseEstimator, groups: pd.Series) -> None:
    for part in estimators_in(model):
        settings = part.get_params(deep=False)
        if "cv" not in settings or isinstance(part, TargetEncoder):
            continue
        cv = settings["cv"]
        if cv is None and "store_cv_results" not in settings:  # to a ridge, None means leave one out
            cv = _DEFAULT_SPLITS
        counted = isinstance(cv, int) and package_of(part) == "sklearn"
        if counted or (hasattr(cv, "get_n_splits") and _reads_groups(cv)):
            part.set_params(cv=_ByCluster(cv, groups, is_classifier(part)))


def _reads_groups(splitter: object) -> bool:
    return package_of(splitter) != "sklearn" or bool(
        get_routing_for_object(splitter).consumes("split", ["groups"])
    )


def _last_step(model: BaseEstimator) -> BaseEstimator:
    return _last_step(model.steps[-1][1]) if isinstance(model, Pipeline) else model


def _keywords(model: BaseEstimator, metadata: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arguments of ``fit`` that reach a pipeline's last step, and any other step that requests them."""
    if not isinstance(model, Pipeline) or not metadata:
        return metadata
    *transformers, (name, last) = model.steps
    keywords = {f"{name}__{key}": value for key, value in _keywords(last, metadata).items()}
    for name, step in transformers:
        requested = get_routing_for_object(step).consumes("fit", metadata) if is_estimator(step) else ()
        keywords |= {f"{name}__{key}": metadata[key] for key in requested if has_fit_parameter(step, key)}
    return keywords


def _without_weights(model: BaseEstimator) -> BaseEstimator | None:
    """The first part of a model that predicts and takes no weights, or None."""
    model = _last_step(model)
    if not hasattr(model, "fit"):  # "drop", or a place that a search fills
        return None
    parameters = inspect.signature(model.fit).parameters
    if "sample_weight" in parameters and not hasattr(model, "cv"):
        return None
    if "sample_weight" not in parameters and all(p.kind != p.VAR_KEYWORD for p in parameters.values()):
        return model
    settings = model.get_params(deep=False) if is_estimator(model) else {}
    members = [settings.get(key) for key in ("estimator", "regressor", "final_estimator")]
    members += [
        member[-1] if isinstance(member, tuple) else member for member in settings.get("estimators", ())
    ]
    return next((part for part in map(_without_weights, members) if part is not None), None)
