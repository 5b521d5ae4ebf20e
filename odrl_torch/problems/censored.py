"""A time to an event that is censored for some rows, at random given the covariates and the arm."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch

from odrl_torch._curves import expected_outcome, known_outcome, stand_in
from odrl_torch.memory import row_blocks
from odrl_torch.nuisance.learners import Learners
from odrl_torch.nuisance.survival.curves import fit_curves, working
from odrl_torch.nuisance.survival.own import predicts_survival
from odrl_torch.nuisance.survival.timeline import Curves, Process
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
_BLOCK_WIDTH = 128  # the most times in a row's two curves


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredProblem(Problem):
    """The study's outcome is the time of the event or of censoring, whichever came first.

    Attributes:
        event: Whether each row's event was seen.
        horizon: The end of the period of interest.
        target: "restricted_mean" for min(T, horizon), or "survival" for 1[T > horizon].
        curve_times: Times at which the nuisances also give survival: as stand-ins of shape (n, times) in
            ``details["survived"]``, and as predictions of shape (n, arms, times) in ``details["survival"]``.
    """

    roles: ClassVar[tuple[str, ...]] = (*Problem.roles, "censoring")

    event: np.ndarray
    curve_times: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def horizon(self) -> float:
        assert self.asked.horizon is not None
        return self.asked.horizon

    @property
    def target(self) -> str:
        return self.asked.target

    @property
    def censored(self) -> np.ndarray:
        """Whether each row was lost before the horizon. The others' outcomes are known."""
        return ~self.event & (self.study.outcome < self.horizon)

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0 if self.asked.is_chance else self.horizon

    def assumptions(self) -> list[str]:
        independent = (
            "Independent censoring: given the covariates and the arm, those who were censored had the same "
            "outlook as those who stayed. The data cannot test this."
        )
        return [independent] * any(self.facts()["censored_by_arm"]) + super().assumptions()

    def facts(self) -> dict[str, Any]:
        """With the counts of events and censored rows by the horizon, and Kaplan-Meier's mean outcome."""
        study = self.study
        censored = self.censored if study.observed is None else self.censored & study.observed
        times, curve = map(torch.from_numpy, kaplan_meier(study.outcome, self.event, study.weights))
        return study.facts() | {
            "outcome_mean": float(expected_outcome(times, curve, self.horizon, self.target)),
            "events_by_arm": study.count_by_arm(self.event & (study.outcome <= self.horizon)),
            "censored_by_arm": study.count_by_arm(censored),  # those with no time are counted as missing
        }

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
            known = replace(study, outcome=self._known_outcome())
            plain = fit_nuisances(known, learners, roles, arm_means=arm_means, outcome_mean=outcome_mean)
            for_curves = len(self.curve_times) > 0
            details = self._cross_fit(replace(learners, weights={}), roles)[2] if for_curves else {}
            return replace(plain, outcome=known.outcome, details=details)
        propensity = fit_propensity(study, learners, roles["propensity"])[0]
        means, outcome, details = self._cross_fit(learners, roles)
        return with_pseudo_outcome(study, learners, propensity, means, outcome_mean, outcome, details)

    def _known_outcome(self) -> np.ndarray:
        time, event = torch.tensor(self.study.outcome), torch.tensor(self.event)
        return known_outcome(time, event, self.horizon, self.target).numpy()

    def _cross_fit(
        self, learners: Learners, roles: Mapping[str, Any]
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Each arm's mean outcome, the stand-in and the details: all the means of a row's two uses."""
        study = self.study
        columns = study.outcome, self.event, study.arm, study.coding.labels, study.weights, self.horizon
        processes = Process(*columns, of_censoring=False), Process(*columns, of_censoring=True)
        totals: dict[str, np.ndarray] = {}
        with working(learners, (roles["outcome"], roles["censoring"])):
            models = fit_curves(learners, processes, (roles["outcome"], roles["censoring"]))
            for use, survival, censoring in zip(learners.plan.uses, *models, strict=True):
                for block in row_blocks(len(use.predict), _BLOCK_WIDTH * study.n_arms):
                    rows = use.predict[block]
                    for name, part in self._transform(rows, survival(rows), censoring(rows)).items():
                        if name not in totals:
                            totals[name] = np.zeros((len(study), *part.shape[1:]), part.dtype)
                        totals[name][rows] += part / 2
        if len(self.curve_times):
            totals["curve_times"] = self.curve_times
        return totals.pop("means"), totals.pop("outcome"), totals

    def _transform(self, rows: np.ndarray, survival: Curves, censoring: Curves) -> dict[str, np.ndarray]:
        """All that is needed of some rows' curves, which are too large to keep for every row."""
        times = np.union1d(survival.times, censoring.times)
        received = np.arange(len(rows)), self.study.arm[rows]
        by_arm, followed = survival.at(times), censoring.at(times)[received].clip(LEAST_FOLLOW_UP)
        own = self.study.outcome[rows], self.event[rows], times, by_arm[received], followed
        time, event, grid, alive, kept = map(torch.from_numpy, own)
        outcome, weight = stand_in(time, event, grid, alive, kept, self.horizon, self.target)
        parts = {
            "outcome": outcome.numpy(),
            "means": expected_outcome(grid, torch.from_numpy(by_arm), self.horizon, self.target).numpy(),
            "chance_complete": followed.min(axis=1, initial=1.0),
            "completion_weight": weight.numpy(),
        }
        if len(self.curve_times):
            counts = np.searchsorted(times, self.curve_times, side="right")
            survived = [
                stand_in(time, event, grid[:k], alive[:, :k], kept[:, :k], end, "survival")[0]
                for end, k in zip(self.curve_times.tolist(), counts, strict=True)
            ]
            parts["survived"] = torch.stack(survived, dim=1).float().numpy()
            parts["survival"] = survival.at(self.curve_times).astype(np.float32)
        return parts
