"""The evaluation of a regime: its scores, the fixed sequences to compare it with, and who followed it."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from odrl_torch.data.coding import Coding
from odrl_torch.data.stages import REWARDS_ALONE, Stage
from odrl_torch.inference.basis import FEWEST_PEOPLE, Alternatives, Basis, Decisions, measure_of
from odrl_torch.inference.comparison import comparison
from odrl_torch.inference.findings import Findings
from odrl_torch.inference.intervals import Choice, Intervals, Scores
from odrl_torch.policy.regime import NO_DECISION, FittedRegime, decode
from odrl_torch.problems.nuisances import RARE_PROPENSITY
from odrl_torch.problems.rows import propensity_floor
from odrl_torch.problems.stages.scores import ScoredTrajectories
from odrl_torch.problems.stages.trajectories import STAYED, StageData, Trajectories
from odrl_torch.stats.estimate import UNBOUNDED

MOST_SEQUENCES = 32  # each costs a round of outcome models


def fixed_sequences(paths: Trajectories) -> dict[str, Decisions | None]:
    """Each sequence of arms that is open to someone who follows it, by name. The most followed lead.

    Where the sequence's arm is closed to a person, they get their first open arm. A sequence ends at an arm
    that none of its followers received, and then has no decisions.
    """

    def extend(k: int, following: np.ndarray) -> Iterator[tuple[list[str], list[np.ndarray], int]]:
        if k == len(paths.stages):
            yield [], [], int(following.sum())
            return
        data = paths.stages[k]
        reachable = np.flatnonzero(data.available[following].any(axis=0)).tolist()
        for code in reachable or [0]:
            arms = np.where(data.available[:, code], code, data.available.argmax(axis=1))
            arms[~data.facing] = NO_DECISION
            name = [f"{data.stage.treatment} = {data.coding.labels[code]}"] if reachable else []
            if not reachable or (data.arm[following] == code).any():
                for names, later, followers in extend(k + 1, following & (arms == data.arm)):
                    yield [*name, *names], [arms, *later], followers
            else:
                yield name, [], 0

    found = sorted(extend(0, np.ones(len(paths), bool)), key=lambda sequence: -sequence[2])
    return {", ".join(names): Decisions(np.array([arms])) if count else None for names, arms, count in found}


def regime_measure(coding: Coding, stages: Sequence[Stage]) -> str:
    """What the value of a regime is a value of."""
    rewards = [f'"{stage.reward}"' for stage in stages if stage.reward]
    if coding.outcome_name == REWARDS_ALONE:
        text = f"mean of {' plus '.join(rewards)}"
    else:
        text = " plus ".join([measure_of(coding), *rewards])
    return text + " after costs" * any(stage.cost is not None for stage in stages)


@dataclass(frozen=True, eq=False)
class RegimeBasis(Basis):
    """A sequence of decisions. Each is made on the history that a person really had."""

    noun: ClassVar[str] = "regime"
    every_constant: ClassVar[str] = "every fixed sequence of treatments"

    rows: ScoredTrajectories
    policy: FittedRegime | None = None

    @property
    def paths(self) -> Trajectories:
        """The people."""
        return self.rows.paths

    @property
    def coding(self) -> Coding:
        return self.paths.coding

    @property
    def treatment(self) -> str:
        return ", then ".join(data.stage.treatment for data in self.paths.stages)

    @property
    def measure(self) -> str:
        return regime_measure(self.coding, [data.stage for data in self.paths.stages])

    @cached_property
    def bounds(self) -> tuple[float, float]:
        shifted = any(data.stage.reward or data.stage.cost is not None for data in self.paths.stages)
        return (0.0, 1.0) if not shifted and np.isin(self.paths.outcome, (0, 1)).all() else UNBOUNDED

    @cached_property
    def constants(self) -> dict[str, Decisions]:
        followed = [(name, fixed) for name, fixed in self._sequences.items() if fixed is not None]
        return dict(sorted(followed[:MOST_SEQUENCES], key=lambda pair: pair[0]))

    @property
    def alternatives(self) -> Alternatives:
        return Alternatives({}, list(self.constants), complete=len(self.constants) == len(self._sequences))

    @cached_property
    def intervals(self) -> Intervals:
        outcomes, predictions = self.rows.regressions(self.rule.own)
        choices, last_residuals = [], np.zeros(len(self.paths))
        for step in (step for data in self.paths.stages for step in data.choices):
            predicted, arm = predictions[step].take(step.own), step.study.arm[step.own]
            residuals = outcomes[step] - predicted.means[np.arange(len(arm)), arm]
            columns = predicted.chance, arm, outcomes[step], residuals, self.sampling.weight[step.people]
            floors = self.rows.floors[step], propensity_floor(step.study, None)
            choices.append(Choice(*columns, *floors, RARE_PROPENSITY * 2 / step.study.n_arms, step.people))
            last_residuals[step.people] = residuals
        return Intervals(self.sampling, last_residuals, choices, self.paths.repeats)

    def scores(self, decisions: Decisions) -> Scores:
        benefits = self.coding.sign * self.rows.scores(decisions.arms)
        weights, contrasts = self.weights(decisions), []
        for data, arms, weight in zip(self.paths.stages, decisions.own, weights, strict=False):
            arriving = weight * self.staying(data)
            for step in data.choices:
                contrasts.append(arriving[step.people, None] * np.eye(step.study.n_arms)[step.wanted(arms)])
        return Scores(benefits, weights[-1], contrasts, decisions.optimistic)

    def observed(self) -> Scores:
        return Scores(self.coding.sign * self.rows.scores(None), np.zeros(len(self.paths)))

    def too_close(self, one: Decisions, other: Decisions) -> bool:
        """Also where too few people followed either of them."""
        separating = int(np.sum(self.following(one)[-1] != self.following(other)[-1]))
        return min(self.support(one), self.support(other), separating) < FEWEST_PEOPLE

    def weights(self, decisions: Decisions) -> list[np.ndarray]:
        """Each person's inverse probability weight at the start and after each stage; 0 once they depart."""
        weights = [np.ones(len(self.paths))]
        for data, arms in zip(self.paths.stages, decisions.own, strict=True):
            weight = weights[-1] * (arms == data.arm)
            for step in data.steps:
                wanted = step.wanted(arms)
                chance = self.rows.chances[step][np.flatnonzero(step.own), wanted]
                followed = step.study.arm[step.own] == wanted
                weight[step.people] *= followed / np.maximum(chance, self.rows.floors[step] or 1e-12)
            weights.append(weight)
        return weights

    def following(self, decisions: Decisions) -> list[np.ndarray]:
        """Who still follows a regime, at the start and after each stage."""
        return [self.sampling.weight * weight > 0 for weight in self.weights(decisions)]

    def staying(self, data: StageData) -> np.ndarray:
        """The weights that make up for those who were lost just before a decision."""
        weight = np.ones(len(self.paths))
        for step in data.dropouts_before:
            chance = np.maximum(self.rows.chances[step][step.own, STAYED], self.rows.floors[step])
            weight[step.people] *= (step.study.arm[step.own] == STAYED) / chance
        return weight

    def support(self, decisions: Decisions) -> int:
        """The fewest followers: at the end, or among those with a choice at a stage that many reach.

        Those who face no later decision follow every regime, and would hide an arm that few received.
        """
        following = self.following(decisions)
        counts = [following[-1].sum()]
        for k, data in enumerate(self.paths.stages):
            if (choosing := following[k] & (data.available.sum(axis=1) > 1)).sum() >= FEWEST_PEOPLE:
                counts.append((choosing & following[k + 1]).sum())
        return int(min(counts))

    @cached_property
    def _sequences(self) -> dict[str, Decisions | None]:
        return fixed_sequences(self.paths)


