"""The evaluation of a rule for a dose: its scores, the best single dose and the mean curve."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from odrl_torch.data.coding import Coding
from odrl_torch.data.features import Repeats
from odrl_torch.inference.basis import Basis, Decisions, plain_measure, with_costs
from odrl_torch.inference.findings import Findings
from odrl_torch.inference.intervals import Scores
from odrl_torch.problems.dose import RAREST, DoseCurves, evenly_chosen
from odrl_torch.stats.estimate import Estimate

WINDOW = 0.4  # times n^(-1/4), which shrinks fast enough for the smoothing's bias to vanish beside the noise
_CURVE_POINTS, _TRIED_DOSES = 9, 50


@dataclass(frozen=True, eq=False, kw_only=True)
class DoseRules(Basis):
    """Decisions are doses.

    Attributes:
        doses: Those that the rule was allowed.
        prices: What each person's every unit takes of a limit on spending.
        amount: That limit, which is infinite if there is none.
    """

    every_constant: ClassVar[str] = "giving everyone the same dose"

    doses: np.ndarray
    prices: np.ndarray
    amount: float

    @property
    def curves(self) -> DoseCurves:
        return self.rows

    @property
    def coding(self) -> Coding:
        return self.curves.problem.study.coding

    @property
    def measure(self) -> str:
        measure = plain_measure(self.coding)
        return with_costs(measure, self.coding) if self._has_costs else measure

    @property
    def residuals(self) -> np.ndarray:
        return self.curves.errors

    @property
    def repeats(self) -> Repeats | None:
        return self.curves.problem.study.repeats

    @property
    def bounds(self) -> tuple[float, float]:
        return super().bounds if self._has_costs else self.curves.problem.bounds

    @property
    def window(self) -> float:
        """The share of the people whose doses count as near an advised one."""
        return WINDOW * self.sampling.units**-0.25

    @cached_property
    def labels(self) -> dict[str, float]:
        """The best single dose by these people's curves, and the best within any limit on spending."""
        doses, weight = evenly_chosen(self.doses, _TRIED_DOSES), self.sampling.weight
        predicted = self.curves.predicted(np.tile(doses, (len(weight), 1)))
        values = weight @ (predicted - self.curves.problem.unit_cost[:, None] * doses)
        affordable = np.where(doses * (weight @ self.prices) <= self.amount, values, -np.inf)
        return {f"always {dose:g}": float(dose) for dose in doses[[affordable.argmax(), values.argmax()]]}

    @cached_property
    def constants(self) -> dict[str, Decisions]:
        return {name: self.always(dose) for name, dose in self.labels.items()}

    @property
    def allowed(self) -> list[str]:
        return list(self.labels)[:1]

    def always(self, dose: float) -> Decisions:
        return Decisions(np.full((1, len(self.residuals)), dose))

    def scores(self, decisions: Decisions) -> Scores:
        scores, weights = zip(
            *(self.curves.scores(doses, self.window) for doses in decisions.arms), strict=True
        )
        net = np.array(scores) - self.curves.problem.unit_cost * decisions.arms
        return Scores(net, weights[0], [self.smoothing_costs(decisions.own)], decisions.optimistic)

    def smoothing_costs(self, doses: np.ndarray) -> np.ndarray:
        """By the curves, what each person would lose if their dose were spread over the window about it."""
        problem = self.curves.problem
        ranks = problem.rank(doses)[:, None] + self.window * np.linspace(-0.4, 0.4, 5)
        predicted = self.curves.predicted(np.column_stack([doses, problem.quantile(ranks)]))
        return predicted[:, 0] - predicted[:, 1:].mean(axis=1)

    def value(self, scores: Scores, inside: np.ndarray | None = None) -> Estimate:
        return self._allowing_for_smoothing(super().value(scores, inside), scores)

    def gain(self, difference: Scores, inside: np.ndarray | None = None) -> Estimate:
        return self._allowing_for_smoothing(super().gain(difference, inside), difference)

    def observed(self) -> Scores:
        problem = self.curves.problem
        net = self.coding.sign * problem.study.outcome - problem.unit_cost * problem.dose
        return Scores(net, np.zeros(len(net)))

    def unsupported(self, decisions: Decisions) -> np.ndarray:
        """Who would get a dose that people like them almost never got."""
        problem, doses = self.curves.problem, decisions.own
        return (problem.relative_chance(doses, self.curves.nuisances) < RAREST) | ~problem.was_seen(doses)

    def _allowing_for_smoothing(self, estimate: Estimate, scores: Scores) -> Estimate:
        """A peak may be sharper than the curves show, so the cost that they show counts as an error."""
        cost = sum(self.sampling.weight @ costs for costs in scores.contrasts)
        return replace(estimate, std_error=float(np.hypot(estimate.std_error, cost)))

    @property
    def _has_costs(self) -> bool:
        return bool(self.curves.problem.unit_cost.any())


class DoseFindings(Findings):
    """What an evaluation finds about a rule for a dose."""

    basis: DoseRules

    def __init__(self, basis: DoseRules) -> None:
        super().__init__(basis)
        own, others = basis.unsupported(basis.rule), basis.constants | basis.others
        for name in self.contrasts:
            either = own | basis.unsupported(others[name]) if name in others else own
            self.unsupported[name] = float(basis.sampling.weight @ either)

    @property
    def best_dose(self) -> float:
        """The best dose to give everyone, within any limit on spending."""
        return self.basis.labels[self.basis.allowed[0]]

    @cached_property
    def curve(self) -> pd.DataFrame:
        """The value of giving everyone each of some doses, and the share for whom it is extrapolated."""
        basis, records = self.basis, []
        for dose in evenly_chosen(basis.doses, _CURVE_POINTS):
            value = basis.value(basis.scores(basis.always(dose)))
            records.append(
                (dose, value.value, *value.ci, basis.sampling.weight @ basis.unsupported(basis.always(dose)))
            )
        return pd.DataFrame(records, columns=["dose", "value", "low", "high", "unsupported"])

    @cached_property
    def doses(self) -> pd.DataFrame:
        """The mean and some percentiles of the doses that were given, and of those that are advised."""
        weight, columns = self.basis.sampling.weight, {}
        for name, doses in {"given": self.basis.curves.problem.dose, "advised": self.basis.rule.own}.items():
            order = np.argsort(doses)
            places = np.searchsorted(weight[order].cumsum(), [0.05, 0.25, 0.5, 0.75, 0.95])
            columns[name] = [weight @ doses, *doses[order][places]]
        return pd.DataFrame({"statistic": ["mean", "5%", "25%", "median", "75%", "95%"], **columns})

    @cached_property
    def smoothing_cost(self) -> float:
        """By the curves, what would be lost if each dose were drawn from the window about the advised one."""
        return float(self.basis.sampling.weight @ self.basis.smoothing_costs(self.basis.rule.own))
