"""The numbers of an evaluation."""

from functools import cached_property

import numpy as np
import pandas as pd

from odrl_torch.inference import budgets, checks, explain
from odrl_torch.inference.decisions import OBSERVED, RANDOM, RULE, Basis
from odrl_torch.inference.rate import Toc, toc
from odrl_torch.stats.estimate import Estimate


class Findings:
    """Values and gains with their intervals, and diagnostics that are computed when first asked for."""

    def __init__(self, basis: Basis) -> None:
        self.basis, self.seed, self.folds = basis, basis.seed, basis.folds
        rows, rule, study = basis.rows, basis.rule, basis.study
        mean = rows.sampling.mean
        shares = np.bincount(rule.own, rows.sampling.weight, study.n_arms)
        self.shares = dict(zip(study.coding.labels, shares.tolist(), strict=True))
        self.clip = rows.clip
        self.n_clipped = int(np.sum(rows.propensity.min(axis=1) < rows.clip))

        own = rule.pick(rows.benefits)
        self.decisions, self.row_values = study.coding.decode(rule.own), rows.as_outcome(own[0])
        self.estimate = mean(rows.as_outcome(own), optimistic=rule.optimistic)
        self.value, self.std_error, self.ci = self.estimate.value, self.estimate.std_error, self.estimate.ci
        self.optimistic = rule.optimistic

        self.baselines: dict[str, Estimate] = {}
        self.contrasts: dict[str, Estimate] = {}
        self.overlap_gains: dict[str, Estimate] = {}
        for name, benefits in self._baseline_benefits(shares).items():
            trained = name in basis.others and basis.others[name].optimistic
            self.baselines[name] = mean(rows.as_outcome(benefits), optimistic=trained)
            self.contrasts[name] = mean(own - benefits, optimistic=trained or rule.optimistic)
        for name, other in (basis.constants | basis.others).items():
            gains = rule.pick(rows.overlap_benefits) - other.pick(rows.overlap_benefits)
            optimistic = self.contrasts[name].optimistic
            self.overlap_gains[name] = rows.sampling.ratio(gains, rows.overlap_weight**2, optimistic)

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
        effect = rows.benefits[:, 1] - rows.benefits[:, 0]
        return toc(
            effect,
            self.basis.ranking,
            rows.sampling,
            self.basis.seed,
            refitted=refitted,
            optimistic=self.optimistic,
        )

    @cached_property
    def importance(self) -> pd.DataFrame | None:
        """What shuffling each covariate changes, or None for the reason in ``omitted``."""
        if "importance" in self.omitted:
            return None
        return explain.importance_table(self.basis.rows, self.basis.decide, self.basis.seed, self.optimistic)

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
        return explain.leaf_table(self.basis.rows, self.tree.rule, self.optimistic or bool(self.basis.refits))

    @cached_property
    def by_budget(self) -> pd.DataFrame | None:
        """The value and the gain over the control under other budgets, or None for a rule without one."""
        return None if self.basis.budget is None else budgets.budget_table(self.basis)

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
        if self.basis.study.covariates.table is None:
            reason = "It needs a table of covariates, and these inputs have no columns."
            reasons |= dict.fromkeys(("balance", "importance", "tree", "leaves"), reason)
        return reasons

    def _baseline_benefits(self, shares: np.ndarray) -> dict[str, np.ndarray]:
        basis, benefits = self.basis, self.basis.rows.benefits
        found = {name: rule.pick(benefits) for name, rule in basis.constants.items()}
        found[OBSERVED] = basis.rows.observed
        if basis.budget is not None:
            # The last two terms have mean 0. They carry the sampling error of the shares.
            means = basis.rows.sampling.weight @ benefits
            found[RANDOM] = benefits @ shares + means[basis.rule.own] - means @ shares
        return found | {name: rule.pick(benefits) for name, rule in basis.others.items()}


def beats(findings: Findings, name: str) -> bool:
    """Whether a gain over a constant rule can be claimed."""
    trusted = not findings.optimistic and not findings.basis.too_close(name)
    return trusted and findings.contrasts[name].ci[0] > 0
