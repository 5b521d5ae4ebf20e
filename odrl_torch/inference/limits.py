"""What a rule uses of its limits on the evaluated rows, and what other limits would gain.

Each curve allocates the evaluated rows by the fitted gains. Nothing is refitted, and no outcome is read.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odrl_torch.data.frames import as_numbers
from odrl_torch.errors import InputError
from odrl_torch.inference.basis import ArmBasis, Decisions, by_fold
from odrl_torch.inference.intervals import Scores
from odrl_torch.limits.kinds import Harm, Limit, People, Spend, harm_columns, lottery_scale
from odrl_torch.limits.programme import allocate_one, picked
from odrl_torch.memory import by_block
from odrl_torch.policy import allocation
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.limited import with_control
from odrl_torch.problems.harms import scored_harms
from odrl_torch.stats.estimate import ESTIMATE_COLUMNS, Estimate, estimate_cells, within
from odrl_torch.training.context import TrainingContext

BUDGETS = (0.05, *(k / 10 for k in range(1, 11)))
_STEPS = 10  # of a curve


def budget_table(basis: ArmBasis) -> pd.DataFrame:
    """The value, and the gain over the control, when each budget is spent on these rows by priority."""
    study, budgets, records = basis.study, sorted({*BUDGETS, basis.budget or 1.0}), []

    def allocations(policy: FittedPolicy) -> Iterator[np.ndarray]:
        priorities = by_block((len(study), 3), lambda rows: policy.priorities(study.tailored.take(rows)))
        return allocation.allocations(priorities, budgets, study.weight, policy.summary["seed"])

    for budget, *arms in zip(budgets, *map(allocations, basis.fits), strict=True):
        rule = _decisions(basis, arms)
        gain, value = basis.gain(basis.over_control(rule)), basis.value(basis.scores(rule)).value
        records.append((budget, basis.sampling.weight @ (rule.own > 0), value, *estimate_cells(gain)))
    return pd.DataFrame(records, columns=["budget", "share_treated", "value", "gain", *ESTIMATE_COLUMNS])


@dataclass(frozen=True, eq=False)
class LimitFindings:
    """The tables for a rule that was fitted under limits. Each is None where it does not apply."""

    basis: ArmBasis

    @property
    def limits(self) -> tuple[Limit, ...]:
        return self.basis.limits

    @cached_property
    def uses(self) -> list[Estimate]:
        """The rule's use of each limit."""
        return [self._use(limit, self.basis.rule) for limit in self.limits]

    @cached_property
    def table(self) -> pd.DataFrame | None:
        """Each limit's ``bound``, the rule's ``use`` of it, and its ``price`` in the fit."""
        if not self.limits:
            return None
        prices = np.mean(
            [[one["price"] for one in fit.scorer.limit_facts] for fit in self.basis.fits], axis=0
        )
        records = [
            (limit.name, limit.bound, price, *estimate_cells(use))
            for limit, price, use in zip(self.limits, prices, self.uses, strict=True)
        ]
        return pd.DataFrame(records, columns=["limit", "bound", "price", "use", *ESTIMATE_COLUMNS])

    @cached_property
    def spend(self) -> Spend | None:
        """The first limit on spending."""
        return next((limit for limit in self.limits if isinstance(limit, Spend)), None)

    def by_spend(self, levels: Sequence[float] | None = None) -> pd.DataFrame | None:
        """The gain over the control at each spend, with no other limit, and that of the same at random."""
        if self.spend is None:
            return None
        basis, prices, records = self.basis, self._prices, []
        means = basis.sampling.weight @ (basis.rows.benefits - basis.rows.benefits[:, :1])
        for level in self._levels(self.spend, prices) if levels is None else levels:
            rule, scores = self._allocated(self._gains, [prices] * len(basis.fits), level)
            shares = np.bincount(rule.own, basis.sampling.weight, len(means))
            by_chance = lottery_scale([self.spend], self._people, rule.own) * shares @ means
            spent = basis.sampling.weight @ picked(prices, rule.own)
            records.append((level, spent, 1 - shares[0], by_chance, *estimate_cells(basis.gain(scores))))
        columns = ["spend", "spent", "share_treated", "random_gain", "gain", *ESTIMATE_COLUMNS]
        return pd.DataFrame(records, columns=columns)

    def against(self, effects: ArrayLike, levels: Sequence[float] | None = None) -> pd.DataFrame:
        """The gain at each spend, that by another model's effects, and their paired difference."""
        basis, study = self.basis, self.basis.study
        if self.spend is None:
            raise InputError(
                "A curve by spend takes its prices from a Spend among the limits, but there is none."
            )
        theirs = with_control(
            study.coding.sign * as_numbers("effects", study.kept(effects), len(study), True)
        )
        if theirs.shape[1] != study.n_arms:
            raise InputError(
                f"effects must have a column for each of {list(study.coding.labels[1:])}, but has "
                f"{theirs.shape[1] - 1}."
            )
        theirs, prices, records = theirs if study.cost is None else theirs - study.cost, self._prices, []
        for level in self._levels(self.spend, prices) if levels is None else levels:
            own, other = (
                self._allocated(gains, [prices] * len(gains), level)[1]
                for gains in (self._gains, [theirs] * len(basis.fits))
            )
            gains = basis.gain(own).value, basis.gain(other).value
            records.append((level, *gains, *estimate_cells(basis.gain(own - other))))
        return pd.DataFrame(records, columns=["spend", "gain", "other_gain", "difference", *ESTIMATE_COLUMNS])

    @cached_property
    def by_harm(self) -> pd.DataFrame | None:
        """For each harm, its increase and the gain over the control at each bound, with no other limit."""
        basis, records = self.basis, []
        for limit in (limit for limit in self.limits if isinstance(limit, Harm)):
            models = [limit.uses(allocation.people_in(basis.study, [limit], fit))[0] for fit in basis.fits]
            for level in self._levels(limit, models[0]):
                rule, scores = self._allocated(self._gains, models, level)
                harm = self._use(limit, rule)
                records.append(
                    (limit.column, level, harm.value, *harm.ci, *estimate_cells(basis.gain(scores)))
                )
        columns = ["column", "bound", "harm", "harm_low", "harm_high", "gain", *ESTIMATE_COLUMNS]
        return pd.DataFrame(records, columns=columns) if records else None

    @cached_property
    def _people(self) -> People:
        return allocation.people_in(self.basis.study, self.limits)

    @cached_property
    def _prices(self) -> np.ndarray:
        assert self.spend is not None
        return self.spend.uses(self._people)[0]

    @cached_property
    def _gains(self) -> list[np.ndarray]:
        study = self.basis.study
        return [allocation.gains(fit, study.tailored, study.cost) for fit in self.basis.fits]

    @cached_property
    def _harms(self) -> dict[str, ArmBasis]:
        basis, rows = self.basis, self.basis.rows
        learner, columns = rows.problem.learners(basis.nuisance)["outcome"], harm_columns(self.limits)
        scored = scored_harms(basis.study, columns, rows.nuisances, learner, rows.clip, TrainingContext())
        return {
            column: basis.for_outcome(own.study.outcome, own.arm_means, own.problem.bounds)
            for column, own in scored.items()
        }

    def _use(self, limit: Limit, rule: Decisions) -> Estimate:
        if isinstance(limit, Harm):
            harm = self._harms[limit.column]
            return harm.gain(harm.over_control(rule))
        terms = np.stack([limit.used(self._people, arms) for arms in rule.arms])
        return within(self.basis.sampling.mean(terms, rule.optimistic), 0, 1 if limit.is_share else np.inf)

    def _levels(self, limit: Limit, use: np.ndarray) -> list[float]:
        """Even steps up to what would be used without a limit, and the limit's own bound."""
        weight = self.basis.sampling.weight
        least, most = weight @ use.min(axis=1), weight @ picked(use, self._gains[0].argmax(axis=1))
        steps = np.linspace(least, max(most, limit.bound, least), _STEPS + 1)[1:]
        return sorted({*steps.tolist(), limit.bound})

    def _allocated(
        self, gains: Sequence[np.ndarray], uses: Sequence[np.ndarray], level: float
    ) -> tuple[Decisions, Scores]:
        """Each fit's best decisions within one bound, and the scores of their gain over the control."""
        basis, weight = self.basis, self.basis.sampling.weight
        found = [allocate_one(*tables, level, basis.seed, weight) for tables in zip(gains, uses, strict=True)]
        rule = _decisions(basis, [arms for arms, _ in found])
        scores, used = basis.over_control(rule), rule.pick(uses[0])
        # The bound holds in every sample, so chance in these rows' use is made up at the margin.
        price = np.nan_to_num(np.mean([price for _, price in found]), posinf=0)
        return rule, replace(scores, benefits=scores.benefits - price * (used - (used @ weight)[:, None]))


def _decisions(basis: ArmBasis, arms: Sequence[np.ndarray]) -> Decisions:
    """From each fit's arm for every row."""
    stacked = np.stack(arms, dtype=np.int8)
    return Decisions(stacked if basis.folds is None else by_fold(stacked, basis.folds), basis.rule.optimistic)
