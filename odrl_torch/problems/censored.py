"""A time to an event that is censored for some rows, at random given the covariates and the arm."""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from odrl_torch._curves import FollowUp, expected_outcome, known_outcome, pseudo_outcome
from odrl_torch.memory import row_blocks, spill
from odrl_torch.nuisance.estimators import Learner
from odrl_torch.nuisance.hazards import MOST_CELLS, Curves, Process
from odrl_torch.nuisance.learners import Learners
from odrl_torch.nuisance.survival import curve_models, predicts_survival
from odrl_torch.problems.nuisances import LEAST_FOLLOW_UP, Nuisances, fit_propensity
from odrl_torch.problems.problem import Parts, Problem
from odrl_torch.stats.kaplan_meier import kaplan_meier

_CURVE_TIMES = 20  # at which an evaluation estimates survival


class Block(NamedTuple):
    """Some rows of a study, with their chance of being ``followed`` past each time of a ``grid``."""

    rows: np.ndarray
    time: Tensor
    event: Tensor
    arm: Tensor
    grid: Tensor
    followed: Tensor

    def received(self, by_arm: Tensor) -> Tensor:
        """Each row's curve under its own arm, from curves of shape (..., rows, arms, times)."""
        return by_arm[..., torch.arange(len(self.arm)), self.arm, :]

    def follow_up(self, horizon: float) -> FollowUp:
        return FollowUp(self.time, self.event, self.grid, self.followed, horizon)

    def pseudo_outcome(self, survival: Tensor, horizon: float, target: str) -> Tensor:
        own = self.received(survival)
        return pseudo_outcome(self.time, self.event, self.grid, own, self.followed, horizon, target)[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredProblem(Problem):
    """The study's outcome is the time of the event or of censoring, whichever came first.

    Attributes:
        event: Whether each row's event was seen.
        curve_times: Times at which the nuisances also give survival: as pseudo-outcomes of shape (n, times)
            in ``details["survived"]``, and as predictions of shape (n, arms, times) in ``"survival"``.
    """

    roles: ClassVar[tuple[str, ...]] = (*Problem.roles, "censoring")
    followed: ClassVar[str] = "staying uncensored to the horizon"

    event: np.ndarray
    curve_times: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def horizon(self) -> float:
        """The end of the period of interest."""
        assert self.asked.horizon is not None
        return self.asked.horizon

    @property
    def censored(self) -> np.ndarray:
        """Whether each row was lost before the horizon. The others' outcomes are known."""
        return ~self.event & (self.study.outcome < self.horizon)

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0 if self.asked.is_chance else self.horizon

    def facts(self) -> dict[str, Any]:
        """With the counts of events and censored rows by the horizon, and the unadjusted mean outcome."""
        study = self.study
        censored = self.censored if study.observed is None else self.censored & study.observed
        return study.facts() | {
            "outcome_mean": self._unadjusted_mean(),
            "events_by_arm": study.count_by_arm(self._in_time(self.event)),
            "censored_by_arm": study.count_by_arm(censored),  # those with no time are counted as missing
        }

    def assumptions(self) -> list[str]:
        independent = (
            "Independent censoring: given the covariates and the arm, those who were censored had the same "
            "later risk as those who stayed. The data cannot test this."
        )
        return [independent] * any(self.facts()["censored_by_arm"]) + super().assumptions()

    def learners(self, nuisance: object) -> dict[str, Learner]:
        """A survival model given for every role leaves the propensity to the default."""
        if predicts_survival(nuisance):
            nuisance = {"outcome": nuisance, "censoring": nuisance}
        return super().learners(nuisance)

    def for_report(self) -> Self:
        times = np.unique(self.study.outcome[self.event & (self.study.outcome < self.horizon)])
        if len(times) >= _CURVE_TIMES:
            times = np.linspace(0, self.horizon, _CURVE_TIMES + 1)[1:-1]
        return replace(self, curve_times=np.append(times, self.horizon))

    def take(self, rows: np.ndarray) -> Self:
        return replace(super().take(rows), event=self.event[rows])

    def fit_nuisances(
        self, learners: Learners, arm_means: bool, outcome_mean: np.ndarray | None
    ) -> Nuisances:
        if self.censored.any() or predicts_survival(learners.roles["outcome"]):
            propensity = fit_propensity(self.study, learners)[0]
            return self._with_pseudo_outcome(learners, propensity, outcome_mean, self._cross_fit(learners))
        known = replace(self.study, outcome=self._known_outcome().numpy())
        plain = Problem(known).fit_nuisances(learners, arm_means, outcome_mean)
        parts = self._cross_fit(replace(learners, weights={})) if len(self.curve_times) else {}
        details = {name: part for name, part in parts.items() if name not in ("outcome", "means")}
        return replace(plain, outcome=known.outcome, details=details)

    def _in_time(self, happened: np.ndarray) -> np.ndarray:
        return happened & (self.study.outcome <= self.horizon)

    def _kinds_of_event(self) -> dict[str, np.ndarray]:
        """The rows of each kind that has a hazard of its own, by its name. An earlier kind wins a tie."""
        return {"survival": self.event}

    def _known_outcome(self) -> Tensor:
        time, event = torch.tensor(self.study.outcome), torch.tensor(self.event)
        return known_outcome(time, event, self.horizon, self.asked.target)

    def _unadjusted_mean(self) -> float:
        times, curve = map(torch.from_numpy, kaplan_meier(self.study.outcome, self.event, self.study.weights))
        return float(expected_outcome(times, curve, self.horizon, self.asked.target))

    def _processes(self) -> list[Process]:
        """The hazard of each kind of event, and last that of censoring."""
        study, processes, earlier = self.study, [], np.zeros(len(self.study), bool)
        columns = study.outcome, study.weights, study.arm
        process = partial(Process, labels=study.coding.labels, horizon=self.horizon)
        for name, happened in self._kinds_of_event().items():
            processes.append(process(name, *columns, failed=self._in_time(happened), left_first=earlier))
            earlier = earlier | happened
        censoring = process("censoring", *columns, role="censoring", failed=self.censored, left_first=earlier)
        return [*processes, censoring]

    def _cross_fit(self, learners: Learners) -> Parts:
        """Each arm's mean outcome, the pseudo-outcome and the details: means over a row's two splits."""
        processes, totals = self._processes(), Parts()
        width = MOST_CELLS * len(processes) * (len(processes) - 1) * self.study.n_arms  # of a row's curves
        with learners.working(processes):
            for split, *models in zip(learners.plan.splits, *curve_models(learners, processes), strict=True):
                for block in row_blocks(len(split.predict), width):
                    rows = split.predict[block]
                    for name, part in self._summarise(rows, [model(rows) for model in models]).items():
                        if name not in totals:
                            totals[name] = spill(np.zeros((len(self.study), *part.shape[1:]), part.dtype))
                        totals[name][rows] += part / 2
        return totals | ({"curve_times": self.curve_times} if len(self.curve_times) else {})

    def _summarise(self, rows: np.ndarray, curves: list[Curves]) -> Parts:
        """All that is needed of some rows' curves, which are too large to keep for every row."""
        times = reduce(np.union1d, [one.times for one in curves])
        *events, censoring = (torch.from_numpy(one.at(times)) for one in curves)
        time, event, arm = (
            torch.from_numpy(c[rows]) for c in (self.study.outcome, self.event, self.study.arm)
        )
        followed = censoring[torch.arange(len(rows)), arm.long()].clamp(min=LEAST_FOLLOW_UP)
        block = Block(rows, time, event, arm.long(), torch.from_numpy(times), followed)
        parts = self._outcomes(block, torch.stack(events))
        parts["chance_complete"] = followed.amin(dim=1)
        parts["completion_weight"] = block.follow_up(self.horizon).weight
        return {name: part.numpy() for name, part in parts.items()}

    def _outcomes(self, block: Block, curves: Tensor) -> dict[str, Tensor]:
        """The pseudo-outcome and each arm's mean, from curves of shape (kinds, rows, arms, times)."""
        survival, horizon, target = curves[0], self.horizon, self.asked.target
        parts = {
            "outcome": block.pseudo_outcome(survival, horizon, target),
            "means": expected_outcome(block.grid, survival, horizon, target),
        }
        if ends := self.curve_times.tolist():
            survived = [block.pseudo_outcome(survival, end, "survival") for end in ends]
            expected = [expected_outcome(block.grid, survival, end, "survival") for end in ends]
            parts["survived"] = torch.stack(survived, dim=-1).float()
            parts["survival"] = torch.stack(expected, dim=-1).float()
        return parts
