"""What fitting and evaluation need of an estimator: its settings, how it reads a study, and its fit."""

from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.coding import Coding
from odrl_torch.data.schema import Schema
from odrl_torch.errors import InputError
from odrl_torch.fitting.policy import Fit, Recipe
from odrl_torch.limits.kinds import harm_columns
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.question import QUESTION
from odrl_torch.problems.reading import read_problem

# The settings that say what problem the columns pose.
READING = (
    *("control", "higher_is_better", "good_outcome", "tailor", *QUESTION),
    *("text", "text_model", "standardize", "collate_fn", "num_workers"),
)


class PolicyEstimator(BaseEstimator):
    """An sklearn estimator whose fit is one ``FittedPolicy``."""

    policy_: FittedPolicy

    @property
    def summary_(self) -> dict[str, Any]:
        return policy_of(self).summary

    @property
    def schema_(self) -> Schema:
        return policy_of(self).schema

    @property
    def coding_(self) -> Coding:
        return policy_of(self).coding

    @property
    def n_features_in_(self) -> int:
        """The number of covariates seen by ``fit``."""
        return len(self.schema_.inputs())

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The covariates' names, where ``fit`` was given any."""
        if not self.schema_.named:
            raise AttributeError("The covariates had no names.")
        return np.array(self.schema_.inputs(), dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


E = TypeVar("E", bound=PolicyEstimator)


def policy_of(estimator: PolicyEstimator) -> FittedPolicy:
    """The fitted policy, or sklearn's error if there is none."""
    if not hasattr(estimator, "policy_"):
        check_is_fitted(estimator, "policy_")  # only now, since it takes longer than deciding for one row
    return estimator.policy_


def recipe_of(estimator: BaseEstimator) -> Recipe:
    """The settings that say how to learn. Those that the estimator lacks keep their defaults."""
    settings = estimator.get_params(deep=False)
    return Recipe(**{field.name: settings[field.name] for field in fields(Recipe) if field.name in settings})


def read_as(estimator: BaseEstimator, X: Any, y: Any, **columns: Any) -> Problem:
    """The problem that these columns pose under the estimator's settings."""
    settings = estimator.get_params(deep=False)
    columns["harms"] = harm_columns(settings.get("limits"))
    return read_problem(X, y, **columns, **{name: settings[name] for name in (*READING, "verbose")})


def with_fit(estimator: E, fit: Fit) -> E:
    """The same estimator, now fitted."""
    estimator.policy_, estimator.rule_, estimator.nuisances_ = fit
    return estimator


def adopt_settings(estimator: BaseEstimator, settings: dict[str, Any]) -> dict[str, Any]:
    """The ``settings`` that shaped a DataModule's first stage. The estimator must not oppose them."""
    own, defaults = estimator.get_params(deep=False), type(estimator)().get_params(deep=False)
    shaping = {name: settings[name] for name in (*READING, "nuisance", "n_folds") if name in settings}
    for name, theirs in shaping.items():
        if repr(own[name]) not in (repr(defaults[name]), repr(theirs)):
            raise InputError(
                f"The DataModule was made with {name}={theirs!r}, but ODRL has {name}={own[name]!r}. "
                "Leave that setting to the DataModule, or make another one."
            )
    return shaping
