"""An evaluation as its user meets it: the numbers, joined with their words."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from odrl_torch.errors import collect_doubts
from odrl_torch.inference.decisions import Basis
from odrl_torch.inference.findings import Findings
from odrl_torch.report import cautions, text, wording


class Evaluation(Findings):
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
        overlap_gains: Its gain over each constant and compared rule, with rows weighted by overlap.
        unsupported: For each gain, the share of rows in which it needs an arm that is next to never given.
        shares: The share of rows that the rule gives each arm.
        clip: The floor that was put on the propensities.
        n_clipped: The number of rows in which some arm's propensity was below it.
        decisions: The label that the rule gives each row; after `cross_evaluate`, the fit without that row.
        row_values: Each row's doubly robust score at that decision. ``value`` is their weighted mean.
        refits: After `cross_evaluate`, the policy fitted without each fold.
        folds: After `cross_evaluate`, each row's fold.
    """

    def __init__(self, basis: Basis, refits: Sequence[Any] = ()) -> None:
        super().__init__(basis)
        self.refits = tuple(refits)

    @property
    def verdict(self) -> str:
        """What the contrasts with the constant rules allow one to say, in plain words."""
        return wording.verdict(self)

    @property
    def notes(self) -> list[str]:
        """Reasons for caution that the data show, such as limited overlap."""
        return cautions.notes(self)

    def to_dict(self, diagnostics: bool = True) -> dict[str, Any]:
        """The evaluation as strict JSON values. It holds no row of the data."""
        return text.as_dict(self, diagnostics)

    def __str__(self) -> str:
        return text.as_text(self)

    def __repr__(self) -> str:
        return f"<Evaluation: value {self.estimate}>"


Arguments, Result = ParamSpec("Arguments"), TypeVar("Result")


def keeping_doubts(evaluate: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function that returns a report put in it every doubt that was raised on the way."""

    @wraps(evaluate)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with collect_doubts() as doubts:
            report = evaluate(*args, **kwargs)
        vars(report).setdefault("doubts", []).extend(doubts)
        return report

    return wrapped
