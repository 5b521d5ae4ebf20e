"""Meet limits exactly on one batch, and notice new rows on which a rule breaks them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from odrl_torch.data.by_arm import as_cost
from odrl_torch.data.features import Features
from odrl_torch.data.frames import as_native, find_columns
from odrl_torch.data.schema import Covariates, Schema
from odrl_torch.data.study import Study
from odrl_torch.errors import BudgetWarning, InputError, check_number, warn
from odrl_torch.limits import kinds, programme
from odrl_torch.limits.kinds import Budget, Limit, LimitFacts, Limits, People, Share, Spend, harm_columns
from odrl_torch.limits.programme import picked, within
from odrl_torch.memory import by_block, spill
from odrl_torch.policy.fitted import FittedPolicy, checked_scores
from odrl_torch.policy.limited import HarmModel, LimitedScorer, arm_scores, with_control
from odrl_torch.policy.released import BudgetScorer

# Fewer rows say little, and their shares are too far from normal for a test at so many standard errors.
_FEWEST_ROWS, _CLEAR_ERRORS = 100, 4


class Part(NamedTuple):
    """What an allocation needs of some rows: their ``gains`` or ``priorities``, and what the limits read."""

    table: np.ndarray
    columns: dict[str, pd.Series]
    harms: dict[str, np.ndarray]


class Allocation:
    """The decisions that gain most within hard limits on one batch, which may be read in parts.

    Args:
        policy: It estimates the gains.
        limits: In place of all those of the fit.
        budget: In place of the fit's budget. With no other limit, it is spent in order of ``priorities``.
        total: A sum for the whole batch, in place of the amount of the one ``Spend``.
    """

    def __init__(
        self,
        policy: FittedPolicy,
        limits: Limits = None,
        *,
        budget: float | None = None,
        total: float | None = None,
    ) -> None:
        self.policy, self.total = policy, total
        self.limits = policy.scorer.limits if limits is None else kinds.read_limits(limits)
        if budget is not None:
            self.limits = (Budget(budget), *(one for one in self.limits if not isinstance(one, Budget)))
        self.by_priority = budget is not None and len(self.limits) == 1
        if policy.summary.get("baseline") and not self.by_priority:
            raise InputError(
                "This policy keeps people on its baseline arm until the evidence moves them, while an "
                "allocation would move them without any. Use predict, or fit a policy without baseline=."
            )
        if total is not None:
            check_number("The total to spend", total, 0)
            if (count := sum(isinstance(limit, Spend) for limit in self.limits)) != 1:
                raise InputError(
                    "A total sum takes its prices from the fit's one limit on spending, but the fit had "
                    f"{count}. Fit the policy with one."
                )
        if not self.limits:
            raise InputError(
                "An allocation needs limits, but none were given and the policy was fitted without limits. "
                "Give limits or a budget."
            )

    @property
    def columns(self) -> list[str]:
        """The columns that a table must have."""
        own = self.policy.scorer.schema.inputs(self._inputs_needed())
        return list(dict.fromkeys([*own, *(column for limit in self.limits for column in limit.columns)]))

    def arms(self, X: object, cost: object = None) -> np.ndarray:
        """The arm codes for a batch in one part."""
        return self.solve([self.read(X, cost)])[0]

    def read(self, X: object, cost: object = None) -> Part:
        """Some of the batch's rows, with their ``cost`` in place of the fit's."""
        policy, inputs = self.policy, self.policy.read_new(X, self._inputs_needed())
        if self.by_priority:
            return Part(priorities(policy, inputs), {}, {})
        harms = {column: _harm_model(policy, column)(inputs) for column in harm_columns(self.limits)}
        table = gains(policy, inputs, as_cost(cost, len(inputs), policy.coding))
        if cost is not None and not _has_gains_from_effects(policy):
            raise InputError(
                "This policy allocates by its net's scores, which hold the fit's costs. Omit cost=."
            )
        return Part(table, named_columns(X, policy.schema, self.limits), harms)

    def solve(self, parts: Sequence[Part]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's arm code, and its priority or else what that arm gains over the control."""
        table, seed = np.concatenate([part.table for part in parts]), self.policy.summary["seed"]
        if not (n := len(table)):
            return np.zeros(0, np.int64), np.zeros(0)
        if self.by_priority:
            return next(allocations(table, [self.limits[0].bound], None, seed)), table[:, 0]
        limits = self.limits
        if self.total is not None:
            each = self.total / n
            limits = tuple(replace(one, amount=each) if isinstance(one, Spend) else one for one in limits)
        columns = {name: pd.concat([part.columns[name] for part in parts]) for name in parts[0].columns}
        harms = {name: np.concatenate([part.harms[name] for part in parts]) for name in parts[0].harms}
        people = People(self.policy.coding, np.ones(n), columns, harms)
        uses, bounds, owners = kinds.stacked(limits, people)
        counts_people = np.array([isinstance(limit, Budget | Share) for limit in limits])[owners]
        bounds = np.where(counts_people, np.floor(n * bounds * (1 + 1e-12)) / n, bounds)
        strict = np.array([limit.exact for limit in limits])[owners]
        arms = programme.allocate(table, uses, bounds, seed, strict)
        if (broken := ~within(picked(uses, arms).mean(axis=1), bounds)).any():
            kinds.refuse_conflicts(limits, people)
            if (broken & strict).any():
                named = " and ".join(str(limit) for limit in limits if limit.exact)
                raise InputError(
                    f"These {n:,} people cannot be divided so as to meet {named}. Loosen a limit."
                )
        return arms, picked(table, arms) - table[:, 0]

    def _inputs_needed(self) -> list[int]:
        """Their positions among the rule's inputs."""
        policy, scorer, needed = self.policy, self.policy.scorer, set(self.policy.columns_used)
        if isinstance(scorer, LimitedScorer):
            needed.update(scorer.costs.columns_used)
        if _has_gains_from_effects(policy) and not (self.by_priority and isinstance(scorer, BudgetScorer)):
            needed.update(policy.effect_columns)
        for column in harm_columns(self.limits):
            needed.update(_harm_model(policy, column).effects.columns_used)
        return sorted(needed)


