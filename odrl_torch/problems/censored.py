"""A time to an event that is censored for some rows, at random given the covariates and the arm."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from odrl_torch._curves import FollowUp, expected_outcome, known_outcome, pseudo_outcome
from odrl_torch.memory import row_blocks, spill
from odrl_torch.nuisance.hazards import MOST_CELLS, Curves, Process
from odrl_torch.nuisance.learners import Learners, Task
from odrl_torch.nuisance.survival_models import predicts_survival
from odrl_torch.problems.nuisances import (
    LEAST_FOLLOW_UP,
    Nuisances,
    fit_nuisances,
    fit_propensity,
    with_pseudo_outcome,
)
from odrl_torch.problems.problem import Problem
from odrl_torch.stats.kaplan_meier import kaplan_meier

_CURVE_TIMES = 20  # at which an evaluation estimates survival

Parts = dict[str, np.ndarray]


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
            "outlook as those who stayed. The data cannot test this."
        )
        return [independent] * any(self.facts()["censored_by_arm"]) + super().assumptions()

    def learners(self, nuisance: Any) -> dict[str, Any]:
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
        self, learners: Learners, roles: Mapping[str, Any], *, arm_means: bool, outcome_mean: Any
    ) -> Nuisances:
        study = self.study
        if not self.censored.any() and not predicts_survival(roles["outcome"]):
            known = replace(study, outcome=self._known_outcome().numpy())
            plain = fit_nuisances(known, learners, roles, arm_means=arm_means, outcome_mean=outcome_mean)
            for_curves = len(self.curve_times) > 0
            details = self._cross_fit(replace(learners, weights={}), roles)[2] if for_curves else {}
            return replace(plain, outcome=known.outcome, details=details)
        propensity = fit_propensity(study, learners, roles["propensity"])[0]
        means, outcome, details = self._cross_fit(learners, roles)
        return with_pseudo_outcome(study, learners, propensity, means, outcome_mean, outcome, details)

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

    def _tasks(self, roles: Mapping[str, Any]) -> list[Task]:
        """The hazard of each kind of event, and last that of censoring."""
        study, tasks, earlier = self.study, [], np.zeros(len(self.study), bool)
        shared = study.arm, study.coding.labels, study.weights, self.horizon
        for name, happened in self._kinds_of_event().items():
            process = Process(name, study.outcome, self._in_time(happened), earlier, *shared)
            tasks.append(Task(process, roles["outcome"]))
            earlier = earlier | happened
        censoring = Process("censoring", study.outcome, self.censored, earlier, *shared)
        return [*tasks, Task(censoring, roles["censoring"])]

    def _cross_fit(
        self, learners: Learners, roles: Mapping[str, Any]
    ) -> tuple[np.ndarray, np.ndarray, Parts]:
        """Each arm's mean outcome, the pseudo-outcome and the details: means over a row's two splits."""
        tasks, totals = self._tasks(roles), Parts()
        width = MOST_CELLS * len(tasks) * (len(tasks) - 1) * self.study.n_arms  # the cells in a row's curves
        with learners.working(tasks):
            for split, *models in zip(learners.plan.splits, *learners.curve_models(tasks), strict=True):
                for block in row_blocks(len(split.predict), width):
                    rows = split.predict[block]
                    for name, part in self._summarise(rows, [model(rows) for model in models]).items():
                        if name not in totals:
                            totals[name] = spill(np.zeros((len(self.study), *part.shape[1:]), part.dtype))
                        totals[name][rows] += part / 2
        if len(self.curve_times):
            totals["curve_times"] = self.curve_times
        return totals.pop("means"), totals.pop("outcome"), totals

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
