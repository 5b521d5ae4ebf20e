"""What fitting and evaluation need of an estimator: its settings, how it reads a study, and its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.cells import Label
from odrl_torch.data.coding import Coding
from odrl_torch.data.schema import Schema
from odrl_torch.errors import InputError, ModelFileError
from odrl_torch.export import export_policy
from odrl_torch.fitting.modules import warn_if_not_saved
from odrl_torch.fitting.policy import Fit, Recipe
from odrl_torch.limits.kinds import dump_limits, harm_columns, read_limits
from odrl_torch.persistence.policies import Location, load_policy, reading, save_policy
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.question import QUESTION
from odrl_torch.problems.reading import read_problem
from odrl_torch.rules.base import dump_setting
from odrl_torch.rules.registry import check_saveable, restore_setting

ByArm = ArrayLike | Mapping[Label, ArrayLike]  # a number or a column, or one of those for each arm
Columns = str | int | Sequence[str | int]  # by name or by position

# The settings that say what problem the columns pose.
READING = (
    *("control", "higher_is_better", "good_outcome", "tailor", *QUESTION),
    *("text", "text_model", "standardize", "collate_fn", "num_workers"),
)


class PolicyEstimator(BaseEstimator):
    """An sklearn estimator whose fit is one ``FittedPolicy``."""

    _gives_doses: ClassVar[bool] = False

    policy_: FittedPolicy
    data_settings_: dict[str, Any]  # those that the last fit took from a DataModule

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write a folder of JSON and safetensors, with no pickle and no training rows.

        Nuisance models that are objects are not saved: pass them to a loaded policy's ``evaluate`` again.
        """
        policy, settings = policy_of(self), settings_of(self)
        check_saveable(settings["rule"])
        warn_if_not_saved(policy)
        if not settings["sketch"]:  # it may have been turned off since the fit
            policy = replace(policy, sketch=None)
        settings["limits"] = dump_limits(settings["limits"]) or None
        save_policy(path, policy, dump_setting(settings), overwrite=overwrite)

    def export(self, path: Location, X: object = None, *, overwrite: bool = False) -> None:
        """Write the rule as one ONNX file, from raw columns to its decisions and effects.

        The file is run before it is written, and refused if it decides differently from this policy.

        Args:
            path: The file.
            X: Rows to check it on, beside those that are made up for the purpose.
            overwrite: Whether to replace an existing file.
        """
        export_policy(policy_of(self), path, X, overwrite=overwrite)

    @classmethod
    def _loaded(cls, path: Location, text_model: Location | None = None) -> Self:
        policy, saved = load_policy(path, text_model)
        if (gives_doses := policy.scorer.name == "dose") != cls._gives_doses:
            held, owner = (
                ("a rule for a dose", "DoseODRL") if gives_doses else ("a choice between arms", "ODRL")
            )
            raise ModelFileError(f"{path} holds {held}. Load it with {owner}.load.")
        with reading(path):
            settings = restore_setting(saved)
            settings["limits"] = list(read_limits(settings.get("limits"))) or None
            settings["accelerator"] = "auto"  # the fit's device may not be on this machine
            estimator = cls(**settings)
        estimator.policy_ = policy
        return estimator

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
            raise AttributeError("There is no feature_names_in_, because the covariates had no names.")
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


def settings_of(estimator: BaseEstimator) -> dict[str, Any]:
    """The estimator's own settings, but for those that its last fit took from a DataModule."""
    return estimator.get_params(deep=False) | getattr(estimator, "data_settings_", {})


def unfitted_copy(estimator: E) -> E:
    """A clone that would learn as the estimator's last fit did."""
    return clone(type(estimator)(**settings_of(estimator)))


def recipe_of(estimator: BaseEstimator) -> Recipe:
    """The settings that say how to learn. Those that the estimator lacks keep their defaults."""
    settings = settings_of(estimator)
    return Recipe(**{field.name: settings[field.name] for field in fields(Recipe) if field.name in settings})


def read_as(estimator: BaseEstimator, X: object, y: ArrayLike, **columns: Any) -> Problem:
    """The problem that these columns pose under the estimator's settings."""
    settings = settings_of(estimator)
    columns["harms"] = harm_columns(settings.get("limits"))
    return read_problem(X, y, **columns, **{name: settings[name] for name in (*READING, "verbose")})


def with_fit(estimator: E, fit: Fit) -> E:
    """The same estimator, now fitted."""
    estimator.policy_, estimator.rule_, estimator.nuisances_ = fit
    return estimator


def adopted_settings(estimator: BaseEstimator, settings: dict[str, Any]) -> dict[str, Any]:
    """The ``settings`` of a DataModule that a fit to it takes. The estimator must not oppose them.

    It may add a budget or limits where the DataModule has none, or turn denoising off.
    """
    own, defaults = estimator.get_params(deep=False), type(estimator)().get_params(deep=False)
    stated = [name for name in ("budget", "limits", "denoise") if settings[name] != defaults[name]]
    shaping = {name: settings[name] for name in (*READING, "nuisance", "n_folds", *stated)}
    for name, theirs in shaping.items():
        if repr(own[name]) not in (repr(defaults[name]), repr(theirs)):
            raise InputError(
                f"The DataModule was made with {name}={theirs!r}, but ODRL has {name}={own[name]!r}. "
                "Leave that setting out of ODRL, or make a DataModule that agrees with it."
            )
    return {name: theirs for name, theirs in shaping.items() if repr(theirs) != repr(own[name])}
