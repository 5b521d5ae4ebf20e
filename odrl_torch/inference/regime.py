"""What an evaluation finds about a regime: its value, its gains, and who followed it how far."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.inference.decisions import OBSERVED
from odrl_torch.policy.regime import NO_DECISION, FittedRegime, decode
from odrl_torch.problems.nuisances import RARE_PROPENSITY
from odrl_torch.problems.stages.scores import ScoredCourse
from odrl_torch.problems.stages.trajectories import STAYED, StageData, Trajectories
from odrl_torch.stats.estimate import Estimate

MOST_SEQUENCES = 32  # each costs a round of outcome models
FEWEST_PEOPLE = 20  # an interval that rests on fewer followers, or fewer differences, supports no claim


@dataclass(frozen=True, eq=False)
class Plan:
    """A regime's arm for each person at each stage, on the history that they really had.

    Attributes:
        arms: For each stage, codes of shape (1, n), or (folds, n) for refits, as in ``Sampling.mean``.
        optimistic: Whether the regime was trained on these people.
        checked: False where that could not be told.
    """

    arms: Sequence[np.ndarray]
    optimistic: bool = False
    checked: bool = True

    @property
    def own(self) -> list[np.ndarray]:
        """The decisions that are being evaluated."""
        return [arms[0] for arms in self.arms]


def fixed_sequences(course: Trajectories) -> dict[str, Plan | None]:
    """Each sequence of arms that is open to someone who follows it, by name. The most followed lead.

    Where the sequence's arm is closed to a person, they get their first open arm. A sequence ends at an arm
    that none of its followers received, and then has no plan.
    """

    def extend(k: int, following: np.ndarray) -> Iterator[tuple[list[str], list[np.ndarray], int]]:
        if k == len(course.legs):
            yield [], [], int(following.sum())
            return
        leg = course.legs[k]
        reachable = np.flatnonzero(leg.available[following].any(axis=0)).tolist()
        for code in reachable or [0]:
            arms = np.where(leg.available[:, code], code, leg.available.argmax(axis=1))
            arms[~leg.facing] = NO_DECISION
            name = [f"{leg.stage.treatment} = {leg.coding.labels[code]}"] if reachable else []
            if not reachable or (leg.arm[following] == code).any():
                for names, later, followers in extend(k + 1, following & (arms == leg.arm)):
                    yield [*name, *names], [arms[None], *later], followers
            else:
                yield name, [], 0

    sequences = sorted(extend(0, np.ones(len(course), bool)), key=lambda sequence: -sequence[2])
    return {", ".join(names): Plan(arms) if followers else None for names, arms, followers in sequences}


class RegimeFindings:
    """The numbers of a regime's evaluation. ``RegimeEvaluation`` documents them."""

    def __init__(
        self, scored: ScoredCourse, plan: Plan, others: dict[str, Plan], regime: FittedRegime | None
    ) -> None:
        self.scored, self.plan, self.regime = scored, plan, regime
        self.course, self.seed, self.optimistic = scored.course, scored.seed, plan.optimistic
        sequences = fixed_sequences(self.course)
        followed = [(name, fixed) for name, fixed in sequences.items() if fixed is not None]
        self.sequences = dict(sorted(followed[:MOST_SEQUENCES], key=lambda pair: pair[0]))
        self.all_compared, self.plans = len(sequences) == len(self.sequences), self.sequences | others
        scores = scored.scores(plan.arms)
        self.row_values, self.estimate = scores[0], self._mean(scores, plan.optimistic)
        self.value, self.std_error, self.ci = self.estimate.value, self.estimate.std_error, self.estimate.ci
        self.baselines: dict[str, Estimate] = {}
        self.contrasts: dict[str, Estimate] = {}
        for name, other in {**self.sequences, OBSERVED: None, **others}.items():
            theirs = scored.scores(None if other is None else other.arms)
            seen = other is not None and other.optimistic
            self.baselines[name] = self._mean(theirs, seen)
            gains = self.course.coding.sign * (scores - theirs)
            self.contrasts[name] = self._mean(gains, seen or plan.optimistic)

    @property
    def refitted(self) -> bool:
        """Whether this is a cross-evaluation."""
        return len(self.plan.arms[0]) > 1

    @property
    def independent(self) -> bool:
        """False where people seem to repeat, and the repeats could not be kept together."""
        return self.course.repeats is None or self.course.repeats.grouped

    @property
    def decisions(self) -> pd.DataFrame:
        """The label that the regime gives each person at each stage, on the history that they really had."""
        pairs = zip(self.course.legs, self.plan.own, strict=True)
        labels = {leg.stage.treatment: decode(leg.coding.labels, arms) for leg, arms in pairs}
        return pd.DataFrame(labels, self.course.table.index)

    @cached_property
    def followers(self) -> dict[str, int]:
        """The number of people who followed each fixed or compared regime to the end."""
        return {name: int(np.count_nonzero(self._weights(plan)[-1])) for name, plan in self.plans.items()}

    def comparable(self, name: str) -> bool:
        """Whether enough people followed both regimes, and enough followed only one, to compare them."""
        both = self.plan, self.plans[name]
        ours, theirs = (self._weights(plan)[-1] > 0 for plan in both)
        return min(*map(self.support, both), int((ours != theirs).sum())) >= FEWEST_PEOPLE

    def support(self, plan: Plan) -> int:
        """The fewest followers: at the end, or among those with a choice at a stage that many reach.

        Those who face no later decision follow every regime, and would hide an arm that few received.
        """
        following = [weight > 0 for weight in self._weights(plan)]
        counts = [following[-1].sum()]
        for k, leg in enumerate(self.course.legs):
            if (choosing := following[k] & (leg.available.sum(axis=1) > 1)).sum() >= FEWEST_PEOPLE:
                counts.append((choosing & following[k + 1]).sum())
        return int(min(counts))

    def beats(self, name: str) -> bool:
        """Whether a gain over a fixed sequence can be claimed."""
        trusted = not self.optimistic and self.independent and self.comparable(name)
        return bool(trusted and self.contrasts[name].ci[0] > 0)

    @property
    def beats_constants(self) -> bool:
        """Whether the data show a gain over every fixed sequence."""
        return self.all_compared and all(map(self.beats, self.sequences))

    @cached_property
    def stages(self) -> pd.DataFrame:
        """For each stage, overlap and how many people followed the regime that far."""
        weights, records = self._weights(self.plan), []
        for k, (leg, arms) in enumerate(zip(self.course.legs, self.plan.own, strict=True)):
            chance, after = self._chance(leg, arms), weights[k + 1]
            options = leg.available.sum(axis=1)
            choosing = (weights[k] > 0) & (options > 1)
            rare = chance[choosing] < RARE_PROPENSITY * 2 / options[choosing]
            records.append(
                {
                    "stage": leg.stage.treatment,
                    "faced": int(leg.facing.sum()),
                    "had_a_choice": int((options > 1).sum()),
                    "lost": leg.n_lost,
                    "followed": int(np.count_nonzero(after)),
                    "effective_followers": after.sum() ** 2 / (after @ after or 1),
                    "lowest_propensity": chance[choosing].min(initial=1),
                    "share_rare": np.average(rare, weights=weights[k][choosing]) if choosing.any() else 0.0,
                    "clipped": self._clipped(leg, arms, after > 0),
                }
            )
        return pd.DataFrame(records)

    @cached_property
    def flow(self) -> pd.DataFrame:
        """If everyone followed the regime, the share who would go from each ``previous`` arm to each ``arm``.

        It comes from those who followed it that far, by inverse weighting. None stands for no decision.
        """
        records, before, shares = [], np.full(len(self.course), NO_DECISION), {NO_DECISION: 1.0}
        labels: list[Any] = [None]
        for leg, arms, weight in zip(self.course.legs, self.plan.own, self._weights(self.plan), strict=False):
            weight = weight * self._staying(leg)
            names, reached = [*leg.coding.labels, None], dict[int, float]()
            for previous, share in shares.items():
                among = weight * (before == previous)
                for code in np.unique(arms[among > 0]).tolist():
                    part = share * among[arms == code].sum() / among.sum()
                    reached[code] = reached.get(code, 0.0) + part
                    records.append((leg.stage.treatment, labels[previous], names[code], part))
            before, shares, labels = arms, reached, names
        flow = pd.DataFrame(records, columns=["stage", "previous", "arm", "share"], dtype=object)
        return flow.astype({"share": float})

    def _mean(self, scores: np.ndarray, optimistic: bool) -> Estimate:
        """With no interval where people seem to repeat, as for a single decision."""
        estimate = self.scored.sampling.mean(scores, optimistic)
        return estimate if self.independent else replace(estimate, std_error=np.inf)

    def _weights(self, plan: Plan) -> list[np.ndarray]:
        """Each person's inverse probability weight at the start and after each stage; 0 once they depart."""
        weights = [self.scored.sampling.weight]
        for leg, arms in zip(self.course.legs, plan.own, strict=True):
            weight = weights[-1] * (arms == leg.arm)
            for step in leg.steps:
                wanted = step.wanted(arms)
                chance = self.scored.chances[step][np.flatnonzero(step.own), wanted]
                followed = step.study.arm[step.own] == wanted
                weight[step.people] *= followed / np.maximum(chance, self.scored.floors[step] or 1e-12)
            weights.append(weight)
        return weights

    def _staying(self, leg: StageData) -> np.ndarray:
        """The weights that make up for those who were lost just before a decision."""
        weight = np.ones(len(self.course))
        if leg.steps and (step := leg.steps[-1]).menu is None:
            chance = np.maximum(self.scored.chances[step][:, STAYED], self.scored.floors[step])
            weight[step.rows] = (step.study.arm == STAYED) / chance
        return weight

    def _chance(self, leg: StageData, arms: np.ndarray) -> np.ndarray:
        """The propensity of the recommended arm; 1 where there was no choice."""
        chance = np.ones(len(self.course))
        for step in leg.choices:
            chance[step.people] = self.scored.chances[step][np.flatnonzero(step.own), step.wanted(arms)]
        return chance

    def _clipped(self, leg: StageData, arms: np.ndarray, following: np.ndarray) -> int:
        low = self._chance(leg, arms) < max((self.scored.floors[step] for step in leg.choices), default=0)
        return int((low & following).sum())
