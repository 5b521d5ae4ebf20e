"""All that an evaluation is computed from: the rows, the rules' decisions, and the scores of any decisions.

``Basis`` is what the evaluator asks of every kind of treatment. ``ArmBasis`` is one choice between arms.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np

from odrl_torch.data.coding import Coding
from odrl_torch.data.features import Features, Repeats
from odrl_torch.data.schema import Covariates
from odrl_torch.data.study import Study
from odrl_torch.inference.intervals import Choice, Intervals, Scores
from odrl_torch.limits.kinds import Limit, affordable_arms, lottery_scale
from odrl_torch.memory import spill, spill_fields
from odrl_torch.policy.allocation import people_in
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.limited import limits_of
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.question import Question
from odrl_torch.problems.rows import ScoredRows, propensity_floor
from odrl_torch.stats.estimate import UNBOUNDED, Estimate, Sampling, within
from odrl_torch.stats.folds import out_of_fold

OBSERVED, RANDOM, RULE = "observed", "random allocation", "rule"
FEWEST_PEOPLE = 20  # an interval that rests on fewer differences between two rules supports no claim
_SURELY = 0.999  # the level at which one value's interval may cut another's, at next to no cost in coverage


@dataclass(frozen=True, eq=False)
class Decisions:
    """A rule's decision for each evaluated row.

    Attributes:
        arms: Of shape (versions, n), or (versions, stages, n) for a regime. A fixed rule has one version, and
            a refitted one has one for each fold, in the order of `by_fold`.
        optimistic: Whether the rule was trained on these rows.
        unchecked: Whether that could not be told of a fitted policy.
    """

    arms: np.ndarray
    optimistic: bool = False
    unchecked: bool = False

    @property
    def own(self) -> np.ndarray:
        """The decisions that are being evaluated."""
        return self.arms[0]

    def contrast(self, n_arms: int) -> np.ndarray:
        """Shape (n, arms), with 1 at each row's decision and 0 elsewhere."""
        return np.eye(n_arms, dtype=np.int8).take(self.own, axis=0)

    def pick(self, scores: np.ndarray) -> np.ndarray:
        """Each row's score at its decision, from scores of shape (n, arms)."""
        return spill(scores[np.arange(len(scores)), self.arms])

    def agrees(self, other: np.ndarray) -> np.ndarray:
        """For each row, whether one version of a rule decides as these decisions do, at every stage."""
        return np.asarray(np.atleast_2d(self.own == other).all(axis=0))


