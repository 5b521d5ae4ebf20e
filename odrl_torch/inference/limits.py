"""What a rule uses of its limits on the evaluated rows, and what other limits would gain.

Each curve allocates the evaluated rows by the fitted gains. Nothing is refitted, and no outcome is read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odrl_torch.data.frames import as_numbers
from odrl_torch.errors import InputError
from odrl_torch.inference.basis import ArmBasis, Decisions, by_fold, once
from odrl_torch.inference.intervals import Scores
from odrl_torch.limits.kinds import Harm, Limit, People, Spend, harm_columns, lottery_scale
from odrl_torch.limits.programme import allocate_one, picked
from odrl_torch.policy import allocation
from odrl_torch.policy.limited import with_control
from odrl_torch.problems.harms import scored_harms
from odrl_torch.stats.estimate import ESTIMATE_COLUMNS, Estimate, estimate_cells, within
from odrl_torch.training.context import TrainingContext

BUDGETS = (0.05, *(k / 10 for k in range(1, 11)))
_STEPS = 10  # of a curve


@dataclass(frozen=True, eq=False)
class LimitFindings:
    """The tables for a rule that was fitted under limits. Each is None where it does not apply."""

    basis: ArmBasis

    @cached_property
    def uses(self) -> list[Estimate]:
        """The rule's use of each limit."""
        return [self._use(limit, self.basis.rule) for limit in self.basis.limits]

    def table(self) -> pd.DataFrame | None:
        """Each limit's ``bound``, the rule's ``use`` of it, and its ``price`` in the fit."""
        if not self.basis.limits:
            return None
        prices = [[one["price"] for one in fit.scorer.limit_facts] for fit in self.basis.fits]
        records = [
            (limit.name, limit.bound, price, *estimate_cells(use))
            for limit, price, use in zip(self.basis.limits, np.mean(prices, axis=0), self.uses, strict=True)
        ]
        return pd.DataFrame(records, columns=["limit", "bound", "price", "use", *ESTIMATE_COLUMNS])

    @cached_property
    def by_budget(self) -> pd.DataFrame | None:
        """The value, and the gain over the control, when each budget is spent on these rows by priority."""
        basis, study, records = self.basis, self.basis.study, []
        if not basis.fits or basis.fits[0].budget is None:
            return None
        budgets = sorted({*BUDGETS, basis.fits[0].budget or 1.0})
        by_fit = [allocation.by_budget(fit, study.tailored, budgets, study.weight) for fit in basis.fits]
        for budget, *arms in zip(budgets, *by_fit, strict=True):
            scores = basis.scores(rule := self._decisions(arms))
            figures = basis.value(scores).value, *estimate_cells(basis.gain(scores - basis.control))
            records.append((budget, basis.sampling.weight @ (rule.own > 0), *figures))
        return pd.DataFrame(records, columns=["budget", "share_treated", "value", "gain", *ESTIMATE_COLUMNS])

    @cached_property
    def spend(self) -> Spend | None:
        """The first limit on spending."""
        return next((limit for limit in self.basis.limits if isinstance(limit, Spend)), None)

    def by_spend(self, levels: Sequence[float] | None = None) -> pd.DataFrame | None:
        """The gain over the control at each spend, with no other limit, and that of the same at random."""
        if self.spend is None:
            return None
        basis, prices, records = self.basis, self.spend.uses(self._people)[0], []
        means = basis.sampling.weight @ (basis.rows.benefits - basis.rows.benefits[:, :1])
        for level in self._levels(self.spend, prices) if levels is None else levels:
            rule, scores = self._allocated(self._gains, [prices], level)
            shares = np.bincount(rule.own, basis.sampling.weight, len(means))
            by_chance = lottery_scale([self.spend], self._people, rule.own) * shares @ means
            spent = basis.sampling.weight @ picked(prices, rule.own)
            records.append((level, spent, 1 - shares[0], by_chance, *estimate_cells(basis.gain(scores))))
        columns = ["spend", "spent", "share_treated", "random_gain", "gain", *ESTIMATE_COLUMNS]
        return pd.DataFrame(records, columns=columns)

    def against(self, effects: ArrayLike) -> pd.DataFrame:
        """The gain at each spend, that by another model's effects, and their paired difference."""
        basis, study, records = self.basis, self.basis.study, []
        if self.spend is None:
            raise InputError("A comparison by spend needs prices. Fit the policy with a Spend in its limits.")
        numbers = as_numbers("effects", study.kept(effects), len(study), True)
        theirs, prices = with_control(study.coding.sign * numbers), self.spend.uses(self._people)[0]
        if theirs.shape[1] != study.n_arms:
            raise InputError(
                f"effects must have a column for each of {list(study.coding.labels[1:])}, but has "
                f"{theirs.shape[1] - 1}."
            )
        rival = [theirs if study.cost is None else theirs - study.cost] * len(basis.fits)
        for level in self._levels(self.spend, prices):
            own, other = (self._allocated(gains, [prices], level)[1] for gains in (self._gains, rival))
            gains = basis.gain(own).value, basis.gain(other).value
            records.append((level, *gains, *estimate_cells(basis.gain(own - other))))
        return pd.DataFrame(records, columns=["spend", "gain", "other_gain", "difference", *ESTIMATE_COLUMNS])

    def by_harm(self) -> pd.DataFrame | None:
        """For each harm, its increase and the gain over the control at each bound, with no other limit."""
        basis, records = self.basis, []
        for limit in (limit for limit in self.basis.limits if isinstance(limit, Harm)):
            models = [limit.uses(allocation.people_in(basis.study, [limit], fit))[0] for fit in basis.fits]
            for level in self._levels(limit, models[0]):
                rule, scores = self._allocated(self._gains, models, level)
                harm, gain = self._use(limit, rule), basis.gain(scores)
                records.append((limit.column, level, harm.value, *harm.ci, *estimate_cells(gain)))
        columns = ["column", "bound", "harm", "harm_low", "harm_high", "gain", *ESTIMATE_COLUMNS]
        return pd.DataFrame(records, columns=columns) if records else None

    @cached_property
    def _people(self) -> People:
        return allocation.people_in(self.basis.study, self.basis.limits)

    @cached_property
    def _gains(self) -> list[np.ndarray]:
        study = self.basis.study
        return [allocation.gains(fit, study.tailored, study.cost) for fit in self.basis.fits]

    @cached_property
    def _harms(self) -> dict[str, ArmBasis]:
        basis, rows = self.basis, self.basis.rows
        learner, columns = rows.problem.learners(basis.nuisance)["outcome"], harm_columns(self.basis.limits)
        scored = scored_harms(basis.study, columns, rows.nuisances, learner, rows.clip, TrainingContext())
        return {
            column: basis.for_outcome(own.study.outcome, own.arm_means, own.problem.bounds)
            for column, own in scored.items()
        }

    def _use(self, limit: Limit, rule: Decisions) -> Estimate:
        if isinstance(limit, Harm):
            harm = self._harms[limit.column]
            return harm.gain(harm.scores(rule) - harm.control)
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
        found = [allocate_one(*tables, level, basis.seed, weight) for tables in zip(gains, cycle(uses))]
        rule = self._decisions([arms for arms, _ in found])
        scores, used = basis.scores(rule) - basis.control, rule.pick(uses[0])
        # The bound holds in every sample, so chance in these rows' use is made up at the margin.
        price = np.nan_to_num(np.mean([price for _, price in found]), posinf=0)
        return rule, replace(scores, benefits=scores.benefits - price * (used - (used @ weight)[:, None]))

    def _decisions(self, arms: Sequence[np.ndarray]) -> Decisions:
        """From each fit's arm for every row."""
        return Decisions(by_fold(np.stack(arms, dtype=np.int8), self.basis.folds), self.basis.rule.optimistic)


limit_findings = once(LimitFindings)
