"""A fitted policy: all that evaluation, the report and the command line see of a fit."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from odrl_torch.checks.drift import Profile, warn_of_drift
from odrl_torch.checks.sketch import seen_share
from odrl_torch.data.coding import Coding
from odrl_torch.data.features import Features, require_table
from odrl_torch.data.schema import Schema
from odrl_torch.errors import InputError, check_number
from odrl_torch.policy.effects import WIDENING, Effects
from odrl_torch.policy.scorer import Scorer, State, chosen_arms
from odrl_torch.policy.tree import constant_scorer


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
        effects: The effect model, or None.
        profile: How the training rows were spread, to compare new ones with; or None.
    """

    scorer: Scorer
    schema: Schema
    coding: Coding
    summary: State
    tailor: tuple[int, ...] | None = None
    question: State = field(default_factory=dict)
    sketch: State | None = None
    effects: Effects | None = None
    profile: Profile | None = None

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
        return self.effects is not None

    @cached_property
    def effect_columns(self) -> list[int]:
        """The positions, among the rule's inputs, of those that its effects depend on."""
        return self._require_effects().columns_used

    def add_doubts(self, doubts: Iterable[str]) -> None:
        """Keep the saved words of further warnings in the summary."""
        self.summary["doubts"] = list(dict.fromkeys([*self.summary.get("doubts", ()), *doubts]))

    def constant(self, arm: int) -> "FittedPolicy":
        """The policy that gives everyone one arm. It keeps the effects and the facts of this one's rows."""
        n_arms = len(self.coding.labels)
        scorer = constant_scorer(self.scorer.schema, arm, n_arms, self.summary["n_rows"])
        shares = np.eye(n_arms)[arm].tolist()
        facts: State = {"recommended_shares": shares, "budget": None, "limits": []}
        summary = {key: value for key, value in self.summary.items() if key not in ("baseline", "trained_by")}
        return replace(self, scorer=scorer, summary=summary | facts)

    def read(self, X: object, needed: list[int] | None = None) -> Features:
        """The rule's inputs. A table with names need hold only those ``needed``: by default, those used."""
        return self.schema.read_part(X, self.tailor, self.columns_used if needed is None else needed)

    def read_new(self, X: object, needed: list[int] | None = None) -> Features:
        """``read``, with a warning if the rows are unlike those that the rule was learnt on."""
        needed = self.columns_used if needed is None else needed
        inputs = self.read(X, needed)
        if not isinstance(X, type(inputs)):  # rows that are encoded already have been compared
            warn_of_drift(self.profile, inputs, needed)
        return inputs

    def scores(self, inputs: Features) -> np.ndarray:
        """Shape (n,), where 0 or more means treat; or (n, arms), where the highest wins."""
        return checked_scores(self.scorer.scores(inputs))

    def arms(self, inputs: Features) -> np.ndarray:
        """Each row's arm code."""
        return chosen_arms(self.scores(inputs))

    def ranks_by_effect(self, costs_vary: bool) -> bool:
        """Whether ``ranking`` is the effect.

        Only the rule's own score counts costs that differ between rows, and a user's own net is what they
        want judged.
        """
        users_own = self.summary.get("trained_by") == "trainer" or self.scorer.name == "module"
        return self.has_effects and not costs_vary and not users_own

    def ranking(self, inputs: Features, costs_vary: bool = False) -> np.ndarray:
        """With two arms, a number that is higher where treating should gain more."""
        if self.ranks_by_effect(costs_vary):
            return self._mean_effect(inputs)[:, 0]
        return self.scorer.ranking(inputs)

    def effect(self, inputs: Features) -> np.ndarray:
        """Each arm's effect against the control, on y's own scale and sign: shape (n,) or (n, arms - 1)."""
        return self._as_effect(self.coding.sign * self._mean_effect(inputs))

    def effect_interval(self, inputs: Features, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ends of an interval about each ``effect``."""
        check_number("level, a share such as 0.95,", level, 0.01, 0.9999)
        spread = WIDENING * self._require_effects().spread(require_table(inputs, "An effect"))
        reach = NormalDist().inv_cdf((1 + level) / 2) * spread
        mean = self.coding.sign * self._mean_effect(inputs)
        return self._as_effect(mean - reach), self._as_effect(mean + reach)

    def seen_share(self, covariates: Features) -> float:
        """The share of these rows that trained the rule, or NaN where that cannot be told."""
        table = covariates.table  # an evaluation's further confounders follow the columns of the fit
        own = covariates if table is None else table.select(range(len(self.schema.columns)))
        return seen_share(self.sketch, own)

    def _mean_effect(self, inputs: Features) -> np.ndarray:
        return self._require_effects().mean(require_table(inputs, "An effect"))

    def _as_effect(self, effects: np.ndarray) -> np.ndarray:
        largest = self.summary.get("largest_effect")  # as for a difference of probabilities
        if largest is not None:
            effects = effects.clip(-largest, largest)
        return checked_scores(effects[:, 0] if len(self.coding.labels) == 2 else effects)

    def _require_effects(self) -> Effects:
        if not self.schema.columns:
            raise InputError(
                "Effects are estimated from a table of covariates, and this policy's inputs have no columns."
            )
        if self.effects is None:
            raise InputError(
                "This model holds no effects, because it was saved by a release of odrl_torch that did not "
                "estimate them. It still decides as it did. Fit it again to get effects."
            )
        return self.effects


def checked_scores(scores: np.ndarray) -> np.ndarray:
    """Refuse to decide on a score that is not a number."""
    if np.isnan(scores).any():
        row = np.argwhere(np.isnan(scores))[0, 0]
        raise InputError(f"Row {row} has no score. Check its covariates for extreme values.")
    return scores
