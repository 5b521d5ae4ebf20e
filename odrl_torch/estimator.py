"""``ODRL``: the two stages joined, behind sklearn's interface."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from odrl_torch._features import resolve_device
from odrl_torch._resume import first_stage_once
from odrl_torch._summary import account, summarise
from odrl_torch.data.coding import Coding
from odrl_torch.data.folds import resolve_seed
from odrl_torch.data.guards import warn_about_covariates
from odrl_torch.data.schema import Covariates, Schema, as_covariates
from odrl_torch.data.sketch import make_sketch, seen_share
from odrl_torch.data.study import Study, make_study
from odrl_torch.errors import InputError, ModelFileError
from odrl_torch.nuisance import Nuisances, cross_fit
from odrl_torch.nuisance.learners import learner_name, learners_by_role
from odrl_torch.nuisance.result import two_arm_gains
from odrl_torch.rules.base import Rule, Run, Sample
from odrl_torch.rules.registry import dump_rule, dump_setting, make_rule, restore_rule, restore_setting
from odrl_torch.storage import read_model, write_model

if TYPE_CHECKING:
    from odrl_torch.evaluation import Evaluation

_PER_ROW = dict.fromkeys(("treatment", "propensity", "sample_weight", "groups", "cost"), True)


class ODRL(BaseEstimator):
    """Learn whom to treat, by orthogonal double residual learning.

    It cross-fits the propensity and the outcome, forms Z = (A - e)(Y - m), and finds the rule d that
    maximises mean(Z d(x)).

    Args:
        rule: "net", "tree", "linear", "kernel", "auto", or an object from ``odrl_torch.rules``.
        nuisance: "net", "super_learner", "linear", an sklearn estimator, a torch module, or a dict that
            gives one of those for "propensity" and one for "outcome".
        n_folds: The number of cross-fitting folds.
        control: The control arm's label, where the labels do not show it.
        higher_is_better: The direction of a numeric outcome.
        budget: The largest share of the training rows to treat.
        random_state: Seeds both stages.
        verbose: Whether to show progress bars.
        good_outcome: The better label of an outcome with two.
        accelerator: Where the nets of both stages train: "auto" takes a GPU if there is one.

    Attributes:
        rule_: The fitted rule.
        labels_: The arms, control first.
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
        warn_about_covariates(study)
        return self._fit_study(study, None if workdir is None else Path(workdir))

    def predict(self, X: Any) -> np.ndarray:
        """The recommended arm for each row, under the caller's own labels."""
        covariates = self._covariates(X)
        return self.coding_.decode(self._arms(covariates))

    def decision_function(self, X: Any) -> np.ndarray:
        """Each row's score: 0 or more recommends ``labels_[1]``. It is not an effect size."""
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
        treatment: Any,
        propensity: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        cost: Any = None,
    ) -> float:
        """The overlap-weighted gain over giving everyone the control, for choosing between policies."""
        from odrl_torch.evaluation import score_policy

        columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
        return score_policy(self, self._new_study(X, y, treatment=treatment, **columns))

    def describe(self) -> str:
        """A short account of the data, the rule and the first stage, in plain words."""
        check_is_fitted(self, "rule_")
        return account(self.summary_, self.coding_, self.rule_.describe(*map(str, self.labels_)))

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
        if study.n_arms != 2 or self.budget is not None:
            raise InputError(
                f"ODRL takes two arms and no budget, but got {list(study.coding.labels)} and {self.budget=}."
            )
        run = Run(self.accelerator, self.verbose, workdir)
        seed, nuisances = make_rule(self.rule, 0)._run_first_stage(
            lambda device: self._first_stage(study, device, workdir), run
        )
        z, overlap = two_arm_gains(study, nuisances)
        weight = np.ones(len(study)) if study.weight is None else study.weight
        sample = Sample(study.covariates, z, weight, overlap, study.groups, replace(run, nuisances=nuisances))
        rule = make_rule(self.rule, seed)._fit_sample(sample)

        self.rule_, self.nuisances_ = rule, nuisances
        self.schema_, self.coding_ = study.covariates.schema, study.coding
        names = {role: learner_name(learner) for role, learner in learners_by_role(self.nuisance).items()}
        self.summary_ = {
            **summarise(study, nuisances, self._arms(study.covariates)),
            "nuisance": names,
            "seed": seed,
        }
        self._sketch = make_sketch(study.covariates)
        return self

    def _first_stage(self, study: Study, accelerator: str, workdir: Path | None) -> tuple[int, Nuisances]:
        """The seed goes with the nuisances, so that resumed runs and other processes share it."""
        device, seed = resolve_device(accelerator), resolve_seed(self.random_state)

        def compute(seed: int) -> Nuisances:
            return cross_fit(
                study, self.nuisance, n_folds=self.n_folds, seed=seed, device=device, verbose=self.verbose
            )

        if workdir is None:
            return seed, compute(seed)
        return first_stage_once(
            workdir, study, (self.nuisance, self.n_folds, self.random_state), seed, compute
        )

    def _arms(self, covariates: Covariates) -> np.ndarray:
        scores = self.rule_._scores(covariates)
        if np.isnan(scores).any():
            raise InputError(
                f"Row {np.isnan(scores).argmax()} has no score. Check its covariates for extreme values."
            )
        return (scores >= 0).astype(np.int64)

    def _ranking(self, covariates: Covariates) -> np.ndarray:
        return self.rule_._ranking(covariates)

    def _seen_share(self, study: Study) -> float:
        return seen_share(self._sketch, study.covariates)
