"""``ODRL``: the two stages joined, behind sklearn's interface."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odrl_torch.checks.leaks import warn_about_study
from odrl_torch.data.cells import Label
from odrl_torch.data.tensors import Collate
from odrl_torch.errors import InputError, collect_doubts
from odrl_torch.evaluation.held_out import evaluate_estimator, score_policy
from odrl_torch.evaluation.result import Evaluation
from odrl_torch.fitting.estimators import (
    ByArm,
    Columns,
    PolicyEstimator,
    adopted_settings,
    policy_of,
    read_as,
    recipe_of,
    with_fit,
)
from odrl_torch.fitting.modules import fit_from_module, is_datamodule, loading, settings_for
from odrl_torch.fitting.policy import check_recipe, fit_policy, second_stage
from odrl_torch.inference.heterogeneity import warn_unless_randomised
from odrl_torch.limits.kinds import Limits
from odrl_torch.persistence.policies import Location, reading
from odrl_torch.policy import allocation
from odrl_torch.report.summary import account
from odrl_torch.rules.base import Rule
from odrl_torch.rules.registry import fitted_rule
from odrl_torch.rules.sample import Run

if TYPE_CHECKING:
    from torch import nn

    from odrl_torch.datamodule import CrossFitDataModule
    from odrl_torch.module import ODRLModule

_PER_ROW = dict.fromkeys(("treatment", "propensity", "sample_weight", "groups", "cost", "event"), True)


class ODRL(PolicyEstimator):
    """Learn whom to treat, by orthogonal double residual learning.

    It cross-fits the propensity and the outcome, forms Z = (A - e)(Y - m), takes the noise out of Z with a
    model of the effect, and finds the rule d that maximises mean(Z d(x)). It takes any number of arms.

    Args:
        rule: "net", "tree", "linear", "kernel", "auto", or an object from ``odrl_torch.rules``.
        nuisance: "net", "super_learner", "linear", an sklearn estimator, a torch module, or a dict that
            gives one of those for each role: "propensity", "outcome", and where they apply "censoring" and
            "missingness". With a horizon, scikit-survival estimators serve for "outcome" and "censoring".
        n_folds: The number of cross-fitting folds.
        control: The control arm's label, where the labels do not show it.
        higher_is_better: The direction of a numeric outcome.
        budget: The largest share of the training rows, by weight, to give any arm but the control.
        random_state: Seeds both stages.
        verbose: Whether to show progress bars.
        good_outcome: The better label of an outcome with two.
        accelerator: Where the nets of both stages train: "auto" takes a GPU if there is one.
        objective: "odrl"; "doubly_robust", which counts everyone alike but divides by the propensity; or for
            comparison and with two arms only, "inverse_weighting", "residual_weighting" or "retargeting".
        tailor: The covariates that the rule may read, by name or by position. The nuisances adjust for all.
        horizon: For a censored time, the time up to which survival counts.
        target: "restricted_mean" for the mean time survived up to the horizon, or "survival" for the chance
            of surviving past it. Where other causes compete, "time_lost" to ``cause`` or its "incidence".
        missing_outcome: "error"; "model" to correct for them, given covariates and arm; or "drop".
        text: The columns that hold free text, which a pretrained encoder embeds.
        text_model: That encoder: a Hugging Face name or a folder. None is all-MiniLM-L6-v2.
        standardize: False passes a matrix, such as token ids, to your own modules as it is.
        collate_fn: Puts a Dataset's items together as a batch.
        num_workers: The processes that read a Dataset.
        sketch: Whether to keep a coarse sketch of the training rows, by which ``evaluate`` recognises them.
        denoise: Whether the rule learns from the effect model. False gives it Z itself, as in the paper.
        cause: The code in ``event`` that marks the event, or a list of them. None is 1.
        censored: The code that marks a censored time, or a list of them. Any other code competes.
        limits: A list of limits from ``odrl_torch.limits``, which the rule must keep.
        baseline: An arm that people stay on unless the evidence moves them. True takes the best single arm.
        confidence: How sure the effect model must be to move someone off ``baseline``. None is 0.9.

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
        nuisance: object = "net",
        n_folds: int = 5,
        control: Label | None = None,
        higher_is_better: bool = True,
        budget: float | None = None,
        random_state: int | None = None,
        verbose: bool = False,
        *,
        good_outcome: Label | None = None,
        accelerator: str = "auto",
        objective: str = "odrl",
        tailor: Columns | None = None,
        horizon: float | None = None,
        target: str = "restricted_mean",
        missing_outcome: str = "error",
        text: Columns | None = None,
        text_model: Location | None = None,
        standardize: bool = True,
        collate_fn: Collate | None = None,
        num_workers: int = 0,
        sketch: bool = True,
        denoise: bool = True,
        cause: Label | Sequence[Label] | None = None,
        censored: Label | Sequence[Label] | None = None,
        limits: Limits = None,
        baseline: Label | None = None,
        confidence: float | None = None,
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
        self.tailor = tailor
        self.horizon = horizon
        self.target = target
        self.missing_outcome = missing_outcome
        self.text = text
        self.text_model = text_model
        self.standardize = standardize
        self.collate_fn = collate_fn
        self.num_workers = num_workers
        self.sketch = sketch
        self.denoise = denoise
        self.cause = cause
        self.censored = censored
        self.limits = limits
        self.baseline = baseline
        self.confidence = confidence

    def fit(
        self,
        X: object,
        y: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
        propensity: ByArm | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        cost: ByArm | None = None,
        event: ArrayLike | None = None,
        workdir: Location | None = None,
    ) -> Self:
        """Learn the rule. Rows are matched by position; pandas indexes that differ are an error.

        Args:
            X: Covariates: an array, a tensor or a data frame, with labels and missing values allowed.
                Your own modules can also read an N-d tensor, a dict of tensors or a map-style Dataset.
                Or a ``CrossFitDataModule`` alone, whose first stage, seed and settings serve this fit.
            y: Outcomes.
            treatment: Each row's arm, under any labels.
            propensity: Known probabilities of the arm that is not the control, or of each arm by label.
            sample_weight: Non-negative weights. Their scale does not matter.
            groups: Cluster labels. No fold of either stage splits a cluster.
            cost: The cost of treating, in the outcome's units: a number, a column, or a dict by label.
            event: Where ``y`` is a censored time, each row's status. See ``cause``.
            workdir: A folder for the TensorBoard log. Its subfolder ``resume`` lets the same call continue
                after an interruption; it holds per-row predictions, so delete it afterwards.
        """
        columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
        columns |= {"treatment": treatment, "event": event}
        folder = None if workdir is None else Path(workdir)
        adopted = {}
        with collect_doubts() as doubts:
            if is_datamodule(X):
                if given := [name for name, column in {"y": y, **columns}.items() if column is not None]:
                    raise InputError(
                        f"A DataModule holds all its own columns, but {given[0]} was given too. Leave it out."
                    )
                adopted = adopted_settings(self, X.settings)
                recipe = recipe_of(type(self)(**self.get_params(deep=False) | adopted))
                check_recipe(recipe, X.problem)
                fit = second_stage(
                    X.first_stage.with_objective(self.objective),
                    recipe,
                    Run(self.accelerator, self.verbose, folder),
                )
            elif y is None or treatment is None:
                missing = "y" if y is None else "treatment"
                raise InputError(
                    f"fit needs X, y and treatment=, or else a DataModule alone, but {missing} was not given."
                )
            else:
                own = type(self)(**self.get_params(deep=False))  # without what an earlier fit adopted
                problem = read_as(own, X, y, **columns)
                warn_about_study(problem.study)
                warn_unless_randomised(problem.study)
                fit = fit_policy(problem, recipe_of(own), folder)
        fit.policy.add_doubts(doubt.saved for doubt in doubts)
        self.data_settings_ = adopted
        return with_fit(self, fit)

    @classmethod
    def from_module(
        cls,
        module: "ODRLModule",
        data: "CrossFitDataModule | None" = None,
        *,
        budget: float | None = None,
        limits: Limits = None,
    ) -> Self:
        """A trained Lightning module as a policy, which can be evaluated and saved like any other.

        Args:
            module: The ``ODRLModule``. Its weights are copied, so further training leaves the policy alone.
            data: The ``CrossFitDataModule`` that it trained on. Only an older checkpoint needs it.
            budget: As for ``ODRL``. The net's scores are shifted to meet it, which needs ``data``. A net does
                better if it learns under its budget: give that to the DataModule instead.
            limits: Likewise.
        """
        fit, settings = fit_from_module(module, data, budget, limits)
        return with_fit(cls(**settings), fit)

    def predict(self, X: object, *, budget: float | None = None) -> np.ndarray:
        """The recommended arm for each row, under the caller's own labels.

        Args:
            X: Covariates. A table with names needs only the columns that the rule uses.
            budget: A hard cap on the share of these very rows that is treated, in place of the fit's budget.
                It goes first to the rows that the rule treats, then by estimated gain, by lot between equals,
                and never to a row that treatment would harm. Any other limits of the fit are held too.
        """
        policy = policy_of(self)
        if budget is not None:
            return policy.coding.decode(allocation.Allocation(policy, budget=budget).arms(X))
        arms = policy.arms(policy.read_new(X))
        allocation.warn_if_exceeded(policy, X, arms)
        return policy.coding.decode(arms)

    def allocate(self, X: object, *, limits: Limits = None, cost: ByArm | None = None) -> np.ndarray:
        """The arms with the highest estimated gain for these very rows, within hard limits, with no refit.

        Money and shares are met exactly, parity up to a person, and harm by its estimated effects.

        Args:
            X: The batch, with the columns that the effects and the limits read.
            limits: A list of limits from ``odrl_torch.limits``, in place of all those of the fit.
            cost: As for ``fit``. None takes the fit's, which is an estimate if it differed between rows.
        """
        policy = policy_of(self)
        return policy.coding.decode(allocation.Allocation(policy, limits).arms(X, cost))

    def decision_function(self, X: object) -> np.ndarray:
        """Each row's score: 0 or more recommends ``labels_[1]``. For its size, see ``effect``.

        With three or more arms there is a column for each of ``labels_``, and the highest is recommended.
        """
        policy = policy_of(self)
        return policy.scores(policy.read_new(X))

    def effect(self, X: object) -> np.ndarray:
        """Each row's estimated effect against the control, in y's own units and sign, before any cost.

        The shape is (n,), or with three or more arms (n, arms - 1), in the order of ``labels_[1:]``. With
        ``good_outcome``, it is the change in the chance of that outcome.
        """
        policy = policy_of(self)
        return policy.effect(policy.read_new(X, policy.effect_columns))

    def effect_interval(self, X: object, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ends of an interval for each ``effect``, from the effect model's spread.

        It is a Bayesian interval. The manual's page on effects says how often it holds the true one.
        """
        policy = policy_of(self)
        return policy.effect_interval(policy.read_new(X, policy.effect_columns), level)

    def evaluate(
        self,
        X: object,
        y: ArrayLike,
        *,
        treatment: ArrayLike,
        propensity: ByArm | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        cost: ByArm | None = None,
        event: ArrayLike | None = None,
        compare: Mapping[str, ArrayLike | PolicyEstimator] | None = None,
        clip: float | None = None,
        nuisance: object = None,
        adjust: Columns | None = None,
        missing_outcome: str | None = None,
        random_state: int | None = None,
        by: Columns | pd.DataFrame | None = None,
        higher_is_better: bool | None = None,
        good_outcome: Label | None = None,
        cause: Label | Sequence[Label] | None = None,
        censored: Label | Sequence[Label] | None = None,
    ) -> Evaluation:
        """The rule's doubly robust value on held-out rows, with intervals, contrasts and diagnostics.

        The arguments of ``fit`` mean the same here.

        Args:
            compare: Further rules to contrast with, by name: arrays of arms, or fitted policies.
            clip: The smallest propensity to divide by. None is 0.01 for estimated ones and 0 for known ones.
            nuisance: The models to cross-fit on these rows, in place of this policy's.
            adjust: Further columns of ``X`` to adjust for, beside all those of the fit. They must have been
                measured before treatment. Other columns are never used, and draw a warning.
            missing_outcome: What to do about missing outcomes in these rows, in place of what the fit did.
            random_state: Seeds the nuisances and the diagnostics. None takes the seed of the fit.
            by: Columns that define subgroups: names in ``X``, or a data frame.
            higher_is_better: The direction of ``y``, where it is another outcome than the fit's.
            good_outcome: Its better label, likewise.
            cause: The code of the event, where these rows are coded otherwise than the fit's.
            censored: The code of a censored time, likewise.
        """
        columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
        columns |= {"treatment": treatment, "event": event}
        return evaluate_estimator(
            self,
            X,
            y,
            columns,
            nuisance=nuisance,
            random_state=random_state,
            missing_outcome=missing_outcome,
            cause=cause,
            censored=censored,
            by=by,
            adjust=adjust,
            compare=compare,
            clip=clip,
            higher_is_better=higher_is_better,
            good_outcome=good_outcome,
        )

    def score(
        self,
        X: object,
        y: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        propensity: ByArm | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        cost: ByArm | None = None,
        event: ArrayLike | None = None,
    ) -> float:
        """The overlap-weighted gain over giving everyone the control, for choosing between policies."""
        if treatment is None:
            raise InputError(
                "score needs treatment=, but it was not given. A search or a pipeline passes it on only "
                "after sklearn.set_config(enable_metadata_routing=True). Set that, and search again."
            )
        columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
        columns |= {"treatment": treatment, "event": event}
        return score_policy(policy_of(self), recipe_of(self), X, y, columns)

    def describe(self) -> str:
        """A short account of the data, the rule and the first stage, in plain words."""
        return account(policy_of(self))

    @classmethod
    def load(
        cls, path: Location, *, net: "nn.Module | None" = None, text_model: Location | None = None
    ) -> Self:
        """Read what ``save`` or ``odrl fit`` wrote. Loading runs no code from the folder.

        Args:
            path: The folder.
            net: A module built as the fit's was, if the rule is your own. A copy of it takes the weights.
            text_model: Another copy of the fit's text encoder, if that has moved.
        """
        with loading(net):
            estimator = cls._loaded(path, text_model)
        with reading(path):
            estimator.rule_ = fitted_rule(estimator.policy_.scorer)
        return estimator.set_params(**settings_for(net, estimator.rule, estimator.policy_))

    @property
    def labels_(self) -> tuple[Label, ...]:
        return self.coding_.labels

    @property
    def price_(self) -> float:
        facts = policy_of(self).scorer.budget_facts
        return 0.0 if facts is None else facts["price"]
