"""The numbers that an evaluation offers its user. Each diagnostic is computed when it is first asked for."""

from collections.abc import Hashable, Iterator
from functools import cached_property, reduce

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odrl_torch.inference import checks, explain, outcomes, ranking, sensitivity, subgroups
from odrl_torch.inference.basis import OBSERVED, RULE, ArmBasis, Basis, agree
from odrl_torch.inference.comparison import comparison
from odrl_torch.inference.heterogeneity import Heterogeneity, heterogeneity_test
from odrl_torch.inference.limits import limit_findings
from odrl_torch.inference.sensitivity import Sensitivity
from odrl_torch.memory import spill
from odrl_torch.stats.estimate import Estimate


class Findings:
    """Values and gains with their intervals, for any kind of treatment and any number of stages."""

    def __init__(self, basis: Basis) -> None:
        found = comparison(basis)
        self.basis, self.seed, self.folds = basis, basis.seed, basis.folds
        self.estimate, self.optimistic = found.estimate, found.estimate.optimistic
        self.value, self.std_error, self.ci = self.estimate.value, self.estimate.std_error, self.estimate.ci
        self.baselines, self.contrasts, self.unsupported = found.baselines, found.contrasts, found.unsupported
        self.row_values = spill(basis.coding.sign * basis.scored[RULE].own)

    @property
    def beats_constants(self) -> bool:
        """Whether the data show a gain over every rule that treats everyone alike."""
        basis = self.basis
        return basis.alternatives.complete and all(map(comparison(basis).beats, basis.constants))

    @property
    def recommendation(self) -> Hashable:
        """None where the data support the rule. Otherwise, the best treatment to give everyone instead.

        Where the data cannot tell the treatments apart, it is the fit's baseline or else the one with the
        best estimate, and ``advice`` says so. It is "observed" where the rule beats every single treatment
        but is worse than observed practice.
        """
        return comparison(self.basis).recommendation

    @cached_property
    def stability(self) -> np.ndarray | None:
        """After cross-evaluation, the largest share of the refits that agree on each row's decision."""
        if len(versions := self.basis.rule.arms) == 1:
            return None
        agreeing = (np.sum([agree(one, other) for other in versions], 0) for one in versions)
        return spill(reduce(np.maximum, agreeing) / len(versions))


