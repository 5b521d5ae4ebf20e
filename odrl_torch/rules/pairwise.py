"""Three or more arms: a two-arm rule for each pair, and a tournament between them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError
from odrl_torch.rules.base import Rule, Sample, State
from odrl_torch.rules.registry import dump_rule, restore_rule


class Pair(NamedTuple):
    """The rows that received one of two arms, with the later arm's gain over the earlier and (A - e)^2."""

    name: str
    rows: np.ndarray
    z: np.ndarray
    overlap: np.ndarray


@dataclass(frozen=True)
class PairedSample(Sample):
    """A reward for each arm, and the two-arm problem of each pair, in the order of ``list_pairs``."""

    pairs: tuple[Pair, ...] = ()

    def pair(self, index: int) -> Sample:
        """One pair's sample. It is made on demand, since it copies covariates."""
        _, rows, z, overlap = self.pairs[index]
        weight, groups = self.weight[rows], None if self.groups is None else self.groups[rows]
        sample = Sample(self.covariates.take(rows), z, weight / weight.mean(), overlap, groups, self.run)
        return sample.named("arms-{}-{}".format(*list_pairs(self.z.shape[1])[index]))

    def at_price(self, price: float) -> Self:
        priced = self.z.shape[1] - 1  # between two treatments the price cancels
        charged = [pair._replace(z=pair.z - price * pair.overlap / 2) for pair in self.pairs[:priced]]
        return replace(super().at_price(price), pairs=(*charged, *self.pairs[priced:]))


def list_pairs(n_arms: int) -> list[tuple[int, int]]:
    """Every pair of arms, with the control's pairs first."""
    return list(combinations(range(n_arms), 2))


def standings(margins: Sequence[np.ndarray], n_arms: int) -> np.ndarray:
    """Each arm's worst margin against any other, of shape (n, arms).

    Only an arm that wins all its pairs stands above 0. Where the pairs run in a cycle and no arm does, the
    one whose worst defeat is the narrowest stands highest.

    Args:
        margins: For each pair of ``list_pairs``, each row's score in favour of the later arm.
        n_arms: The number of arms.

    Example:
        >>> standings(np.array([[0.9], [-0.2], [0.5]]), 3)  # 1 beats 0, 0 beats 2 and 2 beats 1
        array([[-0.9, -0.5, -0.2]])
    """
    worst = np.full((len(margins[0]), n_arms), np.inf)
    for (earlier, later), margin in zip(list_pairs(n_arms), margins, strict=True):
        worst[:, earlier] = np.minimum(worst[:, earlier], -margin)
        worst[:, later] = np.minimum(worst[:, later], margin)
    return worst


def control_margin(margins: Sequence[np.ndarray], n_arms: int) -> np.ndarray:
    """The handicap on every pair with the control at which the control would just win the tournament.

    Where the pairs agree on an order, it is the best treatment's margin over the control, however close the
    second best is.

    Example:
        >>> control_margin(np.array([[2.0], [1.9], [-0.1]]), 3)
        array([2.])
    """
    over_control = np.column_stack(margins[: n_arms - 1])
    among_treatments = standings(margins[n_arms - 1 :], n_arms - 1)
    widest = over_control.max(axis=1, keepdims=True)
    return np.minimum((over_control + widest) / 2, among_treatments + widest).max(axis=1)


class PairwiseRule(Rule):
    """What ``ODRL`` fits for three or more arms, unless the rule is a tree.

    Args:
        rule: The two-arm rule to fit to each pair.

    Attributes:
        rules_: The fitted rule of each pair of arm indexes. A score of 0 or more favours the later arm.
    """

    name = "pairwise"

    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    def describe(
        self, control: str = "do not treat", treated: str = "treat", *, labels: Sequence[str] | None = None
    ) -> str:
        """The tournament, and each pair's rule. ``labels`` names the arms, control first."""
        check_is_fitted(self, "schema_")
        names = [f"arm {k}" for k in range(self._n_arms)] if labels is None else list(labels)
        if len(names) != self._n_arms or (control, treated) != ("do not treat", "treat"):
            raise InputError(f"There are {self._n_arms} arms. Pass one name for each as labels.")
        lines = [
            "One rule for each pair of arms. A row gets the arm that wins all its pairs, or, if",
            "none does, the arm whose worst defeat is the narrowest.",
        ]
        for (earlier, later), rule in self.rules_.items():
            lines.append(f"{names[later]} against {names[earlier]}:")
            lines += [f"  {line}" for line in rule.describe(names[earlier], names[later]).splitlines()]
        return "\n".join(lines)

    @property
    def _n_arms(self) -> int:
        return max(self.rules_)[1] + 1

    @property
    def _against_control(self) -> list[Rule]:
        return list(self.rules_.values())[: self._n_arms - 1]

    def _with_control(self, rules: Sequence[Rule]) -> Self:
        """A copy with other rules against the control. It shares those between treatments."""
        other = copy.copy(self)
        other.rules_ = self.rules_ | {(0, arm): rule for arm, rule in enumerate(rules, start=1)}
        return other

    def _fit(self, sample: Sample) -> None:
        assert isinstance(sample, PairedSample), "only ODRL can form the pairs"
        pairs = list_pairs(sample.z.shape[1])
        self.rules_ = {pair: self._fit_pair(sample, index) for index, pair in enumerate(pairs)}

    def _retuned(self, sample: Sample) -> Self:
        """A copy in which the pairs that a price can change are fitted afresh."""
        assert isinstance(sample, PairedSample)
        return self._with_control([self._fit_pair(sample, k) for k in range(self._n_arms - 1)])

    def _fit_pair(self, sample: PairedSample, index: int) -> Rule:
        try:
            return clone(self.rule)._fit_sample(sample.pair(index))
        except InputError as error:
            raise InputError(f"The rule for {sample.pairs[index].name} failed: {error}") from error

    def _fit_prices(self, sample: Sample, prices: Sequence[float]) -> list[Rule]:
        assert isinstance(sample, PairedSample)
        by_arm = [rule._fit_prices(sample.pair(k), prices) for k, rule in enumerate(self._against_control)]
        return [self._with_control(rules) for rules in zip(*by_arm, strict=True)]

    def _scores(self, covariates: Covariates) -> np.ndarray:
        return standings(self._margins(covariates), self._n_arms)

    def _scores_and_margin(self, covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
        margins = self._margins(covariates)
        return standings(margins, self._n_arms), control_margin(margins, self._n_arms)

    def _margins(self, covariates: Covariates) -> list[np.ndarray]:
        # Unclipped, since scores that all saturate at 1 could not say which defeat is the narrowest.
        return [rule._ranking(covariates) for rule in self.rules_.values()]

    def _state(self) -> State:
        return {"arms": self._n_arms, "rules": [dump_rule(rule) for rule in self.rules_.values()]}

    def _restore(self, state: State) -> None:
        rules = [restore_rule(rule, self.schema_) for rule in state["rules"]]
        self.rules_ = dict(zip(list_pairs(state["arms"]), rules, strict=True))
