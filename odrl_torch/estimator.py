"""``ODRL``: the two stages joined, behind sklearn's interface."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.coding import Coding
from odrl_torch.data.guards import warn_about_study
from odrl_torch.data.schema import Covariates, Schema, as_covariates
from odrl_torch.data.sketch import make_sketch, seen_share
from odrl_torch.data.study import Study, make_study
from odrl_torch.errors import InputError, ModelFileError, check_number
from odrl_torch.nuisance import Nuisances, cross_fit
from odrl_torch.nuisance.learners import learner_name, learners_by_role
from odrl_torch.persistence.storage import read_model, write_model
from odrl_torch.pipeline.resume import first_stage_once
from odrl_torch.pipeline.second_stage import fit_rule
from odrl_torch.problems.objectives import check_objective, needs_arm_means
from odrl_torch.report.summary import account, summarise
from odrl_torch.rules.base import Rule, Run, chosen_arms
from odrl_torch.rules.budget import BudgetRule
from odrl_torch.rules.budget.shares import allocate
from odrl_torch.rules.registry import dump_rule, dump_setting, make_rule, restore_rule, restore_setting
from odrl_torch.stats.folds import resolve_seed
from odrl_torch.training.features import resolve_device

if TYPE_CHECKING:
    from odrl_torch.evaluation import Evaluation

_PER_ROW = dict.fromkeys(("treatment", "propensity", "sample_weight", "groups", "cost"), True)


class ODRL(BaseEstimator):
    """Learn whom to treat, by orthogonal double residual learning.

    It cross-fits the propensity and the outcome, forms Z = (A - e)(Y - m), and finds the rule d that
    maximises mean(Z d(x)). Three or more arms get one such rule for each pair of arms, or one tree.

    Args:
        rule: "net", "tree", "linear", "kernel", "auto", or an object from ``odrl_torch.rules``.
        nuisance: "net", "super_learner", "linear", an sklearn estimator, a torch module, or a dict that
            gives one of those for "propensity" and one for "outcome".
        n_folds: The number of cross-fitting folds.
        control: The control arm's label, where the labels do not show it.
        higher_is_better: The direction of a numeric outcome.
        budget: The largest share of the training rows, by weight, to give any arm but the control.
        random_state: Seeds both stages.
        verbose: Whether to show progress bars.
        good_outcome: The better label of an outcome with two.
        accelerator: Where the nets of both stages train: "auto" takes a GPU if there is one.
        objective: "odrl", or for comparison and with two arms only, "inverse_weighting",
            "residual_weighting", "doubly_robust" or "retargeting".

    Attributes:
        rule_: The fitted rule.
        labels_: The arms, control first.
        price_: The budget's shadow price, in the outcome's units. It is 0 where no budget binds.
        summary_: Facts about the training rows as a whole, as JSON values.
        nuisances_: Each training row's out-of-fold predictions. They are not saved.

    Example:
        >>> from odrl_torch.datasets import simulate
        >>> study, new = simulate(3, 500, random_state=0), simulate(3, 1000, random_state=1)
        >>> policy = ODRL("linear", "linear", random_state=0).fit(study.X, study.y, treatment=study.treatment)
        >>> new.regret(policy.predict(new.X)) < 0.02
        True
    """

    # With sklearn's metadata routing on, searches and pipelines pass these on without being asked.
    __metadata_request__fit = _PER_ROW
    __metadata_request__score = _PER_ROW

    def __init__(
        self,
        rule: str | Rule = "net",
        nuisance: Any = "net",
        n_folds: int = 5,
        control: Any = None,
        higher_is_better: bool = True,
        budget: float | None = None,
        random_state: int | None = None,
        verbose: bool = False,
        *,
        good_outcome: Any = None,
        accelerator: str = "auto",
        objective: str = "odrl",
    ) -> None:
        self.rule = rule
        self.nuisance = nuisance
        self.n_folds = n_folds
        self.control = control
        self.higher_is_better = higher_is_better
        self.budget = budget
        self.random_state = random_state
        self.verbose = verbose
        self.good_outcome = good_outcome
        self.accelerator = accelerator
        self.objective = objective

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any,
        propensity: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        cost: Any = None,
        workdir: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Learn the rule. Rows are matched by position; pandas indexes that differ are an error.

        Args:
            X: Covariates: an array, a tensor or a data frame, with text columns and gaps allowed.
            y: Outcomes.
            treatment: Each row's arm, under any labels.
            propensity: Known probabilities of the arm that is not the control, or of each arm by label.
            sample_weight: Non-negative weights. Their scale does not matter.
            groups: Cluster labels. No fold of either stage splits a cluster.
            cost: The cost of treating, in the outcome's units: a number, a column, or a dict by label.
            workdir: A folder for the TensorBoard log. Its subfolder ``resume`` lets the same call continue
                after an interruption; it holds per-row predictions, so delete it afterwards.
        """
        columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
        study = self._study(X, y, treatment=treatment, **columns)
        warn_about_study(study)
        return self._fit_study(study, None if workdir is None else Path(workdir))

    def predict(self, X: Any, *, budget: float | None = None) -> np.ndarray:
        """The recommended arm for each row, under the caller's own labels.

        Args:
            X: Covariates.
            budget: A hard cap on the share of these very rows that is treated, in place of the fit's budget.
                It goes to the rows that would be treated at the highest price, by lot between equals, and
                never to a row that treatment would harm. The policy must have been fitted with a budget.
        """
        covariates = self._covariates(X)
        if budget is None:
            return self.coding_.decode(self._arms(covariates))
        return self.coding_.decode(self._allocate(self._priorities(covariates), budget))

    def decision_function(self, X: Any) -> np.ndarray:
        """Each row's score: 0 or more recommends ``labels_[1]``. It is not an effect size.

        With three or more arms there is a column for each of ``labels_``, and the highest is recommended.
        """
        covariates = self._covariates(X)
        return self.rule_._scores(covariates)

    def evaluate(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any,
        propensity: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        cost: Any = None,
        compare: Mapping[str, Any] | None = None,
        clip: float | None = None,
        nuisance: Any = None,
    ) -> "Evaluation":
        """The rule's doubly robust value on held-out rows, with intervals, contrasts and diagnostics.

        The arguments of ``fit`` mean the same here.

        Args:
            compare: Further rules to contrast with, by name: arrays of arms, or fitted policies.
            clip: The smallest propensity to divide by. None is 0.01 for estimated ones and 0 for known ones.
            nuisance: The models to cross-fit on these rows, in place of this policy's.
        """
        from odrl_torch.evaluation import evaluate_policy

        columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
        study = self._new_study(X, y, treatment=treatment, **columns)
        return evaluate_policy(self, study, X, compare=compare, clip=clip, nuisance=nuisance)

    def score(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any = None,
        propensity: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        cost: Any = None,
    ) -> float:
        """The overlap-weighted gain over giving everyone the control, for choosing between policies."""
        from odrl_torch.evaluation import score_policy

        if treatment is None:
            raise InputError(
                "score needs treatment=, but got none. A search or a pipeline passes it on only after "
                "sklearn.set_config(enable_metadata_routing=True); without that, do not trust its choice."
            )
        columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
        return score_policy(self, self._new_study(X, y, treatment=treatment, **columns))

    def describe(self) -> str:
        """A short account of the data, the rule and the first stage, in plain words."""
        check_is_fitted(self, "rule_")
        return account(self.summary_, self.coding_, self.rule_)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a folder of JSON and safetensors, with no pickle and no training rows.

        Nuisance models that are objects are not saved: a loaded policy evaluates with the default nets.
        """
        check_is_fitted(self, "rule_")
        state = {
            "settings": dump_setting(self.get_params(deep=False)),
            "schema": self.schema_.to_dict(),
            "coding": self.coding_.to_dict(),
            "rule": dump_rule(self.rule_),
            "summary": self.summary_,
            "sketch": self._sketch,
        }
        write_model(path, state, overwrite=overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what ``save`` or ``odrl fit`` wrote. Loading runs no code from the folder."""
        state = read_model(path)
        try:
            # The device that trained the model may not be on this machine.
            policy = cls(**{**restore_setting(state["settings"]), "accelerator": "auto"})
            policy.schema_, policy.coding_ = (
                Schema.from_dict(state["schema"]),
                Coding.from_dict(state["coding"]),
            )
            policy.summary_, policy._sketch = state["summary"], state["sketch"]
            policy.rule_ = restore_rule(state["rule"], policy.schema_)
        except (KeyError, TypeError) as error:
            raise ModelFileError(
                f"{path} is not a policy that this odrl_torch can read ({error!r})."
            ) from error
        return policy

    @property
    def labels_(self) -> tuple[Any, ...]:
        check_is_fitted(self, "rule_")
        return self.coding_.labels

    @property
    def price_(self) -> float:
        check_is_fitted(self, "rule_")
        return self.rule_.price_ if isinstance(self.rule_, BudgetRule) else 0.0

    @property
    def n_features_in_(self) -> int:
        """The number of covariates seen by ``fit``."""
        check_is_fitted(self, "rule_")
        return len(self.schema_.columns)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The covariates' names, where ``fit`` was given any."""
        check_is_fitted(self, "rule_")
        if not self.schema_.named:
            raise AttributeError("The covariates had no names.")
        return np.array(self.schema_.names, dtype=object)

    def _study(self, X: Any, y: Any, **columns: Any) -> Study:
        direction = {"higher_is_better": self.higher_is_better, "good_outcome": self.good_outcome}
        return make_study(X, y, control=self.control, **direction, **columns)

    def _new_study(self, X: Any, y: Any, **columns: Any) -> Study:
        check_is_fitted(self, "rule_")
        return make_study(X, y, schema=self.schema_, coding=self.coding_, **columns)

    def _covariates(self, X: Any) -> Covariates:
        check_is_fitted(self, "rule_")
        return as_covariates(X, self.schema_)

    def _fit_study(self, study: Study, workdir: Path | None = None) -> Self:
        check_objective(self.objective, study.n_arms)
        if self.budget is not None:
            check_number("budget, a share such as 0.2,", self.budget, 0, 1)
            if not self.budget:
                raise InputError("budget must be above 0, but got 0, which leaves nothing to learn.")
            study.coding.require_control("A budget")
        run = Run(self.accelerator, self.verbose, workdir)
        seed, nuisances = make_rule(self.rule, 0)._run_first_stage(
            lambda device: self._first_stage(study, device, workdir), run
        )
        run = replace(run, nuisances=nuisances)
        rule = fit_rule(make_rule(self.rule, seed), study, nuisances, self.objective, self.budget, run)

        self.rule_, self.nuisances_ = rule, nuisances
        self.schema_, self.coding_ = study.covariates.schema, study.coding
        names = {role: learner_name(learner) for role, learner in learners_by_role(self.nuisance).items()}
        self.summary_ = {
            **summarise(study, nuisances, rule, self._arms(study.covariates)),
            "objective": self.objective,
            "nuisance": names,
            "seed": seed,
        }
        self._sketch = make_sketch(study.covariates)
        return self

    def _first_stage(self, study: Study, accelerator: str, workdir: Path | None) -> tuple[int, Nuisances]:
        """The seed goes with the nuisances, so that resumed runs and other processes share it."""
        device, seed = resolve_device(accelerator), resolve_seed(self.random_state)
        arm_means = study.n_arms > 2 or needs_arm_means(self.objective)
        options: dict[str, Any] = {"n_folds": self.n_folds, "arm_means": arm_means}

        def compute(seed: int) -> Nuisances:
            return cross_fit(study, self.nuisance, **options, seed=seed, device=device, verbose=self.verbose)

        if workdir is None:
            return seed, compute(seed)
        return first_stage_once(workdir, study, (self.nuisance, options, self.random_state), seed, compute)

    def _arms(self, covariates: Covariates) -> np.ndarray:
        return chosen_arms(_complete(self.rule_._scores(covariates)))

    def _priorities(self, covariates: Covariates) -> np.ndarray:
        """What ``_allocate`` needs of each row. The first column is the highest price that it would pay."""
        if not isinstance(self.rule_, BudgetRule):
            raise InputError(
                "A budget for a batch ranks its rows by the prices that a fit with a budget learns, but this "
                "policy was fitted without one. Fit it again with budget= (--budget); 1 sets no limit."
            )
        return _complete(self.rule_._priorities(covariates))

    def _allocate(
        self, priorities: np.ndarray, budget: float, weight: np.ndarray | None = None
    ) -> np.ndarray:
        check_number("budget, a share such as 0.2,", budget, 0, 1)
        return allocate(priorities, budget, weight, self.summary_["seed"])

    def _ranking(self, covariates: Covariates) -> np.ndarray:
        return self.rule_._ranking(covariates)

    def _seen_share(self, study: Study) -> float:
        return seen_share(self._sketch, study.covariates)


def _complete(scores: np.ndarray) -> np.ndarray:
    if np.isnan(scores).any():
        row = np.argwhere(np.isnan(scores))[0, 0]
        raise InputError(f"Row {row} has no score. Check its covariates for extreme values.")
    return scores
