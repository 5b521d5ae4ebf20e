"""The result of an evaluation."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.schema import Covariates
from odrl_torch.evaluation.policy import OBSERVED, RANDOM, RULE, Decisions, Policy, constant_name
from odrl_torch.inference import budgets, checks, explain
from odrl_torch.inference.rate import Toc, toc
from odrl_torch.problems.rows import ScoredRows
from odrl_torch.report import text as export
from odrl_torch.report import wording
from odrl_torch.stats.estimate import Estimate

# Where two rules differ in fewer rows, the interval rests on too few outcomes to support a claim.
FEWEST_DIFFERENCES = 20


class Evaluation:
    """How good a rule is. `ODRL.evaluate`, `cross_evaluate` and `evaluate_decisions` return one.

    Print it for a summary. The diagnostics are computed when first asked for.

    Attributes:
        value: The mean outcome if everyone followed the rule, on y's own scale and sign, net of any costs.
        std_error: Its standard error.
        ci: Its 95% interval.
        optimistic: Whether the rule was trained on the evaluated rows.
        baselines: The values of "always <label>" for each arm, of "observed" practice, of "random allocation"
            in the rule's own shares where it has a budget, and of each rule in ``compare``.
        contrasts: The rule's paired gain over each of those. Positive is better, whichever way y runs.
        overlap_gains: Its gain over each constant and compared rule, with rows weighted by overlap.
        shares: The share of rows that the rule gives each arm.
        clip: The floor that was put on the propensities.
        n_clipped: The number of rows in which some arm's propensity was below it.
        decisions: The label that the rule gives each row; after `cross_evaluate`, the fit without that row.
        row_values: Each row's doubly robust score at that decision. ``value`` is their weighted mean.
        refits: After `cross_evaluate`, the policy fitted without each fold.
        folds: After `cross_evaluate`, each row's fold.
    """

    def __init__(
        self,
        rows: ScoredRows,
        rule: Decisions,
        others: dict[str, Decisions],
        *,
        seed: int,
        ranking: np.ndarray | None = None,
        policy: Policy | None = None,
        budget: float | None = None,
        refits: Sequence[Policy] = (),
        folds: np.ndarray | None = None,
    ) -> None:
        self._rows, self._rule, self._others, self._seed = rows, rule, others, seed
        self._ranking, self._policy, self._budget = ranking, policy, budget
        self.refits, self.folds = tuple(refits), folds
        study, mean = rows.study, rows.sampling.mean
        self._constants = {
            constant_name(label): Decisions(np.broadcast_to(k, (1, len(study))))
            for k, label in enumerate(study.coding.labels)
        }
        shares = np.bincount(rule.own, rows.sampling.weight, study.n_arms)
        self.shares = dict(zip(study.coding.labels, shares.tolist(), strict=True))
        self.clip = rows.clip
        self.n_clipped = int(np.sum(rows.propensity.min(axis=1) < rows.clip))

        own = rule.pick(rows.values)
        self.decisions, self.row_values = study.coding.decode(rule.own), own[0].copy()
        self._estimate = mean(own, optimistic=rule.optimistic)
        self.value, self.std_error, self.ci = (
            self._estimate.value,
            self._estimate.std_error,
            self._estimate.ci,
        )
        self.optimistic = rule.optimistic

        self.baselines: dict[str, Estimate] = {}
        self.contrasts: dict[str, Estimate] = {}
        self.overlap_gains: dict[str, Estimate] = {}
        for name, values in self._baseline_values(shares).items():
            trained = name in others and others[name].optimistic
            self.baselines[name] = mean(values, optimistic=trained)
            self.contrasts[name] = mean(rows.sign * (own - values), optimistic=trained or rule.optimistic)
        for name, other in (self._constants | others).items():
            gains = rows.sign * (rule.pick(rows.overlap_values) - other.pick(rows.overlap_values))
            self.overlap_gains[name] = mean(gains, rows.overlap_weight**2, self.contrasts[name].optimistic)

    @property
    def beats_constants(self) -> bool:
        """Whether the data show a gain over every rule that gives all rows one arm."""
        return all(self._beats(name) for name in self._constants)

    @property
    def verdict(self) -> str:
        """What the contrasts with the constant rules allow one to say, in plain words."""
        return wording.verdict(self)

    @property
    def notes(self) -> list[str]:
        """Reasons for caution that the data show, such as limited overlap."""
        return wording.notes(self)

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """Each arm's rows and propensities, and the share of rows in which it is rarely given."""
        return checks.overlap_table(self._rows, self._rule.own)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Standardised differences between the arms, before and after overlap weighting."""
        return checks.balance_table(self._rows)

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """Predicted against observed treatment and outcome, in bins."""
        return checks.calibration_table(self._rows)

    @cached_property
    def agreement(self) -> pd.DataFrame:
        """The share of rows on which each pair of rules agrees."""
        rules = {name: rule.own for name, rule in ({RULE: self._rule} | self._others).items()}
        constants = {name: rule.own for name, rule in self._constants.items()}
        everything = rules | {OBSERVED: self._rows.study.arm} | constants
        return explain.agreement_table(everything, self._rows.sampling.weight)

    @cached_property
    def toc(self) -> Toc | None:
        """The TOC ``curve`` with its ``autoc`` and ``qini``, or None for the reason in ``omitted``."""
        if self._ranking is None or "toc" in self.omitted:
            return None
        rows, refitted = self._rows, bool(self.refits)
        effect = rows.sign * (rows.values[:, 1] - rows.values[:, 0])
        return toc(
            effect, self._ranking, rows.sampling, self._seed, refitted=refitted, optimistic=self.optimistic
        )

    @cached_property
    def importance(self) -> pd.DataFrame | None:
        """What shuffling each covariate changes, or None for the reason in ``omitted``."""
        if "importance" in self.omitted:
            return None
        return explain.importance_table(self._rows, self._decide, self._seed, self.optimistic)

    @cached_property
    def tree(self) -> explain.TreeView:
        """The rule's own tree, or a shallow one that summarises it, with its ``fidelity``."""
        rule = None if self._policy is None else self._policy.rule_
        return explain.tree_view(self._rows, rule, self._shown_decisions, self._seed)

    @cached_property
    def leaves(self) -> pd.DataFrame:
        """The gain of each arm over the control in each leaf of ``tree``."""
        # After cross-evaluation the tree reflects every row's outcome, so no row is held out from it.
        return explain.leaf_table(self._rows, self.tree.rule, self.optimistic or bool(self.refits))

    @cached_property
    def by_budget(self) -> pd.DataFrame | None:
        """The value and the gain over the control under other budgets, or None for a rule without one."""
        if self._budget is None:
            return None
        fits = self.refits or ([] if self._policy is None else [self._policy])
        return budgets.budget_table(self._rows, fits, self.folds, self.optimistic)

    @property
    def omitted(self) -> dict[str, str]:
        """The diagnostics that do not apply here, each with the reason."""
        reasons = {}
        if self._rows.study.n_arms > 2:
            reasons["toc"] = "The TOC curve, AUTOC and Qini rank rows between two arms, and there are more."
        elif self._ranking is None:
            reasons["toc"] = "The TOC curve, AUTOC and Qini need a ranking of the rows, and none was given."
        elif np.ptp(self._ranking) == 0:
            reasons["toc"] = "The TOC curve, AUTOC and Qini need a ranking, and every row has the same score."
        if self._policy is None and not self.refits:
            reasons["importance"] = "Importance needs a model to ask, and only its decisions were given."
        return reasons

    def to_dict(self, diagnostics: bool = True) -> dict[str, Any]:
        """The evaluation as strict JSON values. It holds no row of the data."""
        return export.as_dict(self, diagnostics)

    def __str__(self) -> str:
        return export.as_text(self)

    def __repr__(self) -> str:
        return f"<Evaluation: value {self._estimate}>"

    def _baseline_values(self, shares: np.ndarray) -> dict[str, np.ndarray]:
        rows = self._rows
        values = {name: rule.pick(rows.values) for name, rule in self._constants.items()}
        values[OBSERVED] = rows.observed
        if self._budget is not None:
            # The last two terms have mean 0. They carry the sampling error of the shares.
            means = rows.sampling.weight @ rows.values
            values[RANDOM] = rows.values @ shares + means[self._rule.own] - means @ shares
        return values | {name: rule.pick(rows.values) for name, rule in self._others.items()}

    def _differences(self, name: str) -> int:
        """The number of rows in which the rule departs from a constant rule."""
        return int(np.count_nonzero(self._rows.sampling.weight[self._rule.own != self._constants[name].own]))

    def _too_close(self, name: str) -> bool:
        return self._differences(name) < FEWEST_DIFFERENCES

    def _beats(self, name: str) -> bool:
        return not self.optimistic and not self._too_close(name) and self.contrasts[name].ci[0] > 0

    @cached_property
    def _shown_decisions(self) -> np.ndarray:
        """The decisions of the rule that the report describes: the final fit, where there is one."""
        return self._rule.own if self._policy is None else self._policy._arms(self._rows.study.covariates)

    def _decide(self, covariates: Covariates, rows: np.ndarray) -> np.ndarray:
        """Decisions for altered covariates, each from the fit that scores that row."""
        if self.folds is None:
            assert self._policy is not None
            return self._policy._arms(covariates)
        fits, folds = self.refits, self.folds
        arms = np.empty(len(rows), np.int64)
        for k in np.unique(folds[rows]):
            arms[folds[rows] == k] = fits[k]._arms(covariates.take(folds[rows] == k))
        return arms