def by_fold(arms: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Reorder every refit's decision for every row, so that the fit that never saw the row comes first."""
    refit = (folds + np.arange(len(arms))[:, None]) % len(arms)
    return np.take_along_axis(arms, np.expand_dims(refit, tuple(range(1, arms.ndim - 1))), axis=0)


def constant_name(label: object) -> str:
    """The name of the rule that gives everyone one arm."""
    return f"always {label}"


def plain_measure(coding: Coding) -> str:
    """What the mean of an outcome is called, unless it is a time to an event."""
    name, good = coding.outcome_name, coding.good_outcome
    if good is not None:
        return f"share with {name} = {good}"
    return "mean outcome" if name == "outcome" else f'mean of "{name}"'


def with_costs(measure: str, coding: Coding) -> str:
    """The same once costs count against it."""
    return measure + (" net of costs" if coding.higher_is_better else " plus costs")


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    """The rows and the rules of an evaluation. A kind of treatment subclasses it.

    Attributes:
        rows: The evaluated rows with their nuisances, which have a ``sampling``.
        rule: The decisions that are evaluated.
        others: Those of the rules that it is compared with, by name.
        seed: Seeds the nuisances and the diagnostics.
        policy: The fitted policy that the report describes, if there is one.
        refits: After cross-evaluation, the policy fitted without each fold.
        folds: After cross-evaluation, each row's fold.
    """

    noun: ClassVar[str] = "rule"
    every_constant: ClassVar[str] = "giving everyone the same treatment"

    rows: Any
    rule: Decisions
    others: dict[str, Decisions]
    seed: int
    policy: Any = None
    refits: Sequence[Any] = ()
    folds: np.ndarray | None = None

    def __post_init__(self) -> None:
        spill_fields(self)

    @property
    @abstractmethod
    def coding(self) -> Coding:
        """The outcome's name and direction."""

    @property
    @abstractmethod
    def measure(self) -> str:
        """What a value is a value of, as in "the ... would be"."""

    @property
    @abstractmethod
    def residuals(self) -> np.ndarray:
        """Each outcome less its prediction."""

    @property
    @abstractmethod
    def constants(self) -> dict[str, Decisions]:
        """The rules that treat everyone alike, by name."""

    @abstractmethod
    def scores(self, decisions: Decisions) -> Scores:
        """Each row's doubly robust score under a rule."""

    @abstractmethod
    def observed(self) -> Scores:
        """Each row's score under observed practice."""

    @property
    def sampling(self) -> Sampling:
        """The weights and clusters."""
        return self.rows.sampling

    @property
    def treatment(self) -> str:
        """The name of what is decided."""
        return self.coding.treatment_name

    @property
    def labels(self) -> dict[str, Any]:
        """The treatment that a constant rule gives, by its name, where that is a single label."""
        return {}

    @property
    def allowed(self) -> list[str]:
        """The constant rules that could be used in place of the rule."""
        return list(self.constants)

    @property
    def keeps_limits(self) -> bool:
        """False where every constant rule breaks a limit, so that ``allowed`` holds only a yardstick."""
        return True

    @property
    def baseline(self) -> str | None:
        """The constant rule that a cautious fit was told to leave only on evidence."""
        return None

    @property
    def all_compared(self) -> bool:
        """Whether ``constants`` leaves none out."""
        return True

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most that a value can be, on y's own scale and sign."""
        return UNBOUNDED

    @property
    def repeats(self) -> Repeats | None:
        """The rows that were found to repeat."""
        return None

    @property
    def choices(self) -> Sequence[Choice]:
        """The points at which arms were given, in the order of each score's contrasts."""
        return ()

    @cached_property
    def intervals(self) -> Intervals:
        """Turns scores into estimates."""
        withheld = self.repeats is not None and not self.repeats.grouped
        return Intervals(self.sampling, self.residuals, self.choices, withheld)

    def baselines(self) -> Iterator[tuple[str, Scores]]:
        """The name and the scores of all that the rule is compared with."""
        yield from ((name, self.scores(rule)) for name, rule in self.constants.items())
        yield OBSERVED, self.observed()
        yield from ((name, self.scores(rule)) for name, rule in self.others.items())

    def value(self, scores: Scores, inside: np.ndarray | None = None) -> Estimate:
        """The mean outcome that a rule's scores estimate, on y's own scale and sign."""
        benefit = self.intervals.estimate(scores, inside)
        return within(replace(benefit, value=self.coding.sign * benefit.value), *self.bounds)

    def gain(self, difference: Scores, inside: np.ndarray | None = None) -> Estimate:
        """The gain that a difference of scores estimates. Positive is better."""
        largest = self.bounds[1] - self.bounds[0]
        return within(self.intervals.estimate(difference, inside), -largest, largest)

    def possible(self, gain: Estimate, own: Estimate | None, other: Estimate) -> Estimate:
        """A gain of ``own`` over ``other``, cut to what the outcome's bounds leave beside those values."""
        low, high = sorted(self.coding.sign * np.array(self.bounds))
        if not np.isfinite(high - low):
            return gain
        ours = (low, high) if own is None else sorted(self.coding.sign * np.array(own.interval(_SURELY)))
        theirs = sorted(self.coding.sign * np.array(other.interval(_SURELY)))
        least, most = max(low - theirs[1], ours[0] - high), min(high - theirs[0], ours[1] - low)
        return within(gain, max(min(least, 0), low - high), min(max(most, 0), high - low))

    def differences(self, one: Decisions, other: Decisions) -> int:
        """The number of rows that two rules treat differently."""
        return int(np.count_nonzero(self.sampling.weight[~one.agrees(other.own)]))

    def too_close(self, one: Decisions, other: Decisions) -> bool:
        """Whether too few rows separate two rules to compare them."""
        return self.differences(one, other) < FEWEST_PEOPLE


@dataclass(frozen=True, eq=False)
class ArmBasis(Basis):
    """One decision between arms.

    Attributes:
        ranking: Each row's priority for treatment, for the TOC curve.
        by: The columns that define subgroups.
        nuisance: The learners behind ``rows``, for any further outcome.
        why_no_effects: Why the policy's estimated effects do not describe these rows, if they do not.
        outcome_bounds: The bounds of an outcome that is not the problem's own.
    """

    rows: ScoredRows
    policy: FittedPolicy | None = None
    refits: Sequence[FittedPolicy] = ()
    ranking: np.ndarray | None = None
    by: Covariates | None = None
    nuisance: Any = "net"
    why_no_effects: str = ""
    outcome_bounds: tuple[float, float] | None = None

    @property
    def study(self) -> Study:
        """The rows' columns."""
        return self.rows.study

    @property
    def coding(self) -> Coding:
        return self.study.coding

    @property
    def outcome_measure(self) -> str:
        """The ``measure`` before any costs."""
        timed = Question(**self.rows.problem.question).measure(self.coding.outcome_name)
        return timed or plain_measure(self.coding)

    @property
    def measure(self) -> str:
        measure = self.outcome_measure
        return measure if self.study.cost is None else with_costs(measure, self.coding)

    @property
    def residuals(self) -> np.ndarray:
        return self.rows.residuals

    @property
    def repeats(self) -> Repeats | None:
        return self.study.repeats

    @property
    def labels(self) -> dict[str, Any]:
        return {constant_name(label): label for label in self.coding.labels}

    @cached_property
    def constants(self) -> dict[str, Decisions]:
        shape = 1, len(self.study)
        return {name: Decisions(np.broadcast_to(k, shape)) for k, name in enumerate(self.labels)}

    @property
    def allowed(self) -> list[str]:
        """Those that keep the rule's limits, or else the control."""
        return self._affordable or list(self.constants)[:1]

    @property
    def keeps_limits(self) -> bool:
        return bool(self._affordable)

    @property
    def baseline(self) -> str | None:
        facts = (self.policy or self.fits[0]).summary.get("baseline") if self.fits else None
        return list(self.constants)[facts["arm"]] if facts else None

    @cached_property
    def bounds(self) -> tuple[float, float]:
        low, high = self.outcome_bounds or self.rows.problem.bounds
        if (cost := self.study.cost) is None:
            return low, high
        shifts = -self.coding.sign * np.array([cost.min(), cost.max()])
        return low + shifts.min(), high + shifts.max()

    @cached_property
    def choices(self) -> Sequence[Choice]:
        rows, study = self.rows, self.study
        columns = rows.propensity, study.arm, study.outcome, rows.residuals, self.sampling.weight
        counted = rows.nuisances.details.get("completion_weight")
        completion = None if counted is None or counted.all() else counted
        return [Choice(*columns, rows.clip, propensity_floor(study, None), rows.rare, completion=completion)]

    @property
    def fits(self) -> Sequence[FittedPolicy]:
        """The policies whose decisions are evaluated: the refits, the one policy, or none."""
        return self.refits or ([] if self.policy is None else [self.policy])

    @property
    def budget(self) -> float | None:
        """The budget under which they were fitted."""
        return self.fits[0].budget if self.fits else None

    @cached_property
    def limits(self) -> tuple[Limit, ...]:
        """All the limits under which they were fitted, the budget included."""
        return limits_of(self.fits[0].scorer) if self.fits else ()

    @cached_property
    def shares(self) -> np.ndarray:
        """The share of the rows that the rule gives each arm."""
        return np.bincount(self.rule.own, self.sampling.weight, self.study.n_arms)

    @cached_property
    def shown(self) -> np.ndarray:
        """The decisions of the rule that the report describes: the final fit, where there is one."""
        if self.policy is None or not self.refits:
            return self.rule.own
        return self.policy.arms(self.study.tailored)

    def scores(self, decisions: Decisions) -> Scores:
        leverage = spill((decisions.own == self.study.arm) * self._inverse_propensity)
        contrast = decisions.contrast(self.study.n_arms)
        return Scores(decisions.pick(self.rows.benefits), leverage, [contrast], decisions.optimistic)

    def observed(self) -> Scores:
        return Scores(spill(self.rows.observed), np.broadcast_to(0.0, len(self.study)))

    def baselines(self) -> Iterator[tuple[str, Scores]]:
        """Under limits, also a lottery that gives the rule's mix of treatments, at the rule's cost."""
        yield from super().baselines()
        if self.limits:
            scale = lottery_scale(self.limits, people_in(self.study, self.limits), self.rule.own)
            benefits, shares = self.rows.benefits, scale * self.shares
            shares[0] += 1 - scale
            means = self.sampling.weight @ benefits
            # The last two terms have mean 0. They carry the sampling error of the shares.
            by_chance = spill(benefits @ shares + scale * (means[self.rule.own] - means @ self.shares))
            leverage = spill(shares[self.study.arm] * self._inverse_propensity)
            yield RANDOM, Scores(by_chance, leverage, [np.broadcast_to(shares, benefits.shape)])

    def arm_gain(self, arm: int) -> Scores:
        """The scores of an arm's gain over the control."""
        return self.over_control(list(self.constants.values())[arm])

    def over_control(self, decisions: Decisions) -> Scores:
        """The scores of a rule's gain over giving everyone the control."""
        return self.scores(decisions) - self.scores(next(iter(self.constants.values())))

    def for_outcome(
        self, outcome: np.ndarray, arm_means: np.ndarray, bounds: tuple[float, float] = UNBOUNDED
    ) -> Self:
        """The same rules and rows with another outcome, which has no costs and for which higher is better."""
        coding = replace(self.coding, higher_is_better=True)
        study = replace(self.study, outcome=outcome, coding=coding, cost=None)
        nuisances = replace(self.rows.nuisances, arm_means=arm_means, outcome=None)
        return replace(
            self, rows=ScoredRows(Problem(study), nuisances, self.rows.clip), outcome_bounds=bounds
        )

    @cached_property
    def in_outcome_units(self) -> Self:
        """The same, with gains on y's own scale and sign and before any costs, as effects are reported."""
        if self.coding.higher_is_better and self.study.cost is None:
            return self
        return self.for_outcome(self.study.outcome, self.rows.arm_means, self.rows.problem.bounds)

    def decide(self, inputs: Features, rows: np.ndarray) -> np.ndarray:
        """Decisions for altered inputs of the given rows, each from the fit that scores that row."""
        if self.folds is None:
            return self.fits[0].arms(inputs)
        arms = out_of_fold(self.folds[rows], lambda fold, inside: self.refits[fold].arms(inputs.take(inside)))
        return arms.astype(np.int64)

    def sample(self, most: int, rng: np.random.Generator) -> np.ndarray:
        """The indexes of at most ``most`` rows that carry weight."""
        counted = np.flatnonzero(self.sampling.weight)
        return counted if len(counted) <= most else np.sort(rng.choice(counted, most, replace=False))

    @cached_property
    def _affordable(self) -> list[str]:
        if not self.limits:
            return list(self.constants)
        kept = affordable_arms(self.limits, people_in(self.study, self.limits, self.fits[0]))
        return list(compress(self.constants, kept))

    @cached_property
    def _inverse_propensity(self) -> np.ndarray:
        return spill(1 / np.maximum(self.rows.received(self.rows.propensity), self.rows.clip))
