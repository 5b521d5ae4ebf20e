"""A fitted policy: all that evaluation, the report and the command line see of a fit."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from odrl_torch.checks.sketch import seen_share
from odrl_torch.data.coding import Coding
from odrl_torch.data.features import Features
from odrl_torch.data.schema import Schema
from odrl_torch.errors import InputError, check_number
from odrl_torch.policy.allocation import allocate
from odrl_torch.policy.scorer import Scorer, chosen_arms, columns_of


@dataclass(frozen=True, eq=False)
class FittedPolicy:
    """A rule, with what is needed to read rows for it and to name its decisions.

    Its methods take the rule's own inputs: the result of ``read``, or a study's ``tailored`` covariates.

    Attributes:
        scorer: The rule.
        schema: All the covariates that the fit adjusted for.
        coding: The arms' labels and the outcome's direction.
        summary: Facts about the training rows as a whole, as JSON values.
        tailor: The positions in ``schema`` of the covariates that the rule may read, or None for all.
        question: What was asked of the outcome, such as a horizon.
        sketch: Recognises the training rows, or None.
        effects: For each arm but the control, a model whose ranking is the gain from it, before costs.
    """

    scorer: Scorer
    schema: Schema
    coding: Coding
    summary: dict[str, Any]
    tailor: tuple[int, ...] | None = None
    question: dict[str, Any] = field(default_factory=dict)
    sketch: dict[str, Any] | None = None
    effects: tuple[Scorer, ...] = ()

    def __post_init__(self) -> None:
        if (tree := self.scorer.tree) is not None:
            tree.labels = self.coding.labels  # for its JSON

    @property
    def budget(self) -> float | None:
        """The largest share that the fit allowed to be treated."""
        facts = self.scorer.budget_facts
        return None if facts is None else facts["cap"]

    @cached_property
    def columns_used(self) -> list[int]:
        """The positions, among the rule's inputs, of those that its decisions depend on."""
        return self.scorer.columns_used

    @property
    def has_effects(self) -> bool:
        """Whether ``effect`` can be asked for."""
        return bool(self.effects)

    @cached_property
    def effect_columns(self) -> list[int]:
        """The positions, among the rule's inputs, of those that its effects depend on."""
        self._require_effects()
        return columns_of(self.effects)

    def read(self, X: Any, needed: list[int] | None = None) -> Features:
        """The rule's inputs. A table with names need hold only those ``needed``: by default, those used."""
        return self.schema.read_part(X, self.tailor, self.columns_used if needed is None else needed)

    def scores(self, inputs: Features) -> np.ndarray:
        """Shape (n,), where 0 or more means treat; or (n, arms), where the highest wins."""
        return _complete(self.scorer.scores(inputs))

    def arms(self, inputs: Features) -> np.ndarray:
        """Each row's arm code."""
        return chosen_arms(self.scores(inputs))

    def ranking(self, inputs: Features, costs_vary: bool = False) -> np.ndarray:
        """With two arms, a number that is higher where treating should gain more.

        That is the effect, unless costs differ between rows: only the rule's own score counts those.
        """
        return (self.effects[0] if self.effects and not costs_vary else self.scorer).ranking(inputs)

    def effect(self, inputs: Features) -> np.ndarray:
        """Each arm's effect against the control, on y's own scale and sign: shape (n,) or (n, arms - 1)."""
        self._require_effects()
        effects = self.coding.sign * np.column_stack([model.ranking(inputs) for model in self.effects])
        largest = self.summary.get("largest_effect")  # as for a difference of probabilities
        if largest is not None:
            effects = effects.clip(-largest, largest)
        return _complete(effects[:, 0] if len(self.effects) == 1 else effects)

    def priorities(self, inputs: Features) -> np.ndarray:
        """What ``allocate`` needs of each row. The first column is the highest price that it would pay."""
        return _complete(self.scorer.priorities(inputs))

    def allocate(self, priorities: np.ndarray, budget: float) -> np.ndarray:
        """Arm codes that treat at most a share ``budget`` of these very rows."""
        check_number("budget, a share such as 0.2,", budget, 0, 1)
        return allocate(priorities, budget, None, self.summary["seed"])

    def seen_share(self, covariates: Features) -> float:
        """The share of these rows that trained the rule, or NaN where that cannot be told."""
        table = covariates.table  # an evaluation's further confounders follow the columns of the fit
        own = covariates if table is None else table.select(range(len(self.schema.columns)))
        return seen_share(self.sketch, own)

    def _require_effects(self) -> None:
        if not self.schema.columns:
            raise InputError(
                "Effects are estimated from a table of covariates, and this policy's inputs have no columns."
            )
        if not self.effects:
            raise InputError(
                "This model holds no effects, because it was saved by a release of odrl_torch that did not "
                "estimate them. It still decides as it did. Fit it again to get effects."
            )


def _complete(scores: np.ndarray) -> np.ndarray:
    if np.isnan(scores).any():
        row = np.argwhere(np.isnan(scores))[0, 0]
        raise InputError(f"Row {row} has no score. Check its covariates for extreme values.")
    return scores
