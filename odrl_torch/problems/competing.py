"""Competing risks: the chance of some causes by the horizon, or the time lost to them.

An event of any cause completes a row, so the correction for censoring is that of any other time. Only the
prognosis of those still at risk differs, and it comes from a hazard for each cause.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from odrl_torch._curves import incidence_steps, worth_of_event
from odrl_torch.data.cells import Label
from odrl_torch.problems.censored import Block, CensoredProblem
from odrl_torch.problems.question import cause_name
from odrl_torch.stats.kaplan_meier import kaplan_meier

_LEAST_SURVIVAL = 1e-9  # a user's model may reach 0, beyond which it gives no hazard


@dataclass(frozen=True, eq=False, kw_only=True)
class CompetingProblem(CensoredProblem):
    """A fit models two hazards: of the causes that are asked about, and of the rest. A report models each.

    For a report, the nuisances' details hold every cause's target, as pseudo-outcomes of shape (n, causes) in
    ``"by_cause"`` and as predictions of shape (n, arms, causes) in ``"expected_by_cause"``. They hold
    its incidence likewise in ``"happened"`` and ``"incidence"``, with a last axis for ``curve_times``.

    Attributes:
        status: 0 for a censored row, and k for an event of the kth of ``codes``.
        codes: The causes: first those that are asked about, then those that compete.
        n_chosen: How many are asked about.
    """

    status: np.ndarray
    codes: tuple[Label, ...]
    n_chosen: int

    @property
    def chosen(self) -> np.ndarray:
        """Whether each row had an event of a cause that is asked about."""
        return self.event & (self.status <= self.n_chosen)

    def facts(self) -> dict[str, Any]:
        counts = {"events_by_arm": self.study.count_by_arm(self._in_time(self.chosen))}
        if len(self.codes) > self.n_chosen:
            counts["competing_by_arm"] = self.study.count_by_arm(self._in_time(self.event & ~self.chosen))
        return super().facts() | counts

    def take(self, rows: np.ndarray) -> Self:
        return replace(super().take(rows), status=self.status[rows])

    def _kinds_of_event(self) -> dict[str, np.ndarray]:
        if len(self.curve_times):
            return {cause_name([code]): self.status == k for k, code in enumerate(self.codes, start=1)}
        return {"events of interest": self.chosen, "competing events": self.event & ~self.chosen}

    def _known_outcome(self) -> Tensor:
        worth = worth_of_event(torch.tensor(self.study.outcome), self.horizon, self.asked.target)
        return worth * torch.from_numpy(self.chosen)

    def _unadjusted_mean(self) -> float:
        """Aalen and Johansen's, which weights each event by the inverse of Kaplan-Meier's follow-up."""
        study = self.study
        times, followed = kaplan_meier(study.outcome, self.event, study.weights, of_censoring=True)
        chance = np.append(1, followed)[np.searchsorted(times, study.outcome)]
        return float(np.average(self._known_outcome().numpy() / chance.clip(1e-12), weights=study.weights))

    def _outcomes(self, block: Block, curves: Tensor) -> dict[str, Tensor]:
        survival, steps = incidence_steps(curves.clamp(min=_LEAST_SURVIVAL))
        status, ends = torch.from_numpy(self.status[block.rows]), self.curve_times.tolist()
        # In a fit, the causes are gathered in two kinds.
        kind, n_chosen = (status, self.n_chosen) if ends else (1 + (status > self.n_chosen), 1)
        happened = block.event & (kind == torch.arange(1, len(curves) + 1)[:, None])
        follow_up = block.follow_up(self.horizon)
        correction = block.received(steps) * follow_up.step_weights(block.received(survival))

        def by_cause(ends: list[float], target: str) -> tuple[Tensor, Tensor]:
            """Pseudo-outcomes of shape (rows, kinds, ends), and predictions of (rows, arms, kinds, ends)."""
            own, on_grid = (
                torch.stack([worth_of_event(times, end, target) for end in ends], dim=1)
                for times in (block.time, block.grid)
            )
            outcomes = (happened * follow_up.weight)[..., None] * own + correction @ on_grid
            return outcomes.movedim(0, -2), (steps @ on_grid).movedim(0, -2)

        outcomes, means = (part[..., 0] for part in by_cause([self.horizon], self.asked.target))
        parts = {"outcome": outcomes[..., :n_chosen].sum(-1), "means": means[..., :n_chosen].sum(-1)}
        if ends:
            parts["happened"], parts["incidence"] = (part.float() for part in by_cause(ends, "incidence"))
            parts["survived"], parts["survival"] = (
                1 - parts[name].sum(-2) for name in ("happened", "incidence")
            )
            parts["by_cause"], parts["expected_by_cause"] = outcomes, means
        return parts
