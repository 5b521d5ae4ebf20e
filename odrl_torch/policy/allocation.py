"""Meet limits exactly on one batch, and notice new rows on which a rule breaks them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from odrl_torch.data.by_arm import as_cost
from odrl_torch.data.features import Features
from odrl_torch.data.frames import as_native, find_columns
from odrl_torch.data.schema import Covariates
from odrl_torch.data.study import Study
from odrl_torch.errors import BudgetWarning, InputError, check_number, warn
from odrl_torch.limits import programme
from odrl_torch.limits.kinds import (
    Budget,
    Limit,
    Limits,
    People,
    Share,
    Spend,
    harm_columns,
    read_limits,
    refuse_conflicts,
    stacked,
)
from odrl_torch.limits.programme import picked, within
from odrl_torch.memory import spill
from odrl_torch.policy.budget import BudgetScorer
from odrl_torch.policy.limited import HarmModel, LimitedScorer, arm_scores, limits_of, with_control
from odrl_torch.policy.scorer import Scorer

if TYPE_CHECKING:
    from odrl_torch.policy.fitted import FittedPolicy

# Fewer rows say little, and their shares are too far from normal for a test at so many standard errors.
_FEWEST_ROWS, _CLEAR_ERRORS = 100, 4


class Batch(NamedTuple):
    """All that an allocation needs of some rows: each arm's gain and harms, and the limits' columns."""

    gains: np.ndarray
    columns: dict[str, pd.Series]
    harms: dict[str, np.ndarray]


def allocate(policy: "FittedPolicy", X: Any, limits: Limits = None, cost: Any = None) -> np.ndarray:
    """The arm codes that gain most on these very rows, within ``limits`` or else within those of the fit."""
    return allocate_batch(policy, [read_batch(policy, X, limits, cost)], limits)


def ration(policy: "FittedPolicy", X: Any, budget: float) -> np.ndarray:
    """Arm codes that treat at most a share ``budget`` of these very rows, in place of the fit's budget."""
    limits = (Budget(budget), *(one for one in limits_of(policy.scorer) if not isinstance(one, Budget)))
    if len(limits) > 1:
        return allocate(policy, X, limits)
    inputs = policy.read_new(X, _positions_needed(policy, ()))
    return by_priority(priorities(policy, inputs), budget, None, policy.summary["seed"])


def with_total(policy: "FittedPolicy", total: float, n_rows: int) -> tuple[Limit, ...]:
    """The fit's limits, with a total sum for so many rows in place of its ``Spend``."""
    check_number("The total to spend", total, 0)
    limits = limits_of(policy.scorer)
    if (count := sum(isinstance(limit, Spend) for limit in limits)) != 1:
        raise InputError(
            f"A total sum takes its prices from the fit's one limit on spending, but the fit had {count}. "
            "Fit the policy with one."
        )
    return tuple(
        replace(one, amount=total / max(n_rows, 1)) if isinstance(one, Spend) else one for one in limits
    )


def columns_needed(policy: "FittedPolicy", limits: Limits = None) -> list[str]:
    """The columns that a table must have to be allocated."""
    limits = _or_fitted(policy, limits)
    own = policy.scorer.schema.inputs(_positions_needed(policy, limits))
    return list(dict.fromkeys([*own, *(column for limit in limits for column in limit.columns)]))


def read_batch(policy: "FittedPolicy", X: Any, limits: Limits = None, cost: Any = None) -> Batch:
    """Some of the rows of a batch."""
    if policy.summary.get("baseline"):
        raise InputError(
            "This policy keeps people on its baseline arm until the evidence moves them, while an allocation "
            "would move them without any. Use predict, or allocate with a policy fitted without baseline=."
        )
    limits = _or_fitted(policy, limits)
    inputs = policy.read_new(X, _positions_needed(policy, limits))
    harms = {column: _harm_model(policy, column)(inputs) for column in harm_columns(limits)}
    if cost is not None and _by_scores(policy.scorer):
        raise InputError("This policy allocates by its net's scores, which hold the fit's costs. Omit cost=.")
    table = gains(policy, inputs, as_cost(cost, len(inputs), policy.coding))
    return Batch(table, named_columns(X, policy.schema, limits), harms)


