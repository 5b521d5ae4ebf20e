"""The one evaluator: a rule's value, its gains and what they allow one to recommend, with the diagnostics."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odrl_torch.errors import ODRLWarning
from odrl_torch.inference import checks, explain, outcomes, ranking, subgroups
from odrl_torch.inference.basis import OBSERVED, RULE, ArmBasis, Basis, Decisions
from odrl_torch.inference.heterogeneity import Heterogeneity, heterogeneity_test
from odrl_torch.inference.limits import LimitFindings, budget_table
from odrl_torch.inference.sensitivity import (
    MOST_COLUMNS,
    Sensitivity,
    benchmark_table,
    can_benchmark,
    sensitivity_of,
)
from odrl_torch.memory import spill
from odrl_torch.stats.estimate import Estimate

MOST_UNSUPPORTED = 0.05  # of the rows; a gain that needs the outcomes of more is not claimed


@dataclass(frozen=True)
class BestConstant:
    """The constant rule with the best estimate, among those that are allowed and that the data can judge.

    Attributes:
        name: Its name.
        beaten: The other allowed ones that the data show to be worse.
        unclear: Those that the data cannot tell from it.
        unjudged: Those that give many people an arm that such people almost never received. If all do,
            ``name`` is the one that does so least.
    """

    name: str
    beaten: list[str]
    unclear: list[str]
    unjudged: list[str]


class Findings:
    """Values and gains with their intervals, for any kind of treatment and any number of stages."""

    def __init__(self, basis: Basis) -> None:
        self.basis, self.seed, self.folds = basis, basis.seed, basis.folds
        self.doubts: list[ODRLWarning] = []
        own = basis.scores(basis.rule)
        self.row_values = spill(basis.coding.sign * own.own)
        self.estimate, self.optimistic = basis.value(own), own.optimistic
        self.value, self.std_error, self.ci = self.estimate.value, self.estimate.std_error, self.estimate.ci
        self.baselines: dict[str, Estimate] = {}
        self.contrasts: dict[str, Estimate] = {}
        self.unsupported: dict[str, float] = {}
        for name, theirs in basis.baselines():
            difference = own - theirs
            self.unsupported[name] = basis.intervals.unsupported_share(difference)
            if name == OBSERVED:  # alone, it is a plain mean, in which every row counts alike
                theirs = replace(theirs, leverage=np.broadcast_to(1.0, theirs.leverage.shape))
            self.baselines[name] = basis.value(theirs)
            self.contrasts[name] = basis.possible(basis.gain(difference), self.estimate, self.baselines[name])

    def comparable(self, name: str) -> bool:
        """Whether the data can tell the rule from one of the ``baselines`` at all."""
        basis = self.basis
        other = (basis.constants | basis.others).get(name)
        too_close = other is not None and basis.too_close(basis.rule, other)
        return not too_close and self.unsupported[name] <= MOST_UNSUPPORTED

    def beats(self, name: str) -> bool:
        """Whether a gain over one of the ``baselines`` can be claimed."""
        return not self.optimistic and self.contrasts[name].ci[0] > 0 and self.comparable(name)

    def loses_to(self, name: str) -> bool:
        """Whether the data show that the rule does worse than one of the ``baselines``."""
        return self.contrasts[name].ci[1] < 0 and self.comparable(name)

    @property
    def beats_constants(self) -> bool:
        """Whether the data show a gain over every rule that treats everyone alike."""
        return self.basis.all_compared and all(map(self.beats, self.basis.constants))

    @property
    def beats_allowed(self) -> bool:
        """Whether they show a gain over every such rule that keeps the limits."""
        return self.basis.all_compared and all(map(self.beats, self.basis.allowed))

    @property
    def better_alternatives(self) -> list[str]:
        """What could be done in place of the rule, and is shown to be better. The best leads."""
        basis = self.basis
        unlimited = len(basis.allowed) == len(basis.constants)  # or practice may have spent more
        alternatives = basis.allowed + [OBSERVED] * unlimited
        return sorted(filter(self.loses_to, alternatives), key=lambda name: self.contrasts[name].value)

    @property
    def fallback(self) -> str:
        """The constant rule to use if the rule is not. A baseline is left only for one that beats it."""
        baseline, best = self.basis.baseline, self.best_constant
        return baseline if baseline is not None and baseline in best.unclear else best.name

    @property
    def recommendation(self) -> Any:
        """None where the data support the rule. Otherwise, the best treatment to give everyone instead.

        Where the data cannot tell the treatments apart, it is the fit's baseline or else the one with the
        best estimate, and ``advice`` says so. It is "observed" where the rule beats every single treatment
        but is worse than observed practice.
        """
        if self.beats_allowed:
            return OBSERVED if self.better_alternatives else None
        return self.basis.labels.get(self.fallback, self.fallback)

    @cached_property
    def best_constant(self) -> BestConstant:
        """How the best of the constant rules compares with the others."""
        basis, rules = self.basis, self.basis.constants
        names = sorted(basis.allowed, key=lambda name: self.contrasts[name].value)
        shares = {name: basis.intervals.unsupported_share(basis.scores(rules[name])) for name in names}
        unjudged = [name for name in names if shares[name] > MOST_UNSUPPORTED]
        best, *others = [name for name in names if name not in unjudged] or [
            min(names, key=shares.__getitem__)
        ]
        own = basis.scores(rules[best])
        ahead = (name for name in others if basis.gain(own - basis.scores(rules[name])).ci[0] > 0)
        beaten = [name for name in ahead if not basis.too_close(rules[best], rules[name])]
        unclear = [name for name in others if name not in beaten]
        return BestConstant(best, beaten, unclear, unjudged)

    @cached_property
    def stability(self) -> np.ndarray | None:
        """After cross-evaluation, the largest share of the refits that agree on each row's decision."""
        versions = self.basis.rule.arms
        if len(versions) == 1:
            return None
        agreeing = (np.sum([Decisions(one[None]).agrees(two) for two in versions], 0) for one in versions)
        return spill(reduce(np.maximum, agreeing) / len(versions))


