"""What every rule class shares: checked input and the sklearn interface."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Set
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.features import Features, read_features, require_table
from odrl_torch.data.frames import as_groups, as_numbers, as_weights, check_aligned
from odrl_torch.data.schema import Schema
from odrl_torch.errors import InputError
from odrl_torch.policy.scorer import Scorer, chosen_arms, is_by_arm
from odrl_torch.rules.released import SubclassScorer
from odrl_torch.rules.sample import Sample

S = TypeVar("S", bound=Scorer)

_DEFAULT_WORDS = ("do not treat", "treat")


class Rule(BaseEstimator, ABC, Generic[S]):
    """A learner of a rule d(x) from each row's gain z. It knows nothing causal, and yields a ``Scorer``."""

    name: ClassVar[str]  # as in ODRL(rule=...) and in saved models
    takes_rewards: ClassVar[bool] = False  # whether z may have one column for each of several arms
    streams: ClassVar[bool] = False  # whether it can learn from a table that is larger than memory
    mixes_units: ClassVar[bool] = False  # whether one fit may score in the outcome's units and another not

    scorer_: S

    def fit(
        self,
        X: object,
        z: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        overlap: ArrayLike | None = None,
    ) -> Self:
        """Learn the rule.

        Args:
            X: Covariates: an array, a tensor or a data frame, with labels and missing values allowed.
            z: Each row's gain from treatment, such as the double residual.
            sample_weight: Non-negative weights. Their scale does not matter.
            groups: Cluster labels. Tuning keeps each cluster within one fold.
            overlap: Each row's (A - e)^2, which Robinson's loss needs.
        """
        check_aligned(X=X, z=z, sample_weight=sample_weight, groups=groups, overlap=overlap)
        covariates = read_features(X)
        n = len(covariates)
        gains = as_numbers("z", z, n, columns=self.takes_rewards)
        squares = None if overlap is None else as_numbers("overlap", overlap, n)
        if squares is not None and (squares < 0).any():
            raise InputError(f"overlap is (A - e)^2 and cannot be negative, but got {squares.min():g}.")
        weight = as_weights(sample_weight, n)
        sample = Sample(
            covariates, gains, np.ones(n) if weight is None else weight, squares, as_groups(groups, n)
        )
        return self.fit_sample(sample)

    def decision_function(self, X: object) -> np.ndarray:
        """Each row's score: 0 or more means treat. It is not an effect size."""
        scorer = self.fitted_scorer()
        return scorer.scores(scorer.schema.read(X, scorer.columns_used))

    def predict(self, X: object) -> np.ndarray:
        """+1 for each row to treat and -1 for the others; with three or more arms, the arm's index."""
        scores = self.decision_function(X)
        return chosen_arms(scores) if is_by_arm(scores) else 2 * chosen_arms(scores) - 1

    def score(self, X: object, z: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The criterion mean(z * d(x)); after a fit to rewards, the mean reward of the chosen arms."""
        check_aligned(X=X, z=z, sample_weight=sample_weight)
        scores = self.decision_function(X)
        n, arms = len(scores), chosen_arms(scores)
        gains = as_numbers("z", z, n, columns=self.takes_rewards)
        if gains.shape != scores.shape:
            wanted = "a column for each arm" if is_by_arm(scores) else "one gain for each row"
            raise InputError(f"z must have {wanted}, shape {scores.shape}, but got {gains.shape}.")
        earned = gains[np.arange(n), arms] if is_by_arm(gains) else gains * (2 * arms - 1)
        return float(np.average(earned, weights=as_weights(sample_weight, n)))

    def describe(self, control: str = "do not treat", treated: str = "treat") -> str:
        """The fitted rule in plain text, with the given words for the two decisions."""
        return self.fitted_scorer().describe([control, treated])

    @property
    def schema_(self) -> Schema:
        return self.fitted_scorer().schema

    @property
    def n_features_in_(self) -> int:
        """The number of covariates seen by ``fit``."""
        return len(self.schema_.columns)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    # The rest is for the library's other parts.

    def fitted_scorer(self) -> S:
        """The fitted rule, or sklearn's error if there is none."""
        check_is_fitted(self, "scorer_")
        return self.scorer_

    def fit_sample(self, sample: Sample) -> Self:
        """``fit``, for input that is already checked."""
        self.check_settings()
        # A class written against release 0.1 keeps its fit on itself, and returns nothing.
        return with_scorer(self, self._fit(sample) or SubclassScorer(sample.features.schema, self))

    def check_settings(self) -> None:
        """Refuse a setting that cannot work."""

    def check_features(self, features: Features) -> None:
        """Refuse covariates of a kind that this class cannot read."""
        name = type(self).__name__
        table = require_table(features, name)
        if not self.streams:
            table.require_memory(name)

    def trainer_settings(self) -> Mapping[str, Any] | None:
        """The arguments of the Lightning Trainer that a fit will start, or None if it starts none."""
        return None

    @abstractmethod
    def _fit(self, sample: Sample) -> S:
        """Learn the rule. The settings are already checked."""


R = TypeVar("R", bound=Rule)


def with_scorer(rule: R, scorer: Scorer) -> R:
    """The same rule, with ``scorer`` as its fit."""
    scorer.settings = scorer.settings or dump_setting(rule.get_params(deep=False))
    rule.scorer_ = scorer
    return rule


def arm_words(control: str, treated: str, labels: Sequence[object] | None, n_arms: int | None) -> list[Any]:
    """A word for each arm, from the arguments of ``describe``. ``n_arms`` is None for a fit to gains."""
    named = (control, treated) != _DEFAULT_WORDS
    if labels is None:
        labels = [control, treated] if named or n_arms is None else [f"arm {k}" for k in range(n_arms)]
    elif named:
        raise InputError("Give either labels, or control and treated, but not both.")
    if len(labels) != (n_arms or 2):
        raise InputError(f"Got {len(labels)} names for {n_arms or 2} arms. Pass one for each as labels.")
    return list(labels)


def dump_setting(value: object) -> Any:
    """A setting as JSON values. Objects that only training uses, such as callbacks, are left out."""
    if isinstance(value, Rule):
        return {"rule_class": value.name, "settings": dump_setting(value.get_params(deep=False))}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):  # an array, a number of numpy, or the columns of a data frame
        return value.tolist()
    if isinstance(value, dict):
        return {str(key): dump_setting(item) for key, item in value.items() if _is_plain(item)}
    return [dump_setting(item) for item in value] if isinstance(value, list | tuple | range | Set) else value


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple | range | Set):
        return all(map(_is_plain, value))
    plain = str | int | float | dict | Rule | os.PathLike
    return value is None or isinstance(value, plain) or hasattr(value, "tolist")
