"""An evaluation as its user meets it: the numbers, joined with their words and their doubts."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from sklearn.base import BaseEstimator

from odrl_torch.errors import InputError, collect_doubts
from odrl_torch.fitting.estimators import PolicyEstimator, policy_of, unfitted_copy, with_fit
from odrl_torch.fitting.policy import Fit
from odrl_torch.inference.basis import ArmBasis, Basis
from odrl_torch.inference.comparison import comparison
from odrl_torch.inference.findings import ArmFindings, Findings
from odrl_torch.inference.regime import RegimeFindings
from odrl_torch.report import sections, verdict
from odrl_torch.rules.registry import fitted_rule


class Report(Findings):
    """The words of any evaluation, whatever is decided."""

    refits: tuple[BaseEstimator, ...] = ()

    def __init__(self, basis: Basis, refits: Sequence[BaseEstimator] = ()) -> None:
        super().__init__(basis)
        self.refits = tuple(refits)

    @property
    def advice(self) -> str:
        """In plain words: use the rule, give everyone one treatment, or the data cannot tell."""
        return " ".join(verdict.advice(self.basis))

    @property
    def verdict(self) -> str:
        """What the contrasts with the rules that treat everyone alike allow one to say, in plain words."""
        return verdict.verdict(self.basis)

    @property
    def notes(self) -> list[str]:
        """Every reason for caution, from this evaluation and from the fit."""
        return sections.notes(self)

    def to_dict(self, diagnostics: bool = True) -> dict[str, Any]:
        """The evaluation as strict JSON values. It holds no row of the data."""
        return sections.as_dict(self, diagnostics)

    def __str__(self) -> str:
        return sections.as_text(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: value {self.estimate}>"


class Evaluation(Report, ArmFindings):
    """How good a rule is. `ODRL.evaluate`, `cross_evaluate` and `evaluate_decisions` return one.

    Print it for a summary. The diagnostics are computed when first asked for.

    Attributes:
        value: The mean outcome if everyone followed the rule, on y's own scale and sign, net of any costs.
        std_error: Its standard error.
        ci: Its 95% interval.
        estimate: Those three as an `Estimate`.
        seed: The seed of the nuisances. Passing it as ``random_state`` repeats the evaluation.
        optimistic: Whether the rule was trained on the evaluated rows.
        baselines: The values of "always <label>" for each arm, of "observed" practice, of "random allocation"
            in the rule's own shares where it has a budget, and of each rule in ``compare``.
        contrasts: The rule's paired gain over each of those. Positive is better, whichever way y runs.
        unsupported: For each gain, the share of rows in which it needs an arm that is almost never given.
        shares: The share of rows that the rule gives each arm.
        clip: The floor that was put on the propensities.
        n_clipped: The number of rows in which some arm's propensity was below it.
        row_values: Each row's doubly robust score at the rule's decision. ``value`` is their weighted mean.
        refits: After `cross_evaluate`, the policy fitted without each fold.
        folds: After `cross_evaluate`, each row's fold.
    """

    def __init__(
        self, basis: ArmBasis, refits: Sequence[BaseEstimator] = (), estimator: PolicyEstimator | None = None
    ) -> None:
        super().__init__(basis, refits)
        self._estimator = copy(estimator)  # a later fit of the caller's must not change what is recommended

    def recommended_policy(self) -> PolicyEstimator:
        """The policy that ``recommendation`` names, as an ODRL that can predict, be saved and be exported.

        That is the rule itself, or one that gives everyone the recommended arm.
        """
        found = comparison(self.basis)
        if self._estimator is None:
            raise InputError(
                "Only decisions were evaluated, so there is no policy to return. See report.recommendation."
            )
        if found.beats_allowed and found.better_alternatives:
            raise InputError(
                "No policy is recommended: the rule does worse than observed practice, and one treatment for "
                "everyone does worse still."
            )
        if found.beats_allowed:
            if self.basis.policy is None:
                raise InputError(
                    "The rule is recommended, but only its refits were made. Fit the policy to all these "
                    "rows, with the same settings, and use that."
                )
            return copy(self._estimator)
        if not self.basis.alternatives.keeps_limits:
            raise InputError(
                "No policy is recommended: the data do not support the rule, and no one treatment can be "
                "given to everyone within its limits."
            )
        source = self._estimator if self.basis.policy else self.refits[0]
        constant = policy_of(source).constant(list(self.basis.constants).index(found.fallback))
        if self.optimistic or not found.best_constant.settled:
            constant.add_doubts([f"The evaluation did not show that this treatment is best. {self.advice}"])
        unlimited = dict.fromkeys(("budget", "limits", "baseline", "confidence"))
        estimator = unfitted_copy(source).set_params(rule="tree", **unlimited)
        return with_fit(estimator, Fit(constant, fitted_rule(constant.scorer), None))


class RegimeEvaluation(Report, RegimeFindings):
    """How good a regime is. Print it for a summary, or pass it to ``html_report``.

    Attributes:
        value: The mean outcome if everyone followed the regime, with rewards added and net of costs.
        std_error: Its standard error.
        ci: Its 95% interval.
        estimate: Those three as an `Estimate`.
        optimistic: Whether the regime was trained on the evaluated people.
        baselines: The values of each fixed sequence, such as "a1 = 0, a2 = 1", of "observed" practice, and of
            each regime in ``compare``.
        contrasts: The regime's paired gain over each of those. Positive is better, whichever way y runs.
        row_values: Each person's score. ``value`` is their weighted mean.
        seed: The seed of the nuisances.
        refits: After cross-evaluation, the regime fitted without each fold.
    """


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=Report)


def keeping_doubts(evaluate: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function that returns a report put in it every doubt that was raised on the way."""

    @wraps(evaluate)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with collect_doubts() as doubts:
            report = evaluate(*args, **kwargs)
        report.basis.doubts.extend(doubts)
        return report

    return wrapped