class ArmFindings(Findings):
    """Those of one decision between arms. Its diagnostics are computed when first asked for."""

    basis: ArmBasis

    def __init__(self, basis: ArmBasis) -> None:
        super().__init__(basis)
        self.shares = dict(zip(basis.coding.labels, basis.shares.tolist(), strict=True))
        self.clip, self.n_clipped = basis.rows.clip, basis.rows.n_clipped

    @cached_property
    def decisions(self) -> np.ndarray:
        """The label that the rule gives each row; after `cross_evaluate`, that of the fit without the row."""
        return spill(self.basis.coding.decode(self.basis.rule.own))

    @cached_property
    def average_effects(self) -> dict[Any, Estimate]:
        """Each arm's average effect against the control, on y's own scale and sign, before any costs."""
        basis = self.basis.in_outcome_units
        control, *values = (basis.value(basis.scores(constant)) for constant in basis.constants.values())
        arms = enumerate(zip(basis.coding.labels[1:], values, strict=True), 1)
        return {
            label: basis.possible(basis.gain(basis.arm_gain(k)), value, control) for k, (label, value) in arms
        }

    @cached_property
    def heterogeneity(self) -> Heterogeneity | None:
        """A test of whether the effects differ between people at all, or None where none can be made."""
        return None if "heterogeneity" in self.omitted else heterogeneity_test(self.basis)

    @cached_property
    def subgroups(self) -> pd.DataFrame | None:
        """A row for each group of ``by`` and each arm but the control, or None without ``by``.

        It holds the ``effect`` from ``low`` to ``high``, the ``share`` of the group to which the rule gives
        that arm, the mean outcome under the ``control``, the rule's ``gain`` over the control from
        ``gain_low`` to ``gain_high``, and the column's ``p_interaction``. The intervals are simultaneous.
        """
        by = self.basis.by
        return None if by is None else subgroups.subgroup_table(self.basis, subgroups.groupings(by))

    @cached_property
    def by_risk(self) -> pd.DataFrame | None:
        """The same for quarters of the predicted outcome under the control, or None if that is constant."""
        quarters = subgroups.risk_quarters(self.basis)
        return subgroups.subgroup_table(self.basis, [quarters]) if np.ptp(quarters.codes) else None

    @cached_property
    def projection(self) -> pd.DataFrame | None:
        """Each effect's best linear projection on the columns of ``by``, or None; see ``omitted``."""
        by = self.basis.by
        return (
            None if by is None or "projection" in self.omitted else subgroups.projection_table(self.basis, by)
        )

    @cached_property
    def overlap_gains(self) -> dict[str, Estimate]:
        """The rule's gain over each constant and compared rule, with rows weighted by overlap."""
        rules = self.basis.constants | self.basis.others
        return {name: checks.overlap_gain(self.basis, other) for name, other in rules.items()}

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """Each arm's rows and propensities, and the share of rows in which it is rarely given."""
        return checks.overlap_table(self.basis.rows, self.basis.rule.own)

    @cached_property
    def lacking_overlap(self) -> pd.DataFrame | None:
        """Who rarely receives each arm, in words, or None for the reason in ``omitted``."""
        return None if "lacking_overlap" in self.omitted else checks.lacking_overlap(self.basis)

    @cached_property
    def balance(self) -> pd.DataFrame | None:
        """Standardised differences between the arms, before and after overlap weighting."""
        return None if "balance" in self.omitted else checks.balance_table(self.basis.rows)

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """Predicted against observed treatment and outcome, in bins."""
        return checks.calibration_table(self.basis.rows)

    @cached_property
    def agreement(self) -> pd.DataFrame:
        """The share of rows on which each pair of rules agrees."""
        rules = {name: rule.own for name, rule in ({RULE: self.basis.rule} | self.basis.others).items()}
        constants = {name: rule.own for name, rule in self.basis.constants.items()}
        everything = rules | {OBSERVED: self.basis.study.arm} | constants
        return explain.agreement_table(everything, self.basis.rows.sampling.weight)

    @cached_property
    def toc(self) -> ranking.Toc | None:
        """The TOC ``curve`` with its ``autoc`` and ``qini``, or None for the reason in ``omitted``."""
        if self.basis.ranking is None or "toc" in self.omitted:
            return None
        basis = self.basis
        options = {"refitted": bool(basis.refits), "optimistic": self.optimistic}
        return ranking.toc(basis.arm_gain(1).own, self.basis.ranking, basis.sampling, self.seed, **options)

    @cached_property
    def importance(self) -> pd.DataFrame | None:
        """What shuffling each covariate changes, or None for the reason in ``omitted``."""
        return None if "importance" in self.omitted else explain.importance_table(self.basis)

    @cached_property
    def tree(self) -> explain.TreeView | None:
        """The rule's own tree, or a shallow one that summarises it, with its ``fidelity``."""
        return None if "tree" in self.omitted else explain.tree_view(self.basis)

    @cached_property
    def leaves(self) -> pd.DataFrame | None:
        """The gain of each arm over the control in each leaf of ``tree``."""
        if self.tree is None:
            return None
        # After cross-evaluation the tree reflects every row's outcome, so no row is held out from it.
        return explain.leaf_table(self.basis, self.tree.rule, self.optimistic or bool(self.basis.refits))

    @cached_property
    def by_budget(self) -> pd.DataFrame | None:
        """The value and the gain over the control under other budgets, or None for a rule without one."""
        return None if self.basis.budget is None else budget_table(self.basis)

    @cached_property
    def limit_findings(self) -> LimitFindings:
        """What the tables about limits share."""
        return LimitFindings(self.basis)

    @property
    def limits(self) -> pd.DataFrame | None:
        """Each limit's bound and price, and the rule's use of it here; or None for a rule without limits."""
        return self.limit_findings.table

    @cached_property
    def by_spend(self) -> pd.DataFrame | None:
        """The gain over the control at other sums of money, or None for a rule without a ``Spend``."""
        return self.limit_findings.by_spend()

    @property
    def by_harm(self) -> pd.DataFrame | None:
        """The gain and the harm under other bounds on it, or None for a rule without a ``Harm``."""
        return self.limit_findings.by_harm

    def compare_by_spend(self, effects: ArrayLike) -> pd.DataFrame:
        """The gain at each spend beside another model's, with an interval for their paired difference.

        Args:
            effects: That model's estimates for the evaluated rows, laid out as ``ODRL.effect`` gives them.
                They must not have been fitted to these rows.
        """
        return self.limit_findings.against(effects)

    @cached_property
    def sensitivity(self) -> dict[str, Sensitivity] | None:
        """What unmeasured confounding could do to each gain, or None for the reason in ``omitted``."""
        if "sensitivity" in self.omitted:
            return None
        basis, own = self.basis, self.basis.scores(self.basis.rule)
        return {
            name: sensitivity_of(basis, self.contrasts[name], own - theirs)
            for name, theirs in basis.baselines()
        }

    @cached_property
    def benchmarks(self) -> pd.DataFrame | None:
        """The bounds on each gain under a hidden confounder as strong as each covariate, worst first."""
        if self.sensitivity is None or "benchmarks" in self.omitted:
            return None
        return benchmark_table(self.basis, self.sensitivity)

    @cached_property
    def effect_check(self) -> ranking.EffectCheck | None:
        """Estimated against observed effects by group, or None for the reason in ``omitted``."""
        return None if "effect_check" in self.omitted else ranking.check_effects(self.basis)

    @cached_property
    def survival(self) -> pd.DataFrame | None:
        """Survival over time under the rule and each arm, or None where the outcome is no time."""
        return outcomes.survival_table(self.basis)

    @cached_property
    def by_cause(self) -> pd.DataFrame | None:
        """With competing risks, the target for every cause under the rule and each arm, or None."""
        return outcomes.cause_table(self.basis)

    @cached_property
    def incidence(self) -> pd.DataFrame | None:
        """With competing risks, each cause's cumulative incidence over time, or None."""
        return outcomes.incidence_table(self.basis)

    @cached_property
    def follow_up(self) -> pd.DataFrame | None:
        """By arm, the censored or missing outcomes and the check of their model, or None."""
        return outcomes.follow_up_table(self.basis.rows)

    @cached_property
    def omitted(self) -> dict[str, str]:
        """The diagnostics that do not apply here, each with the reason."""
        reasons: dict[str, str] = {}
        if self.basis.by is None:
            reasons |= dict.fromkeys(
                ("subgroups", "projection"), "It needs the columns of by=, and none were given."
            )
        elif self.basis.by.schema.width > subgroups.MOST_TERMS:
            reasons["projection"] = f"It takes at most {subgroups.MOST_TERMS} columns and levels."
        if self.basis.study.n_arms > 2:
            reasons["toc"] = "The TOC curve, AUTOC and Qini rank rows between two arms, and there are more."
        elif self.basis.ranking is None:
            reasons["toc"] = "The TOC curve, AUTOC and Qini need a ranking of the rows, and none was given."
        elif np.ptp(self.basis.ranking) == 0:
            reasons["toc"] = "The TOC curve, AUTOC and Qini need a ranking, and every row has the same score."
        if not self.basis.fits:
            reasons["importance"] = "Importance needs a model to ask, and only its decisions were given."
            reasons["effect_check"] = "The check of effects needs a model, and only its decisions were given."
        elif self.basis.why_no_effects:
            reasons["effect_check"] = self.basis.why_no_effects
        elif not all(fit.has_effects for fit in self.basis.fits):
            reasons["effect_check"] = (
                "This policy holds no estimates of effects, as those saved in format 1 do not. Fit it again "
                "to get them."
            )
        if self.basis.study.propensity is not None:
            reason = "The propensities are known, so there is no unmeasured confounding to allow for."
            reasons |= dict.fromkeys(("sensitivity", "benchmarks"), reason)
        elif not can_benchmark(self.basis.rows):
            reasons["benchmarks"] = (
                f"Benchmarks need a table of at most {MOST_COLUMNS} columns and levels, with "
                "twice as many rows."
            )
        if self.basis.intervals.withheld:
            reason = "It needs intervals, and rows that repeat allow none without groups=."
            reasons |= dict.fromkeys(
                ("toc", "sensitivity", "benchmarks", "effect_check", "heterogeneity"), reason
            )
        if self.basis.study.covariates.table is None:
            reason = "It needs a table of covariates, and these inputs have no columns."
            reasons |= dict.fromkeys(("balance", "lacking_overlap", "importance", "tree", "leaves"), reason)
        return reasons