def gains(policy: FittedPolicy, inputs: Features, cost: np.ndarray | None = None) -> np.ndarray:
    """Each arm's estimated gain, of shape (rows, arms), net of ``cost`` or else of the fit's costs."""
    scorer = policy.scorer
    if isinstance(scorer, LimitedScorer) and scorer.unit is not None:
        return scorer.unit * arm_scores(scorer.in_use, inputs) - scorer.costs(inputs)
    effects = with_control(policy.coding.sign * policy.effect(inputs))
    if cost is None:
        cost = scorer.costs(inputs) if isinstance(scorer, LimitedScorer) else policy.summary.get("mean_cost")
    return effects if cost is None else effects - cost


def priorities(policy: FittedPolicy, inputs: Features) -> np.ndarray:
    """For each row the highest price at which it is treated, a margin that orders equal prices, and its arm.

    The price is the row's gain, held on the side of the budget's own price on which the rule puts the row.
    """
    scorer = policy.scorer
    if isinstance(scorer, BudgetScorer):
        return checked_scores(scorer.priorities(inputs))
    table, arms = gains(policy, inputs), policy.arms(inputs)
    treatment = np.where(arms > 0, arms, 1 + table[:, 1:].argmax(axis=1))
    gain, price = picked(table, treatment) - table[:, 0], (scorer.budget_facts or {"price": 0.0})["price"]
    held = np.where(arms > 0, np.maximum(gain, price), np.minimum(gain, np.nextafter(price, -np.inf)))
    return checked_scores(np.column_stack([held, gain, treatment]))


def allocations(
    priorities: np.ndarray, budgets: Sequence[float], weight: np.ndarray | None, seed: int
) -> Iterator[np.ndarray]:
    """For each budget, arm codes that treat the rows with the highest prices, and none with a negative one.

    The seed draws lots between rows that are still tied, since their order in a file should not decide.

    Example:
        >>> next(allocations(np.array([[2, 0, 1], [-1, 0, 1], [5, 0, 2], [1, 0, 1]]), [0.5], None, 0))
        array([1, 0, 2, 0])
    """
    price, margin, arm = priorities.T
    weight = np.ones(len(price)) if weight is None else weight
    order = np.lexsort((np.random.default_rng(seed).random(len(price)), -margin, -price))
    needed = spill(np.empty(len(price)))  # the share that each row makes up with those before it
    needed[order] = np.cumsum(weight[order]) / weight.sum()
    for budget in budgets:
        yield np.where(within(needed, budget) & (price >= 0), arm, 0).astype(np.int64)