class ArmFindings(Findings):
    """Those of one decision between arms."""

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
    def average_effects(self) -> dict[Hashable, Estimate]:
        """Each arm's average effect against the control, on y's own scale and sign, before any costs."""
        return subgroups.average_effects(self.basis.in_outcome_units)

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
        return subgroups.subgroup_table(self.basis)

    @cached_property
    def by_risk(self) -> pd.DataFrame | None:
        """The same for quarters of the predicted outcome under the control, or None if that is constant."""
        return subgroups.risk_table(self.basis)

    @cached_property
    def projection(self) -> pd.DataFrame | None:
        """Each effect's best linear projection on the columns of ``by``, or None; see ``omitted``."""
        return None if "projection" in self.omitted else subgroups.projection_table(self.basis)

    @cached_property
    def overlap_gains(self) -> dict[str, Estimate]:
        """The rule's gain over each constant and compared rule, with rows weighted by overlap."""
        return checks.overlap_gains(self.basis)

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """Each arm's rows and propensities, and the share of rows in which it is rarely given."""
        return checks.overlap_table(self.basis)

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
        basis = self.basis
        rules = {name: rule.own for name, rule in ({RULE: basis.rule} | basis.others).items()}
        constants = {name: rule.own for name, rule in basis.constants.items()}
        return explain.agreement_table(rules | {OBSERVED: basis.study.arm} | constants, basis.sampling.weight)

    @cached_property
    def toc(self) -> ranking.Toc | None:
        """The TOC ``curve`` with its ``autoc`` and ``qini``, or None for the reason in ``omitted``."""
        basis = self.basis
        if basis.ranking is None or "toc" in self.omitted:
            return None
        options = {"refitted": bool(basis.refits), "optimistic": self.optimistic}
        return ranking.toc(spill(basis.arm_gain(1).own), basis.ranking, basis.sampling, self.seed, **options)

    @cached_property
    def importance(self) -> pd.DataFrame | None:
        """What shuffling each covariate changes, or None for the reason in ``omitted``."""
        return None if "importance" in self.omitted else explain.importance_table(self.basis)

    @property
    def tree(self) -> explain.TreeView | None:
        """The rule's own tree, or a shallow one that summarises it, with its ``fidelity``."""
        return None if "tree" in self.omitted else explain.outline(self.basis).view

    @cached_property
    def leaves(self) -> pd.DataFrame | None:
        """The gain of each arm over the control in each leaf of ``tree``."""
        return None if "leaves" in self.omitted else explain.leaf_table(self.basis)

    @property
    def by_budget(self) -> pd.DataFrame | None:
        """The value and the gain over the control under other budgets, or None for a rule without one."""
        return limit_findings(self.basis).by_budget

    @cached_property
    def limits(self) -> pd.DataFrame | None:
        """Each limit's bound and price, and the rule's use of it here; or None for a rule without limits."""
        return limit_findings(self.basis).table()

    @cached_property
    def by_spend(self) -> pd.DataFrame | None:
        """The gain over the control at other sums of money, or None for a rule without a ``Spend``."""
        return limit_findings(self.basis).by_spend()

    @cached_property
    def by_harm(self) -> pd.DataFrame | None:
        """The gain and the harm under other bounds on it, or None for a rule without a ``Harm``."""
        return limit_findings(self.basis).by_harm()

    def compare_by_spend(self, effects: ArrayLike) -> pd.DataFrame:
        """The gain at each spend beside another model's, with an interval for their paired difference.

        Args:
            effects: That model's estimates for the evaluated rows, laid out as ``ODRL.effect`` gives them.
                They must not have been fitted to these rows.
        """
        return limit_findings(self.basis).against(effects)

    @cached_property
    def sensitivity(self) -> dict[str, Sensitivity] | None:
        """What unmeasured confounding could do to each gain, or None for the reason in ``omitted``."""
        return None if "sensitivity" in self.omitted else sensitivity.sensitivities(self.basis)

    @cached_property
    def benchmarks(self) -> pd.DataFrame | None:
        """The bounds on each gain under a hidden confounder as strong as each covariate, worst first."""
        return None if "benchmarks" in self.omitted else sensitivity.benchmark_table(self.basis)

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
        return {name: reason for names, reason in _omissions(self.basis) for name in names.split()}


def _omissions(basis: ArmBasis) -> Iterator[tuple[str, str]]:
    """The names of diagnostics that do not apply, and the reason. A later reason replaces an earlier one."""
    study, table = basis.study, basis.study.covariates.table
    if basis.by is None:
        yield "subgroups projection", "Subgroups need the columns that define them. Name those with by=."
    elif basis.by.schema.width > subgroups.MOST_TERMS:
        yield "projection", f"The projection takes at most {subgroups.MOST_TERMS} columns and levels in by=."
    if study.n_arms > 2:
        yield "toc", "The TOC curve, AUTOC and Qini rank people between two arms, but there are more."
    elif basis.ranking is None:
        yield "toc", "The TOC curve, AUTOC and Qini need a ranking of the people, but none was given."
    elif np.ptp(basis.ranking) == 0:
        yield "toc", "The TOC curve, AUTOC and Qini need a ranking, but everyone has the same score."
    if not basis.fits:
        yield "importance effect_check", "This needs a fitted model, but only its decisions were given."
    elif basis.why_no_effects:
        yield "effect_check", basis.why_no_effects
    elif not all(fit.has_effects for fit in basis.fits):
        yield "effect_check", "This policy holds no estimates of effects. Fit it again to get them."
    if study.propensity is not None:
        yield "sensitivity benchmarks", "The propensities are known, so nothing unmeasured can confound."
    elif table is None or table.schema.width > min(sensitivity.MOST_COLUMNS, len(table) // 2):
        most = sensitivity.MOST_COLUMNS
        yield "benchmarks", f"This needs a table of at most {most} columns and levels, and two rows for each."
    if basis.intervals.withheld:
        reason = "This needs intervals, and rows that repeat allow none until groups= is given."
        yield "toc sensitivity benchmarks effect_check heterogeneity", reason
    if table is None:
        reason = "This needs a table of covariates, but these inputs have no columns."
        yield "balance lacking_overlap importance tree leaves", reason