def allocate_batch(policy: "FittedPolicy", parts: Sequence[Batch], limits: Limits = None) -> np.ndarray:
    """``allocate``, for a batch that was read in parts."""
    limits = _or_fitted(policy, limits)
    if not limits:
        raise InputError(
            "There is nothing to allocate under: the policy was fitted without limits. Give limits=."
        )
    table = np.concatenate([part.gains for part in parts])
    if not (n := len(table)):
        return np.zeros(0, np.int64)
    columns = {name: pd.concat([part.columns[name] for part in parts]) for name in parts[0].columns}
    harms = {name: np.concatenate([part.harms[name] for part in parts]) for name in parts[0].harms}
    people = People(policy.coding, np.ones(n), columns, harms)
    uses, bounds, owners = stacked(limits, people)
    counts_people = np.array([isinstance(limit, Budget | Share) for limit in limits])[owners]
    bounds = np.where(counts_people, np.floor(n * bounds * (1 + 1e-12)) / n, bounds)
    strict = np.array([limit.exact for limit in limits])[owners]
    arms = programme.allocate(table, uses, bounds, policy.summary["seed"], strict)
    if (broken := ~within(picked(uses, arms).mean(axis=1), bounds)).any():
        refuse_conflicts(limits, people)
        if (broken & strict).any():
            named = " and ".join(str(limit) for limit in limits if limit.exact)
            raise InputError(f"These {n:,} people cannot be divided so as to meet {named}. Loosen a limit.")
    return arms


def gains(policy: "FittedPolicy", inputs: Features, cost: np.ndarray | None = None) -> np.ndarray:
    """Each arm's estimated gain, of shape (rows, arms), net of ``cost`` or else of the fit's costs."""
    scorer = policy.scorer
    if isinstance(scorer, LimitedScorer) and scorer.unit is not None:
        return scorer.unit * arm_scores(scorer.in_use, inputs) - scorer.costs(inputs)
    effects = with_control(policy.coding.sign * policy.effect(inputs))
    if cost is None:
        cost = scorer.costs(inputs) if isinstance(scorer, LimitedScorer) else policy.summary.get("mean_cost")
    return effects if cost is None else effects - cost


def priorities(policy: "FittedPolicy", inputs: Features) -> np.ndarray:
    """For each row the highest price at which it is treated, a margin that orders equal prices, and its arm.

    The price is the row's gain, held on the side of the budget's own price on which the rule puts the row.
    """
    scorer = policy.scorer
    if isinstance(scorer, BudgetScorer):
        return scorer.priorities(inputs)
    table, arms = gains(policy, inputs), policy.arms(inputs)
    treatment = np.where(arms > 0, arms, 1 + table[:, 1:].argmax(axis=1))
    gain, price = picked(table, treatment) - table[:, 0], (scorer.budget_facts or {"price": 0.0})["price"]
    held = np.where(arms > 0, np.maximum(gain, price), np.minimum(gain, np.nextafter(price, -np.inf)))
    return np.column_stack([held, gain, treatment])


def by_priority(priorities: np.ndarray, budget: float, weight: np.ndarray | None, seed: int) -> np.ndarray:
    """Arm codes that treat the rows with the highest prices, up to the budget, and none with a negative one.

    The seed draws lots between rows that are still tied, since their order in a file should not decide.

    Example:
        >>> by_priority(np.array([[2, 0, 1], [-1, 0, 1], [5, 0, 2], [1, 0, 1]]), 0.5, None, 0).tolist()
        [1, 0, 2, 0]
    """
    return next(allocations(priorities, [budget], weight, seed))


def allocations(
    priorities: np.ndarray, budgets: Sequence[float], weight: np.ndarray | None, seed: int
) -> Iterator[np.ndarray]:
    """``by_priority`` for each of several budgets, with one sort."""
    price, margin, arm = priorities.T
    weight = np.ones(len(price)) if weight is None else weight
    order = np.lexsort((np.random.default_rng(seed).random(len(price)), -margin, -price))
    needed = spill(np.empty(len(price)))  # the share that each row makes up with those before it
    needed[order] = np.cumsum(weight[order]) / weight.sum()
    for budget in budgets:
        yield np.where(within(needed, budget) & (price >= 0), arm, 0).astype(np.int64)