def by_budget(
    policy: FittedPolicy, inputs: Features, budgets: Sequence[float], weight: np.ndarray | None
) -> Iterator[np.ndarray]:
    """The ``allocations`` of these rows, by the policy's priorities."""
    table = by_block((len(inputs), 3), lambda rows: priorities(policy, inputs.take(rows)))
    return allocations(table, budgets, weight, policy.summary["seed"])


def warn_if_exceeded(policy: FittedPolicy, X: object, decisions: np.ndarray) -> None:
    """Warn of each limit that these arms or doses break by more than sampling noise, where X can show it.

    After a fit with sample weights, rows without theirs show nothing.
    """
    if (n := len(decisions)) < _FEWEST_ROWS or policy.summary.get("weighted"):
        return
    for limit, facts in zip(policy.scorer.limits, policy.scorer.limit_facts, strict=True):
        if harm_columns(limit):
            continue
        with suppress(InputError):  # deciding does not need the limit's columns
            terms = limit.used(
                People(policy.coding, np.ones(n), named_columns(X, policy.schema, [limit])), decisions
            )
            # The fit's own error allows for clusters, and the rows' own spread for a fit that had none.
            error = max(facts["std_error"] * np.sqrt(policy.summary["n_rows"]), terms.std()) / np.sqrt(n)
            if message := excess(limit, facts, terms.mean(), error):
                warn(message, BudgetWarning, topic=f"excess over {limit}")


def excess(limit: Limit, facts: LimitFacts, use: float, std_error: float) -> str:
    """A caution, if a use on new rows is further over its limit than their noise and the fit's explain."""
    if not use - _CLEAR_ERRORS * np.hypot(std_error, facts["std_error"]) > limit.bound + 1e-12:
        return ""
    other_remedy = ", or allocate each batch, which holds the limit exactly" if limit.exact else ""
    return (
        f"For these people the {limit.name} is {limit.shown(use)}, over the limit of "
        f"{limit.shown(limit.bound)} by more than chance explains. They differ from those in the fit. Check "
        f"their columns and units. If those are right, fit the rule again on people like these{other_remedy}."
    )


def people_in(study: Study, limits: Sequence[Limit], policy: FittedPolicy | None = None) -> People:
    """What the limits read of a study, with the harms that a fitted policy expects."""
    columns = named_columns(study.covariates, study.covariates.schema, limits)
    harms = {name: _harm_model(policy, name)(study.tailored) for name in harm_columns(limits) if policy}
    return People(study.coding, study.weights, columns, harms)


def named_columns(X: object, schema: Schema, limits: Sequence[Limit]) -> dict[str, pd.Series]:
    """The columns that the limits name, from a table, encoded covariates, or an array like the fit's."""
    if not (names := list(dict.fromkeys(column for limit in limits for column in limit.columns))):
        return {}
    where = "X, which a limit reads,"
    if isinstance(X, Covariates):
        positions = find_columns(names, X.schema.names, where)
        return {name: decoded_column(X, j) for name, j in zip(names, positions, strict=True)}
    if not schema.columns:
        raise InputError(f"A limit names the column {names[0]!r}, but X is not a table, so it has none.")
    table = pd.DataFrame(native := as_native("X", X))
    if not isinstance(native, pd.DataFrame) and table.shape[1] == len(schema.inputs()):
        table = table.set_axis(schema.inputs(), axis=1)
    positions = find_columns(names, list(table.columns), where)
    return {name: table.iloc[:, j] for name, j in zip(names, positions, strict=True)}


def decoded_column(covariates: Covariates, position: int) -> pd.Series:
    """One covariate as the caller had it, with labels in place of their codes."""
    values, column = covariates.values[:, position], covariates.schema.columns[position]
    if column.levels is None:
        return pd.Series(values, name=column.name)
    codes = np.nan_to_num(values, nan=-1).astype(np.int64)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(column.levels)), name=column.name)


def _harm_model(policy: FittedPolicy, column: str) -> HarmModel:
    if not isinstance(policy.scorer, LimitedScorer) or column not in policy.scorer.harms:
        raise InputError(
            f"This policy has no model of the harm {column!r}. Fit it with a Harm on that column."
        )
    return policy.scorer.harms[column]


def _has_gains_from_effects(policy: FittedPolicy) -> bool:
    return not isinstance(policy.scorer, LimitedScorer) or policy.scorer.unit is None
