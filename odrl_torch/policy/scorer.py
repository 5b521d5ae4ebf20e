"""What every fitted rule can do, and its saved form."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from odrl_torch.data.schema import Schema
from odrl_torch.errors import ModelFileError

# JSON values, with numpy arrays allowed anywhere inside; storage moves the arrays to safetensors.
State = dict[str, Any]

# Each saved name's module and class. A model file can cause no other import.
SCORERS = {
    "net": ("net", "NetScorer"),
    "module": ("module", "ModuleScorer"),
    "tree": ("tree", "TreeScorer"),
    "linear": ("linear", "LinearScorer"),
    "kernel": ("kernel", "KernelScorer"),
    "auto": ("choice", "ChosenScorer"),
    "pairwise": ("pairwise", "PairwiseScorer"),
    "budget": ("budget", "BudgetScorer"),
    "limited": ("limited", "LimitedScorer"),
    "dose": ("dose", "DoseScorer"),
}


class Contest(NamedTuple):
    """Each row's unclipped scores, the lead of its best treatment over the control, and that treatment."""

    scores: np.ndarray
    margin: np.ndarray
    treatment: np.ndarray


def is_by_arm(scores: np.ndarray) -> bool:
    """Whether scores or gains have a column for each arm. Otherwise each is treatment's lead over control."""
    return scores.ndim == 2


def chosen_arms(scores: np.ndarray) -> np.ndarray:
    """Arm codes, with 0 for the control, from scores of shape (n,) or (n, arms)."""
    return scores.argmax(axis=1) if is_by_arm(scores) else (scores >= 0).astype(np.int64)


@dataclass(eq=False)
class Scorer(ABC):
    """A fitted rule. A row's score never depends on the rows beside it.

    Attributes:
        schema: The covariates that it takes.
        settings: Those of the rule class that learnt it, as JSON values.
    """

    name: ClassVar[str]

    schema: Schema
    settings: dict[str, Any] = field(default_factory=dict, kw_only=True)

    @abstractmethod
    def ranking(self, covariates: Any) -> np.ndarray:
        """Scores before any clipping, which order rows more finely, as float64."""

    def scores(self, covariates: Any) -> np.ndarray:
        """Shape (n,), where 0 or more means treat; or (n, arms), where the highest wins."""
        return self.ranking(covariates)

    def contest(self, covariates: Any) -> Contest:
        """What a budget needs to know of each row."""
        scores = self.ranking(covariates)
        if not is_by_arm(scores):
            return Contest(scores, scores, np.ones(len(scores), np.int64))
        return Contest(scores, scores[:, 1:].max(axis=1) - scores[:, 0], 1 + scores[:, 1:].argmax(axis=1))

    @property
    @abstractmethod
    def columns_used(self) -> list[int]:
        """The positions of the covariates that the scores depend on."""

    @property
    def in_outcome_units(self) -> bool:
        """Whether the scores grow with the outcome's units."""
        return False

    @property
    def tree(self) -> Any:
        """The ``TreeScorer`` behind the decisions, if they come from one tree; otherwise None."""
        return None

    @property
    def budget_facts(self) -> dict[str, float] | None:
        """The ``cap``, its shadow ``price``, and the ``share`` treated with its ``std_error``; or None."""
        return None

    @property
    def limit_facts(self) -> list[dict[str, Any]]:
        """Each ``limit`` of the fit, its ``price``, and its ``use`` with a ``std_error``."""
        return []

    @abstractmethod
    def describe(self, labels: Sequence[str]) -> str:
        """The rule in plain text, with a name for each arm, control first."""

    @abstractmethod
    def state(self) -> State:
        """All that ``from_state`` needs, other than the schema. Its keys are part of the saved format."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: State, schema: Schema, settings: dict[str, Any]) -> Self:
        """The inverse of ``state``."""


def dump_scorer(scorer: Scorer) -> State:
    """A fitted rule's saved form, without its schema."""
    return {"rule_class": scorer.name, "settings": scorer.settings, "fitted": scorer.state()}


def restore_scorer(state: State, schema: Schema) -> Scorer:
    """The inverse of ``dump_scorer``."""
    if state["rule_class"] not in SCORERS:
        raise ModelFileError(
            f"This model has the unknown rule class {state['rule_class']!r}. Upgrade odrl_torch."
        )
    module, name = SCORERS[state["rule_class"]]
    kind = getattr(importlib.import_module(f"odrl_torch.policy.{module}"), name)
    return kind.from_state(state["fitted"], schema, state["settings"])


def columns_of(scorers: Sequence[Scorer]) -> list[int]:
    """The covariates that any of several rules depends on."""
    return sorted({column for scorer in scorers for column in scorer.columns_used})
