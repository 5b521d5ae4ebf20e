"""The evaluation of a rule for a dose: its scores, the best single dose and the mean curve."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from odrl_torch.data.coding import Coding
from odrl_torch.inference.basis import RULE, Alternatives, Basis, Decisions, measure_of
from odrl_torch.inference.findings import Findings
from odrl_torch.inference.intervals import Intervals, Scores
from odrl_torch.problems.dose import RAREST, DoseCurves, evenly_chosen
from odrl_torch.stats.estimate import UNBOUNDED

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

    rows: DoseCurves = field(kw_only=False)
    doses: np.ndarray
    prices: np.ndarray
    amount: float

    @property
    def coding(self) -> Coding:
        return self.rows.problem.study.coding

    @property
    def measure(self) -> str:
        return measure_of(self.coding, costs=bool(self.rows.problem.unit_cost.any()))

    @property
    def bounds(self) -> tuple[float, float]:
        return UNBOUNDED if self.rows.problem.unit_cost.any() else self.rows.problem.bounds

    @cached_property
    def intervals(self) -> Intervals:
        return Intervals(self.sampling, self.rows.errors, [], self.rows.problem.study.repeats)

    @property
    def window(self) -> float:
        """The share of the people whose doses count as near an advised one."""
        return WINDOW * self.sampling.units**-0.25

    @cached_property
    def best_doses(self) -> dict[str, float]:
        """The best single dose within any limit on spending, and the best of all, by these rows' curves."""
        doses, weight = evenly_chosen(self.doses, _TRIED_DOSES), self.sampling.weight
        predicted = self.rows.predicted(np.tile(doses, (len(weight), 1)))
        values = weight @ (predicted - self.rows.problem.unit_cost[:, None] * doses)
        affordable = np.where(doses * (weight @ self.prices) <= self.amount, values, -np.inf)
        return {f"always {dose:g}": float(dose) for dose in doses[[affordable.argmax(), values.argmax()]]}

    @cached_property
    def constants(self) -> dict[str, Decisions]:
        return {name: self.always(dose) for name, dose in self.best_doses.items()}

    @property
    def alternatives(self) -> Alternatives:
        return Alternatives(self.best_doses, list(self.best_doses)[:1])

    def always(self, dose: float) -> Decisions:
        return Decisions(np.full((1, len(self.sampling.weight)), dose))

    def scores(self, decisions: Decisions) -> Scores:
        scores, weights = zip(
            *(self.rows.scores(doses, self.window) for doses in decisions.arms), strict=True
        )
        net = np.array(scores) - self.rows.problem.unit_cost * decisions.arms
        # A peak may be sharper than the curves show, so the cost that they show counts as an error.
        return Scores(net, weights[0], (), decisions.optimistic, self._smoothing_cost(decisions.own))

    def observed(self) -> Scores:
        problem = self.rows.problem
        net = self.coding.sign * problem.study.outcome - problem.unit_cost * problem.dose
        return Scores(net, np.zeros(len(net)))

    def unsupported(self, decisions: Decisions) -> np.ndarray:
        """Who would get a dose that people like them almost never got."""
        problem, doses = self.rows.problem, decisions.own
        return (problem.relative_chance(doses, self.rows.nuisances) < RAREST) | ~problem.was_seen(doses)

    def unsupported_share(self, name: str, difference: Scores) -> float:
        either = self.unsupported(self.rule) | self.unsupported(self.rivals.get(name, self.rule))
        return float(self.sampling.weight @ either)

    def _smoothing_cost(self, doses: np.ndarray) -> float:
        """By the curves, what would be lost if each dose were spread over the window about it."""
        problem = self.rows.problem
        ranks = problem.rank(doses)[:, None] + self.window * np.linspace(-0.4, 0.4, 5)
        predicted = self.rows.predicted(np.column_stack([doses, problem.quantile(ranks)]))
        return float(self.sampling.weight @ (predicted[:, 0] - predicted[:, 1:].mean(axis=1)))


class DoseFindings(Findings):
    """What an evaluation finds about a rule for a dose."""

    basis: DoseRules

    @property
    def best_dose(self) -> float:
        """The best dose to give everyone, within any limit on spending."""
        return next(iter(self.basis.best_doses.values()))

    @cached_property
    def curve(self) -> pd.DataFrame:
        """The value of giving everyone each of some doses, and the share for whom it is extrapolated."""
        basis, records = self.basis, []
        for dose in evenly_chosen(basis.doses, _CURVE_POINTS):
            value = basis.value(basis.scores(rule := basis.always(dose)))
            records.append((dose, value.value, *value.ci, basis.sampling.weight @ basis.unsupported(rule)))
        return pd.DataFrame(records, columns=["dose", "value", "low", "high", "unsupported"])

    @cached_property
    def doses(self) -> pd.DataFrame:
        """The mean and some percentiles of the doses that were given, and of those that are advised."""
        weight, columns = self.basis.sampling.weight, {}
        for name, doses in {"given": self.basis.rows.problem.dose, "advised": self.basis.rule.own}.items():
            order = np.argsort(doses)
            places = np.searchsorted(weight[order].cumsum(), [0.05, 0.25, 0.5, 0.75, 0.95])
            columns[name] = [weight @ doses, *doses[order][places]]
        return pd.DataFrame({"statistic": ["mean", "5%", "25%", "median", "75%", "95%"], **columns})

    @property
    def smoothing_cost(self) -> float:
        """By the curves, what would be lost if each dose were drawn from the window about the advised one."""
        return self.basis.scored[RULE].bias
