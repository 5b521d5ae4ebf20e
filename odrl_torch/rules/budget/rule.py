"""A rule under a budget, with the ladder of prices that ranks a batch."""

from collections.abc import Sequence

import numpy as np
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.schema import Covariates
from odrl_torch.errors import warn
from odrl_torch.rules.base import Rule, Sample, State
from odrl_torch.rules.budget.cut import Cut, scores_and_margin
from odrl_torch.rules.budget.search import find_price, is_tree
from odrl_torch.rules.budget.shares import highest_prices, share_error
from odrl_torch.rules.pairwise import PairwiseRule
from odrl_torch.rules.registry import dump_rule, restore_rule

_WELL_USED = 0.8  # of a budget that binds


class BudgetRule(Rule):
    """What ``ODRL`` fits under a budget: the rule at the smallest added cost at which it treats few enough.

    Args:
        rule: The rule to fit at each price.
        budget: The largest weighted share of the training rows to give any arm but the control.

    Attributes:
        rule_: The fitted rule in use.
        price_: The shadow price, in the outcome's units. It is 0 where the budget does not bind.
        share_: The share of the training rows that is treated.
        share_error_: Its standard error, as an estimate of the share treated in their population.
    """

    name = "budget"

    def __init__(self, rule: Rule, budget: float) -> None:
        self.rule = rule
        self.budget = budget

    @property
    def rule_(self) -> Rule:
        return self._rules[self._used]

    @property
    def price_(self) -> float:
        return self._prices[self._used]

    def describe(
        self, control: str = "do not treat", treated: str = "treat", *, labels: Sequence[str] | None = None
    ) -> str:
        """The rule in use, and its cut. ``labels`` names each of three or more arms."""
        check_is_fitted(self, "schema_")
        text = self.rule_.describe(control, treated) if labels is None else self.rule_._describe_arms(labels)
        if self._cut == Cut():
            return text
        level, lines = f"{self._cut.level:.6g}", ["Before the budget moves its cut, the rule is this.", text]
        if labels is None:
            lines.append(f"To meet the budget, the score must reach {level}, not 0.")
        else:
            lines.append(f"To meet the budget, a treatment must lead the control by {level}, not by 0.")
        if self._cut.tie_rule is not None:
            lines.append(
                "Too many rows tie there to treat them all, so a small term that is linear in all the "
                "covariates is added to put them in order."
            )
        return "\n".join(lines)

    def _fit(self, sample: Sample) -> None:
        rungs, used = find_price(self.rule, sample, self.budget)
        self._prices, self._rules = [rung.price for rung in rungs], [rung.rule for rung in rungs]
        self._used, self._cut, self.share_ = rungs.index(used), used.cut, used.share
        self.share_error_ = share_error(used.arms > 0, sample.weight, sample.groups)
        if self._used and used.share < _WELL_USED * self.budget:
            remedy = "a deeper tree or another rule class" if is_tree(used.rule) else "further covariates"
            warn(
                f"The rule treats only {used.share:.1%} of rows under a budget of {self.budget:.1%}, but "
                "more would gain: the next group that it can tell apart does not fit as a whole. Try "
                f"{remedy}, or fill the budget in each batch with predict(X, budget=...) (odrl predict "
                "--budget), which draws lots between equals."
            )

    def _scores(self, covariates: Covariates) -> np.ndarray:
        if self._cut == Cut():
            return self.rule_._scores(covariates)
        return self._cut.apply(self.rule_, covariates)[0]

    def _ranking(self, covariates: Covariates) -> np.ndarray:
        return self._priorities(covariates)[:, 0]

    def _priorities(self, covariates: Covariates) -> np.ndarray:
        """The input of ``shares.allocate``: each row's highest price, its margin, and its best treatment."""
        scores, margin = self._cut.apply(self.rule_, covariates)
        margins = [
            margin if k == self._used else scores_and_margin(rule, covariates)[1]
            for k, rule in enumerate(self._rules)
        ]
        arms = np.ones(len(scores)) if scores.ndim == 1 else 1 + scores[:, 1:].argmax(axis=1)
        return np.column_stack([highest_prices(self._prices, margins, self._used), margin, arms])

    def _state(self) -> State:
        free, *priced = self._rules
        # Rules between two treatments are the same at every price, so only the first rung keeps them.
        parts = [rule._against_control if isinstance(rule, PairwiseRule) else [rule] for rule in priced]
        return {
            "free": dump_rule(free),
            "priced": [[dump_rule(rule) for rule in rules] for rules in parts],
            "prices": self._prices,
            "used": self._used,
            "cut": {**vars(self._cut), "tie_rule": self._cut.tie_rule and dump_rule(self._cut.tie_rule)},
            "share": self.share_,
            "share_error": self.share_error_,
        }

    def _restore(self, state: State) -> None:
        free = restore_rule(state["free"], self.schema_)
        self._rules = [free]
        for part in state["priced"]:
            rules = [restore_rule(rule, self.schema_) for rule in part]
            self._rules.append(free._with_control(rules) if isinstance(free, PairwiseRule) else rules[0])
        cut = state["cut"]
        self._cut = Cut(
            **{**cut, "tie_rule": cut["tie_rule"] and restore_rule(cut["tie_rule"], self.schema_)}
        )
        self._prices, self._used = state["prices"], state["used"]
        self.share_, self.share_error_ = state["share"], state["share_error"]
