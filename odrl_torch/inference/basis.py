"""All that an evaluation is computed from: the rows, the rules' decisions, and the scores of any decisions.

``Basis`` is what the evaluator asks of every kind of treatment. ``ArmBasis`` is one choice between arms.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from itertools import compress
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from odrl_torch.data.coding import Coding
from odrl_torch.data.schema import Covariates
from odrl_torch.data.study import Study
from odrl_torch.errors import ODRLWarning
from odrl_torch.inference.intervals import Choice, Intervals, Scores
from odrl_torch.limits.kinds import Limit, affordable_arms, lottery_scale
from odrl_torch.memory import spill, spill_fields
from odrl_torch.policy.allocation import people_in
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.rows import ScoredRows, propensity_floor
from odrl_torch.stats.estimate import UNBOUNDED, Estimate, Sampling, within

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

    def pick(self, scores: np.ndarray) -> np.ndarray:
        """Each row's score at its decision, from scores of shape (n, arms)."""
        return scores[np.arange(len(scores)), self.arms]


def agree(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each row, whether two versions of a rule decide alike, at every stage."""
    return np.logical_and.reduce(np.atleast_2d(one == other))


def by_fold(arms: np.ndarray, folds: np.ndarray | None) -> np.ndarray:
    """Reorder every refit's decision for every row, so that the fit that never saw the row comes first."""
    if folds is None:
        return arms
    refit = (folds + np.arange(len(arms))[:, None]) % len(arms)
    return np.take_along_axis(arms, np.expand_dims(refit, tuple(range(1, arms.ndim - 1))), axis=0)


def constant_name(label: object) -> str:
    """The name of the rule that gives everyone one arm."""
    return f"always {label}"


def measure_of(coding: Coding, timed: str | None = None, costs: bool = False) -> str:
    """What a value is a value of, as in "the ... would be". A time to an event has its own words."""
    name, good = coding.outcome_name, coding.good_outcome
    mean = "mean outcome" if name == "outcome" else f'mean of "{name}"'
    measure = timed or (mean if good is None else f"share with {name} = {good}")
    return measure + (" net of costs" if coding.higher_is_better else " plus costs") * costs


class Alternatives(NamedTuple):
    """How the constant rules, which treat everyone alike, could stand in for the rule.

    Attributes:
        labels: The treatment that each gives, by its name, where that is a single label.
        allowed: Those that keep the rule's limits, or else the control alone.
        keeps_limits: False where every one breaks a limit.
        baseline: The one that a cautious fit was told to leave only on evidence.
        complete: False where there are too many to compare with all.
    """

    labels: Mapping[str, Hashable]
    allowed: list[str]
    keeps_limits: bool = True
    baseline: str | None = None
    complete: bool = True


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
        doubts: The warnings that were raised on the way.
        results: Those of the functions that are computed ``once``.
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
    doubts: list[ODRLWarning] = field(default_factory=list, init=False)
    results: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        spill_fields(self)

    @property
    @abstractmethod
    def coding(self) -> Coding:
        """The outcome's name and direction."""

    @property
    @abstractmethod
    def measure(self) -> str:
        """As ``measure_of`` gives it."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """The least and the most that a value can be, on y's own scale and sign."""

    @property
    @abstractmethod
    def intervals(self) -> Intervals:
        """Turns scores into estimates."""

    @property
    @abstractmethod
    def constants(self) -> dict[str, Decisions]:
        """The rules that treat everyone alike, by name."""

    @property
    @abstractmethod
    def alternatives(self) -> Alternatives:
        """Which of those could be used."""

    @abstractmethod
    def scores(self, decisions: Decisions) -> Scores:
        """Each row's doubly robust score under a rule."""

    @abstractmethod
    def observed(self) -> Scores:
        """Each row's score under observed practice."""

    @property
    def sampling(self) -> Sampling:
        return self.rows.sampling

    @property
    def treatment(self) -> str:
        """The name of what is decided."""
        return self.coding.treatment_name

    @property
    def rivals(self) -> dict[str, Decisions]:
        """The constant and the compared rules."""
        return self.constants | self.others

    @cached_property
    def scored(self) -> dict[str, Scores]:
        """The scores of the rule and of the constant rules, by name."""
        rules = {RULE: self.rule} | self.constants
        return {name: self.scores(rule).spilled() for name, rule in rules.items()}

    def baselines(self) -> Iterator[tuple[str, Scores]]:
        """The name and the scores of all that the rule is compared with."""
        yield from ((name, self.scored[name]) for name in self.constants)
        yield OBSERVED, self.observed()
        yield from ((name, self.scores(rule)) for name, rule in self.others.items())

    def value(self, scores: Scores, rows: np.ndarray | None = None) -> Estimate:
        """The mean outcome that a rule's scores estimate, on y's own scale and sign."""
        benefit = self.intervals.estimate(scores, rows)
        return within(replace(benefit, value=self.coding.sign * benefit.value), *self.bounds)

    def gain(self, difference: Scores, rows: np.ndarray | None = None) -> Estimate:
        """The gain that a difference of scores estimates. Positive is better."""
        largest = self.bounds[1] - self.bounds[0]
        return within(self.intervals.estimate(difference, rows), -largest, largest)

    def possible(self, gain: Estimate, own: Estimate | None, other: Estimate) -> Estimate:
        """A gain of ``own`` over ``other``, cut to what the outcome's bounds leave beside those values."""
        low, high = sorted(self.coding.sign * np.array(self.bounds))
        if not np.isfinite(high - low):
            return gain
        ours = (low, high) if own is None else sorted(self.coding.sign * np.array(own.interval(_SURELY)))
        theirs = sorted(self.coding.sign * np.array(other.interval(_SURELY)))
        least, most = max(low - theirs[1], ours[0] - high), min(high - theirs[0], ours[1] - low)
        return within(gain, max(min(least, 0), low - high), min(max(most, 0), high - low))

    def unsupported_share(self, name: str, difference: Scores) -> float:
        """The share of rows in which a gain needs a treatment that such rows almost never receive."""
        return self.intervals.unsupported_share(difference)

    def differences(self, one: Decisions, other: Decisions) -> int:
        """The number of rows that two rules treat differently."""
        return int(np.count_nonzero(~agree(one.own, other.own) & (self.sampling.weight > 0)))

    def too_close(self, one: Decisions, other: Decisions) -> bool:
        """Whether too few rows separate two rules to compare them."""
        return self.differences(one, other) < FEWEST_PEOPLE


Kind = TypeVar("Kind", bound=Basis)
Result = TypeVar("Result")


def once(compute: Callable[[Kind], Result]) -> Callable[[Kind], Result]:
    """Keep a function's result with its basis, since the text, the JSON and the page all ask for it."""

    @wraps(compute, updated=())
    def kept(basis: Kind) -> Result:
        if compute.__name__ not in basis.results:
            basis.results[compute.__name__] = compute(basis)
        return basis.results[compute.__name__]

    return kept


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
    nuisance: object = "net"
    why_no_effects: str = ""
    outcome_bounds: tuple[float, float] | None = None

    @property
    def study(self) -> Study:
        return self.rows.study

    @property
    def coding(self) -> Coding:
        return self.study.coding

    @property
    def outcome_measure(self) -> str:
        """The ``measure`` before any costs."""
        return measure_of(self.coding, self.rows.problem.asked.measure(self.coding.outcome_name))

    @property
    def measure(self) -> str:
        return measure_of(self.coding, self.outcome_measure, self.study.cost is not None)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        low, high = self.outcome_bounds or self.rows.problem.bounds
        if (cost := self.study.cost) is None:
            return low, high
        shifts = -self.coding.sign * np.array([cost.min(), cost.max()])
        return low + shifts.min(), high + shifts.max()

    @cached_property
    def intervals(self) -> Intervals:
        rows, study = self.rows, self.study
        columns = rows.propensity, study.arm, study.outcome, rows.residuals, self.sampling.weight
        counted = rows.nuisances.details.get("completion_weight")
        completion = None if counted is None or counted.all() else counted
        choice = Choice(*columns, rows.clip, propensity_floor(study, None), rows.rare, completion=completion)
        return Intervals(self.sampling, rows.residuals, [choice], study.repeats)

    @cached_property
    def constants(self) -> dict[str, Decisions]:
        shape, labels = (1, len(self.study)), enumerate(self.coding.labels)
        return {constant_name(label): Decisions(np.broadcast_to(k, shape)) for k, label in labels}

    @cached_property
    def alternatives(self) -> Alternatives:
        names = allowed = list(self.constants)
        if self.limits:
            people = people_in(self.study, self.limits, self.fits[0])
            allowed = list(compress(names, affordable_arms(self.limits, people)))
        cautious = (self.policy or self.fits[0]).summary.get("baseline") if self.fits else None
        labels = dict(zip(names, self.coding.labels, strict=True))
        return Alternatives(labels, allowed or names[:1], bool(allowed), cautious and names[cautious["arm"]])

    @property
    def fits(self) -> Sequence[FittedPolicy]:
        """The policies whose decisions are evaluated: the refits, the one policy, or none."""
        return self.refits or ([] if self.policy is None else [self.policy])

    @cached_property
    def limits(self) -> tuple[Limit, ...]:
        """All the limits under which they were fitted, the budget included."""
        return self.fits[0].scorer.limits if self.fits else ()

    @cached_property
    def shares(self) -> np.ndarray:
        """The share of the rows that the rule gives each arm."""
        return np.bincount(self.rule.own, self.sampling.weight, self.study.n_arms)

    @cached_property
    def shown(self) -> np.ndarray:
        """The decisions of the rule that the report describes: the final fit, where there is one."""
        return self.policy.arms(self.study.tailored) if self.policy and self.refits else self.rule.own

    def scores(self, decisions: Decisions) -> Scores:
        leverage = (decisions.own == self.study.arm) * self._inverse_propensity
        contrast = np.eye(self.study.n_arms, dtype=np.int8).take(decisions.own, axis=0)
        return Scores(decisions.pick(self.rows.benefits), leverage, [contrast], decisions.optimistic)

    def observed(self) -> Scores:
        return Scores(self.rows.observed, np.broadcast_to(0.0, len(self.study)))

    def baselines(self) -> Iterator[tuple[str, Scores]]:
        """Under limits, also a lottery that gives the rule's mix of treatments, at the rule's cost."""
        yield from super().baselines()
        if self.limits:
            scale = lottery_scale(self.limits, people_in(self.study, self.limits), self.rule.own)
            benefits, shares = self.rows.benefits, scale * self.shares
            shares[0] += 1 - scale
            means = self.sampling.weight @ benefits
            # The last two terms have mean 0. They carry the sampling error of the shares.
            by_chance = benefits @ shares + scale * (means[self.rule.own] - means @ self.shares)
            leverage = shares[self.study.arm] * self._inverse_propensity
            yield RANDOM, Scores(by_chance, leverage, [np.broadcast_to(shares, benefits.shape)])

    @property
    def control(self) -> Scores:
        """The scores of giving everyone the control."""
        return self.scored[next(iter(self.constants))]

    def arm_gain(self, arm: int) -> Scores:
        """The scores of an arm's gain over the control."""
        return self.scored[list(self.constants)[arm]] - self.control

    def compared_arms(self, rows: np.ndarray) -> list[int]:
        """The arms that these rows can compare with the control: each needs 2 rows or clusters."""
        rows = rows[self.sampling.weight[rows] > 0]
        arm, unit = self.study.arm[rows], self.sampling.unit[rows]
        enough = [len(own := unit[arm == k]) > 1 and np.ptp(own) > 0 for k in range(self.study.n_arms)]
        return [k for k in range(1, len(enough)) if enough[0] and enough[k]]

    def for_outcome(
        self, outcome: np.ndarray, arm_means: np.ndarray, bounds: tuple[float, float] = UNBOUNDED
    ) -> Self:
        """The same rules and rows with another outcome, which has no costs and for which higher is better."""
        coding = replace(self.coding, higher_is_better=True)
        study = replace(self.study, outcome=outcome, coding=coding, cost=None)
        nuisances = replace(self.rows.nuisances, arm_means=arm_means, outcome=None)
        rows = ScoredRows(Problem(study), nuisances, self.rows.clip)
        return replace(self, rows=rows, outcome_bounds=bounds)

    @cached_property
    def in_outcome_units(self) -> Self:
        """The same, with gains on y's own scale and sign and before any costs, as effects are reported."""
        if self.coding.higher_is_better and self.study.cost is None:
            return self
        return self.for_outcome(self.study.outcome, self.rows.arm_means, self.rows.problem.bounds)

    def sample(self, most: int, rng: np.random.Generator) -> np.ndarray:
        """The indexes of at most ``most`` rows that carry weight."""
        counted = np.flatnonzero(self.sampling.weight)
        return counted if len(counted) <= most else np.sort(rng.choice(counted, most, replace=False))

    @cached_property
    def _inverse_propensity(self) -> np.ndarray:
        return spill(1 / np.maximum(self.rows.received(self.rows.propensity), self.rows.clip))