def people_in(study: Study, limits: Sequence[Limit], policy: "FittedPolicy | None" = None) -> People:
    """What the limits read of a study, with the harms that a fitted policy expects."""
    columns = named_columns(study.covariates, study.covariates.schema, limits)
    harms = {name: _harm_model(policy, name)(study.tailored) for name in harm_columns(limits) if policy}
    return People(study.coding, study.weights, columns, harms)


def warn_if_exceeded(policy: "FittedPolicy", X: Any, arms: np.ndarray) -> None:
    """Warn of each limit that these decisions break by more than sampling noise, where X can show it.

    After a fit with sample weights, rows without theirs show nothing.
    """
    if len(arms) < _FEWEST_ROWS or policy.summary.get("weighted"):
        return
    for limit, facts in zip(limits_of(policy.scorer), policy.scorer.limit_facts, strict=True):
        if harm_columns(limit):
            continue
        with suppress(InputError):  # deciding does not need the limit's columns
            people = People(policy.coding, np.ones(len(arms)), named_columns(X, policy.schema, [limit]))
            terms = limit.used(people, arms)
            # The fit's own error allows for clusters, and the rows' own spread for a fit that had none.
            scaled = facts["std_error"] * np.sqrt(policy.summary["n_rows"] / len(arms))
            error = max(scaled, terms.std() / np.sqrt(len(arms)))
            if message := excess(limit, facts, terms.mean(), error):
                warn(message, BudgetWarning, topic=f"excess over {limit}")


def excess(limit: Limit, facts: dict[str, Any], use: float, std_error: float) -> str:
    """A caution, if a use on new rows is further over its limit than their noise and the fit's explain."""
    if not use - _CLEAR_ERRORS * np.hypot(std_error, facts["std_error"]) > limit.bound + 1e-12:
        return ""
    remedy = "allocate each batch, which holds the limit exactly, or " * limit.exact
    return (
        f"For these people the {limit.name} is {limit.shown(use)}, over the limit of "
        f"{limit.shown(limit.bound)} by more than chance explains. They differ from those in the fit. "
        f"Check their columns and units, and then {remedy}fit the rule again on people like these."
    )


def named_columns(X: Any, schema: Any, limits: Sequence[Limit]) -> dict[str, pd.Series]:
    """The columns that the limits name, from a table, encoded covariates, or an array like the fit's."""
    if not (names := list(dict.fromkeys(column for limit in limits for column in limit.columns))):
        return {}
    where = "X, which a limit reads,"
    if not isinstance(X, Covariates) and not schema.columns:
        raise InputError(
            f"A limit names the column {names[0]!r}, but X is not a table, and so has no columns."
        )
    if isinstance(X, Covariates):
        positions = find_columns(names, X.schema.names, where)
        return {name: decoded_column(X, j) for name, j in zip(names, positions, strict=True)}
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


def _or_fitted(policy: "FittedPolicy", limits: Limits) -> tuple[Limit, ...]:
    return limits_of(policy.scorer) if limits is None else read_limits(limits)


def _harm_model(policy: "FittedPolicy", column: str) -> HarmModel:
    if not isinstance(policy.scorer, LimitedScorer) or column not in policy.scorer.harms:
        raise InputError(
            f"This policy has no model of the harm {column!r}. Fit it with a Harm on that column."
        )
    return policy.scorer.harms[column]


def _by_scores(scorer: Scorer) -> bool:
    return isinstance(scorer, LimitedScorer) and scorer.unit is not None


def _positions_needed(policy: "FittedPolicy", limits: Sequence[Limit]) -> list[int]:
    """Among the rule's inputs. A released model rations by its own fits at several prices."""
    scorer, needed = policy.scorer, set(policy.columns_used)
    if isinstance(scorer, LimitedScorer):
        needed.update(scorer.costs.columns_used)
    if not _by_scores(scorer) and (limits or not isinstance(scorer, BudgetScorer)):
        needed.update(policy.effect_columns)
    for column in harm_columns(limits):
        needed.update(_harm_model(policy, column).effects.columns_used)
    return sorted(needed)
