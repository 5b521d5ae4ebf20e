"""``DoseODRL``: how much to give, or what to charge."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odrl_torch.checks.leaks import warn_about_study
from odrl_torch.data.cells import Label
from odrl_torch.data.frames import as_numbers
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError, check_number, collect_doubts
from odrl_torch.evaluation.dose import DoseEvaluation, cross_evaluate_dose, evaluate_dose
from odrl_torch.evaluation.result import keeping_doubts
from odrl_torch.fitting.dose import fit_dose
from odrl_torch.fitting.estimators import PolicyEstimator, policy_of, recipe_of
from odrl_torch.limits.kinds import Limits
from odrl_torch.policy.allocation import warn_if_exceeded
from odrl_torch.policy.dose import DoseScorer, usual_range
from odrl_torch.problems.dose import DoseProblem, read_dose_problem
from odrl_torch.problems.reading import read_problem
from odrl_torch.report.dose import dose_account
from odrl_torch.rules.base import Rule

__all__ = ["DoseEvaluation", "DoseODRL"]

# Why each argument of ODRL is refused.
_REFUSED = {
    ("budget", "control", "baseline", "confidence", "by"): (
        "it is about arms. To restrict a dose, give a Spend limit, bounds= or a cost"
    ),
    ("horizon", "target", "cause", "censored", "event", "missing_outcome"): (
        "censored and missing outcomes can be corrected only for arms. Use ODRL, with the dose in bands"
    ),
    (
        "objective",
        "denoise",
    ): "raw gains would favour common doses, so they are always denoised. Leave it out",
    ("propensity", "clip"): "the chance of each dose is always estimated, even in a trial. Leave it out",
    ("text", "text_model", "standardize", "collate_fn", "num_workers"): (
        "X must be a table of numbers and labels. Turn any other input into columns first"
    ),
}
_AS_USUAL = {("denoise", "True"), ("objective", "odrl"), ("missing_outcome", "error")}


class DoseODRL(PolicyEstimator):
    """Learn each person's dose, discount or price, among those that people like them were seen to get.

    Args:
        rule: "net", "tree" or "linear"; a ``TreeRule``; or a ``NetRule`` for its ``hidden`` and ``trainer``.
        nuisance: The models of the dose and the outcome, as for ``ODRL``. They must be able to regress.
        n_folds: The number of cross-fitting folds.
        higher_is_better: The direction of a numeric outcome.
        good_outcome: The better label of an outcome with two.
        tailor: The covariates that the rule may read. The nuisances adjust for all.
        limits: A list of one ``Spend``, whose price is that of each unit.
        random_state: The seed.
        verbose: Whether to show progress bars.
        accelerator: Where the nets train: "auto" takes a GPU if there is one.
        sketch: Whether to keep a coarse sketch of the training rows, by which ``evaluate`` recognises them.
        **refused: The other settings of ``ODRL`` are refused, with the reason.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X, mg = rng.uniform(-1, 1, (400, 2)), rng.uniform(0, 20, 400)
        >>> y = rng.normal(-((mg - 10 - 5 * X[:, 0]) ** 2))
        >>> policy = DoseODRL("linear", "linear", random_state=0).fit(X, y, treatment=mg)
        >>> policy.predict([[-0.6, 0], [0.6, 0]]).round().tolist()
        [7.0, 13.0]
    """

    _gives_doses = True

    def __init__(
        self,
        rule: str | Rule = "net",
        nuisance: Any = "net",
        *,
        n_folds: int = 5,
        higher_is_better: bool = True,
        good_outcome: Label | None = None,
        tailor: Any = None,
        limits: Limits = None,
        random_state: int | None = None,
        verbose: bool = False,
        accelerator: str = "auto",
        sketch: bool = True,
        **refused: object,
    ) -> None:
        _refuse(refused)
        self.rule = rule
        self.nuisance = nuisance
        self.n_folds = n_folds
        self.higher_is_better = higher_is_better
        self.good_outcome = good_outcome
        self.tailor = tailor
        self.limits = limits
        self.random_state = random_state
        self.verbose = verbose
        self.accelerator = accelerator
        self.sketch = sketch

    def fit(
        self,
        X: object,
        y: ArrayLike,
        *,
        treatment: ArrayLike,
        cost: ArrayLike | None = None,
        bounds: Sequence[float] | None = None,
        doses: Sequence[float] | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        workdir: str | os.PathLike[str] | None = None,
        **refused: object,
    ) -> Self:
        """Learn the rule.

        Args:
            X: A table of covariates.
            y: Outcomes.
            treatment: Each person's dose.
            cost: The cost of each unit, in the outcome's units: a number, or one for each person.
            bounds: The lowest and the highest dose that the rule may give.
            doses: The only doses that it may give, such as the sizes of the tablets.
            sample_weight: Non-negative weights.
            groups: Cluster labels. No fold splits a cluster.
            workdir: A folder that keeps the first stage, for a fit that is started again.
            **refused: The other arguments of ``ODRL.fit`` are refused, with the reason.
        """
        _refuse(refused)
        with collect_doubts() as doubts:
            problem = self._read(X, y, treatment, cost, sample_weight=sample_weight, groups=groups)
            folder = None if workdir is None else Path(workdir)
            self.policy_ = fit_dose(problem, recipe_of(self), problem.allowed(bounds, doses), folder)
        self.policy_.add_doubts(doubt.saved for doubt in doubts)
        return self

    def predict(self, X: object) -> np.ndarray:
        """Each person's dose. A table with names needs only the columns that the rule uses."""
        policy = policy_of(self)
        doses = policy.scores(policy.read_new(X))
        warn_if_exceeded(policy, X, doses)
        return doses

    def dose_range(self, X: object) -> pd.DataFrame:
        """The ``low`` and ``high`` doses that people like each one got, and whether they ``limited`` it."""
        scorer, inputs = self._scorer, policy_of(self).read_new(X)
        low, high = usual_range(scorer.usual, scorer.doses, inputs)
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame({"low": low, "high": high, "limited": scorer.is_limited(inputs)}, index)

    def effect(
        self, X: object, *, doses: ArrayLike | None = None, reference: float | None = None
    ) -> np.ndarray:
        """Each person's curve, of shape (n, doses), in y's own units and sign and before any cost.

        Args:
            X: Covariates.
            doses: Where to read the curves. None is ``doses_``.
            reference: The dose that they are compared with. None is the lowest that several people had.
        """
        return self._effects(X, doses, reference, 0.0)[0]

    def effect_interval(
        self,
        X: object,
        *,
        doses: ArrayLike | None = None,
        reference: float | None = None,
        level: float = 0.95,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ends of an interval about each ``effect``."""
        check_number("level, a share such as 0.95,", level, 0.01, 0.9999)
        return self._effects(X, doses, reference, NormalDist().inv_cdf((1 + level) / 2))

    @keeping_doubts
    def evaluate(
        self,
        X: object,
        y: ArrayLike,
        *,
        treatment: ArrayLike,
        cost: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        compare: Mapping[str, ArrayLike] | None = None,
        adjust: Any = None,
        nuisance: Any = None,
        random_state: int | None = None,
        **refused: object,
    ) -> DoseEvaluation:
        """The rule's doubly robust value on held-out people, with intervals, contrasts and the mean curve.

        The arguments are those of ``fit`` and of ``ODRL.evaluate``. ``compare`` gives further rules by
        name, each one dose or a dose for each person.
        """
        _refuse(refused)
        columns = {"treatment": treatment, "cost": cost, "sample_weight": sample_weight, "groups": groups}
        return evaluate_dose(self, X, y, columns, compare, adjust, nuisance, random_state)

    @keeping_doubts
    def cross_evaluate(
        self,
        X: object,
        y: ArrayLike,
        *,
        treatment: ArrayLike,
        cost: ArrayLike | None = None,
        bounds: Sequence[float] | None = None,
        doses: Sequence[float] | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        compare: Mapping[str, ArrayLike] | None = None,
        nuisance: Any = None,
        n_folds: int = 5,
        random_state: int | None = None,
        **refused: object,
    ) -> DoseEvaluation:
        """Refit a copy without each fold in turn, and score it on the fold left out.

        The arguments are those of ``fit`` and ``evaluate``. A fitted rule keeps its doses by default.
        """
        _refuse(refused)
        problem = self._read(X, y, treatment, cost, sample_weight=sample_weight, groups=groups)
        inherits = hasattr(self, "policy_") and bounds is None and doses is None
        allowed = self.doses_ if inherits else problem.allowed(bounds, doses)
        return cross_evaluate_dose(self, problem, allowed, X, compare, nuisance, n_folds, random_state)

    def describe(self) -> str:
        """A short account of the data and the rule, in plain words."""
        return dose_account(policy_of(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what ``save`` or ``odrl fit`` wrote. Loading runs no code from the folder."""
        return cls._loaded(path)

    @property
    def doses_(self) -> np.ndarray:
        """The doses that the rule may give, in order."""
        return self._scorer.doses

    @property
    def _scorer(self) -> DoseScorer:
        return cast(DoseScorer, policy_of(self).scorer)

    def _read(
        self, X: object, y: ArrayLike, treatment: ArrayLike, cost: ArrayLike | None, **columns: Any
    ) -> DoseProblem:
        settings = {name: getattr(self, name) for name in ("higher_is_better", "good_outcome", "tailor")}
        problem = read_dose_problem(
            X, y, treatment, cost, lambda arms: read_problem(X, y, treatment=arms, **columns, **settings)
        )
        warn_about_study(problem.study)
        return problem

    def _effects(
        self, X: object, doses: ArrayLike | None, reference: float | None, errors: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curves less and plus some standard errors."""
        policy, effects = policy_of(self), self._scorer.effects
        reference = policy.summary["reference"] if reference is None else reference
        wanted = self.doses_ if doses is None else as_numbers("doses", np.ravel(doses), np.size(doses))
        check_number("reference", reference, -np.inf)
        both, (low, high) = np.append(reference, wanted), effects.basis.points[[0, -1]]
        if (outside := np.abs(both - both.clip(low, high)) > np.ptp(self.doses_) / 100).any():
            raise InputError(
                f"The curves are known for doses from {low:g} to {high:g}, but got {both[outside][0]:g}. "
                "Give doses= and reference= within that range."
            )
        inputs = cast(Covariates, policy.read_new(X, effects.columns_used))
        curves = policy.coding.sign * effects.curves(inputs, both)
        mean = curves[:, 1:] - curves[:, :1]
        reach = errors * effects.spread(inputs, wanted, reference) if errors else 0.0
        largest = policy.summary["largest_effect"] or np.inf
        return (mean - reach).clip(-largest, largest), (mean + reach).clip(-largest, largest)


def _refuse(given: Mapping[str, object]) -> None:
    for name, value in given.items():
        reason = next((reason for names, reason in _REFUSED.items() if name in names), None)
        if reason is None:
            raise TypeError(f"DoseODRL takes no argument {name!r}.")
        if value is not None and (name, str(value)) not in _AS_USUAL:
            raise InputError(f"{name}= does not combine with a dose: {reason}.")