class RegimeFindings(Findings):
    """What only a regime has: who followed it how far, and who would get what."""

    basis: RegimeBasis

    @property
    def refitted(self) -> bool:
        """Whether this is a cross-evaluation."""
        return bool(self.basis.refits)

    @property
    def independent(self) -> bool:
        """False where people seem to repeat, and the repeats could not be kept together."""
        return not self.basis.intervals.withheld

    @property
    def decisions(self) -> pd.DataFrame:
        """The label that the regime gives each person at each stage, on the history that they really had."""
        pairs = zip(self.basis.paths.stages, self.basis.rule.own, strict=True)
        labels = {data.stage.treatment: decode(data.coding.labels, arms) for data, arms in pairs}
        return pd.DataFrame(labels, self.basis.paths.table.index)

    @cached_property
    def followers(self) -> dict[str, int]:
        """The number of people who followed each fixed or compared regime to the end."""
        return {name: int(self.basis.following(one)[-1].sum()) for name, one in self.basis.rivals.items()}

    def comparable(self, name: str) -> bool:
        """Whether enough people followed the regime and one of the ``baselines`` to compare them."""
        return comparison(self.basis).comparable(name)

    def beats(self, name: str) -> bool:
        """Whether a gain over one of the ``baselines`` can be claimed."""
        return comparison(self.basis).beats(name)

    def support(self, plan: Decisions) -> int:
        """The fewest people on whom the figures of one of the evaluated regimes rest."""
        return self.basis.support(plan)

    @cached_property
    def stages(self) -> pd.DataFrame:
        """For each stage, overlap and how many people followed the regime that far."""
        basis, records = self.basis, []
        weights = [basis.sampling.weight * weight for weight in basis.weights(basis.rule)]
        for k, (data, arms) in enumerate(zip(basis.paths.stages, basis.rule.own, strict=True)):
            chance, floor = np.ones(len(arms)), np.zeros(len(arms))
            for step in data.choices:
                chance[step.people] = basis.rows.chances[step][np.flatnonzero(step.own), step.wanted(arms)]
                floor[step.people] = basis.rows.floors[step]
            options, after = data.available.sum(axis=1), weights[k + 1]
            choosing = (weights[k] > 0) & (options > 1)
            rare = chance[choosing] < RARE_PROPENSITY * 2 / options[choosing]
            records.append(
                {
                    "stage": data.stage.treatment,
                    "faced": int(data.facing.sum()),
                    "had_a_choice": int((options > 1).sum()),
                    "lost": data.n_lost,
                    "followed": int(np.count_nonzero(after)),
                    "effective_followers": after.sum() ** 2 / (after @ after or 1),
                    "lowest_propensity": chance[choosing].min(initial=1),
                    "share_rare": np.average(rare, weights=weights[k][choosing]) if choosing.any() else 0.0,
                    "clipped": int(np.sum((chance < floor) & (after > 0))),
                }
            )
        return pd.DataFrame(records)

    @cached_property
    def flow(self) -> pd.DataFrame:
        """If everyone followed the regime, the share who would go from each ``previous`` arm to each ``arm``.

        It comes from those who followed it that far, by inverse weighting. None stands for no decision.
        """
        basis, records, shares = self.basis, [], {NO_DECISION: 1.0}
        before = np.full(len(basis.paths), NO_DECISION)
        labels: list[Hashable] = [None]
        inverses = basis.weights(basis.rule)[:-1]
        for data, arms, inverse in zip(basis.paths.stages, basis.rule.own, inverses, strict=True):
            weight = basis.sampling.weight * inverse * basis.staying(data)
            names, reached = [*data.coding.labels, None], dict[int, float]()
            for previous, share in shares.items():
                among = weight * (before == previous)
                for code in np.unique(arms[among > 0]).tolist():
                    part = share * among[arms == code].sum() / among.sum()
                    reached[code] = reached.get(code, 0.0) + part
                    records.append((data.stage.treatment, labels[previous], names[code], part))
            before, shares, labels = arms, reached, names
        flow = pd.DataFrame(records, columns=["stage", "previous", "arm", "share"], dtype=object)
        return flow.astype({"share": float})
