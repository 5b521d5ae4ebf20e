"""The numbers of an evaluation."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from odrl_torch import memory
from odrl_torch.inference import budgets, checks, confounders, explain, follow_up
from odrl_torch.inference.decisions import OBSERVED, RANDOM, RULE, Basis
from odrl_torch.inference.effects import EffectCheck, check_effects
from odrl_torch.inference.intervals import MOST_UNSUPPORTED
from odrl_torch.inference.rate import Toc, toc
from odrl_torch.inference.sensitivity import Sensitivity, sensitivity_of
from odrl_torch.stats.estimate import Estimate


class Findings:
    """Values and gains with their intervals, and diagnostics that are computed when first asked for."""

    def __init__(self, basis: Basis) -> None:
        self.basis, self.seed, self.folds = basis, basis.seed, basis.folds
        rows, rule, study = basis.rows, basis.rule, basis.study
        intervals = basis.intervals
        shares = np.bincount(rule.own, rows.sampling.weight, study.n_arms)
        self.shares = dict(zip(study.coding.labels, shares.tolist(), strict=True))
        self.clip, self.n_clipped = rows.clip, rows.n_clipped

        own, contrast = rule.pick(rows.benefits), rule.contrast(study.n_arms)
        self.decisions = memory.spill(study.coding.decode(rule.own))
        self.row_values = memory.spill(rows.as_outcome(own[0]))
        self.estimate = intervals.mean(rows.as_outcome(own), contrast, rule.optimistic)
        self.value, self.std_error, self.ci = self.estimate.value, self.estimate.std_error, self.estimate.ci
        self.optimistic = rule.optimistic

        self.baselines: dict[str, Estimate] = {}
        self.contrasts: dict[str, Estimate] = {}
        self.overlap_gains: dict[str, Estimate] = {}
        self.unsupported: dict[str, float] = {}
        for name, benefits, theirs in self._rivals():
            trained = name in basis.others and basis.others[name].optimistic
            values = rows.as_outcome(benefits)
            self.baselines[name] = (
                intervals.observed(values) if name == OBSERVED else intervals.mean(values, theirs, trained)
            )
            self.contrasts[name] = intervals.mean(
                memory.spill(own - benefits), contrast - theirs, trained or rule.optimistic
            )
            self.unsupported[name] = intervals.unsupported_share(contrast - theirs)
        for name, other in (basis.constants | basis.others).items():
            gains = memory.spill(rule.pick(rows.overlap_benefits) - other.pick(rows.overlap_benefits))
            self.overlap_gains[name] = intervals.overlap_mean(
                gains, contrast - other.contrast(study.n_arms), self.contrasts[name].optimistic
            )

    @property
    def beats_constants(self) -> bool:
        """Whether the data show a gain over every rule that gives all rows one arm."""
        return all(beats(self, name) for name in self.basis.constants)

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """Each arm's rows and propensities, and the share of rows in which it is rarely given."""
        return checks.overlap_table(self.basis.rows, self.basis.rule.own)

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
    def toc(self) -> Toc | None:
        """The TOC ``curve`` with its ``autoc`` and ``qini``, or None for the reason in ``omitted``."""
        if self.basis.ranking is None or "toc" in self.omitted:
            return None
        rows, refitted = self.basis.rows, bool(self.basis.refits)
        effect = memory.spill(rows.benefits[:, 1] - rows.benefits[:, 0])
        ranking, optimistic = self.basis.ranking, self.optimistic
        return toc(effect, ranking, rows.sampling, self.seed, refitted=refitted, optimistic=optimistic)

    @cached_property
    def importance(self) -> pd.DataFrame | None:
        """What shuffling each covariate changes, or None for the reason in ``omitted``."""
        if "importance" in self.omitted:
            return None
        return explain.importance_table(self.basis)

    @cached_property
    def tree(self) -> explain.TreeView | None:
        """The rule's own tree, or a shallow one that summarises it, with its ``fidelity``."""
        if "tree" in self.omitted:
            return None
        basis = self.basis
        own = None if basis.policy is None else basis.policy.scorer.tree
        return explain.tree_view(basis.rows, own, basis.shown, basis.seed)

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
        return None if self.basis.budget is None else budgets.budget_table(self.basis)

    @cached_property
    def sensitivity(self) -> dict[str, Sensitivity] | None:
        """What unmeasured confounding could do to each gain, or None for the reason in ``omitted``."""
        if "sensitivity" in self.omitted:
            return None
        return {
            name: sensitivity_of(self.basis.intervals, self.contrasts[name], scores, contrast)
            for name, scores, contrast in self._gains()
        }

    @cached_property
    def benchmarks(self) -> pd.DataFrame | None:
        """The bounds on each gain under a hidden confounder as strong as each covariate, worst first."""
        if self.sensitivity is None or "benchmarks" in self.omitted:
            return None
        gains = {name: (self.sensitivity[name], contrast) for name, _, contrast in self._gains()}
        return confounders.benchmark_table(self.basis.rows, gains, self.basis.seed)

    @cached_property
    def effect_check(self) -> EffectCheck | None:
        """Estimated against observed effects by group, or None for the reason in ``omitted``."""
        return None if "effect_check" in self.omitted else check_effects(self.basis)

    @cached_property
    def survival(self) -> pd.DataFrame | None:
        """Survival over time under the rule and each arm, or None where the outcome is no time."""
        return follow_up.survival_table(self.basis)

    @cached_property
    def follow_up(self) -> pd.DataFrame | None:
        """By arm, the censored or missing outcomes and the check of their model, or None."""
        return follow_up.follow_up_table(self.basis.rows)

    @property
    def omitted(self) -> dict[str, str]:
        """The diagnostics that do not apply here, each with the reason."""
        reasons = {}
        if self.basis.study.n_arms > 2:
            reasons["toc"] = "The TOC curve, AUTOC and Qini rank rows between two arms, and there are more."
        elif self.basis.ranking is None:
            reasons["toc"] = "The TOC curve, AUTOC and Qini need a ranking of the rows, and none was given."
        elif np.ptp(self.basis.ranking) == 0:
            reasons["toc"] = "The TOC curve, AUTOC and Qini need a ranking, and every row has the same score."
        if not self.basis.fits:
            reasons["importance"] = "Importance needs a model to ask, and only its decisions were given."
            reasons["effect_check"] = "The check of effects needs a model, and only its decisions were given."
        elif not all(fit.has_effects for fit in self.basis.fits):
            reasons["effect_check"] = (
                "This policy holds no estimates of effects, as those saved in format 1 do not. Fit it again "
                "to get them."
            )
        if self.basis.study.propensity is not None:
            reason = "The propensities are known, so there is no unmeasured confounding to allow for."
            reasons |= dict.fromkeys(("sensitivity", "benchmarks"), reason)
        elif not confounders.can_benchmark(self.basis.rows):
            reasons["benchmarks"] = (
                f"Benchmarks need a table of at most {confounders.MOST_COLUMNS} columns and levels, with "
                "twice as many rows."
            )
        if self.basis.intervals.withheld:
            reason = "It needs intervals, and rows that repeat allow none without groups=."
            reasons |= dict.fromkeys(("toc", "sensitivity", "benchmarks", "effect_check"), reason)
        if self.basis.study.covariates.table is None:
            reason = "It needs a table of covariates, and these inputs have no columns."
            reasons |= dict.fromkeys(("balance", "importance", "tree", "leaves"), reason)
        return reasons

    def _rivals(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each baseline's name, per-row benefits and contrast."""
        basis, benefits, n_arms = self.basis, self.basis.rows.benefits, self.basis.study.n_arms
        for name, rule in basis.constants.items():
            yield name, rule.pick(benefits), rule.contrast(n_arms)
        yield OBSERVED, memory.spill(basis.rows.observed), np.zeros(benefits.shape, np.int8)
        if basis.budget is not None:
            shares, means = np.array(list(self.shares.values())), basis.rows.sampling.weight @ benefits
            # The last two terms have mean 0. They carry the sampling error of the shares.
            by_chance = memory.spill(benefits @ shares + means[basis.rule.own] - means @ shares)
            yield RANDOM, by_chance, np.broadcast_to(shares, benefits.shape)
        for name, rule in basis.others.items():
            yield name, rule.pick(benefits), rule.contrast(n_arms)

    def _gains(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each gain's name, per-row scores and contrast."""
        rule, rows = self.basis.rule, self.basis.rows
        own, contrast = rule.pick(rows.benefits)[0], rule.contrast(rows.study.n_arms)
        for name, benefits, theirs in self._rivals():
            yield name, memory.spill(own - np.atleast_2d(benefits)[0]), contrast - theirs


def comparable(findings: Findings, name: str) -> bool:
    """Whether the data can tell the rule from a constant rule at all."""
    return not findings.basis.too_close(name) and findings.unsupported[name] <= MOST_UNSUPPORTED


def beats(findings: Findings, name: str) -> bool:
    """Whether a gain over a constant rule can be claimed."""
    return not findings.optimistic and comparable(findings, name) and findings.contrasts[name].ci[0] > 0
