"""The kinds of limit. Each says how much every person would use under every arm, and bounds the mean."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from itertools import permutations
from typing import Any, ClassVar, TypedDict

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.coding import Coding, find_label
from odrl_torch.data.frames import as_numbers
from odrl_torch.errors import InputError, check_number
from odrl_torch.limits.programme import can_meet, picked, within

_MOST_GROUPS = 10  # each ordered pair of them is a bound


@dataclass(frozen=True, eq=False)
class People:
    """What limits read of some people.

    Attributes:
        coding: The arms.
        weight: Each person's weight.
        columns: The columns that the limits name.
        harms: For each harm's column, the effect of each arm on it, of shape (people, arms).
    """

    coding: Coding
    weight: np.ndarray
    columns: Mapping[str, pd.Series] = field(default_factory=dict)
    harms: Mapping[str, np.ndarray] = field(default_factory=dict)

    def alike(self, by_arm: np.ndarray) -> np.ndarray:
        """One bound's uses, where everyone has the same."""
        return np.broadcast_to(by_arm.astype(float), (1, len(self.weight), len(by_arm)))

    def price(self, price: float | str) -> np.ndarray:
        """Each person's price, from a number or the name of a column."""
        if not isinstance(price, str):
            return np.full(len(self.weight), float(price))
        prices = as_numbers(f"The price {price!r}", self.columns[price], len(self.weight))
        if (prices < 0).any():
            raise InputError(
                f"The price {price!r} must be 0 or more, but is negative in {cell.located(prices < 0)}."
            )
        return prices

    @property
    def arms(self) -> np.ndarray:
        """The arms' codes."""
        return np.arange(len(self.coding.labels))


class LimitFacts(TypedDict):
    """A limit's ``to_dict`` form, its shadow price, and the training rows' use with its standard error."""

    limit: dict[str, Any]
    price: float
    use: float
    std_error: float


@dataclass(frozen=True)
class Limit(ABC):
    """A bound on the mean of something that decisions use."""

    bound_field: ClassVar[str]  # the argument that holds the bound
    is_share: ClassVar[bool] = False
    exact: ClassVar[bool] = True  # whether an allocation must meet it to the last person

    @property
    def bound(self) -> float:
        """The most that may be used."""
        return float(getattr(self, self.bound_field))

    @property
    def columns(self) -> list[str]:
        """The covariates that it reads."""
        return []

    @property
    @abstractmethod
    def name(self) -> str:
        """What is used, in a few words."""

    @abstractmethod
    def uses(self, people: People) -> np.ndarray:
        """Shape (bounds, people, arms). The mean at the decisions must keep to ``bound`` in each table."""

    def used(self, people: People, arms: np.ndarray) -> np.ndarray:
        """A term for each person, whose mean and standard error are those of the decisions' use."""
        return picked(self.uses(people)[0], arms)

    def shown(self, amount: float) -> str:
        """An amount of it, as text."""
        return f"{amount:z.1%}" if self.is_share else f"{amount:z.3g}"

    def to_dict(self) -> dict[str, Any]:
        """The limit as JSON values, in the form that a config takes."""
        others = {each.name: _plain(getattr(self, each.name)) for each in fields(self)}
        return {type(self).__name__.lower(): others.pop(self.bound_field), **others}


@dataclass(frozen=True)
class Spend(Limit):
    """A limit on money, or on anything else of which each arm takes a known amount.

    Args:
        amount: The most to spend for each person in the population, treated or not.
        price: What treating one person takes: a number, the name of a column, or a dict of those by label.
            The control is free unless the dict names it.

    Example:
        >>> Spend(0.40, price={"sms": 0.1, "call": "call_price"}).columns
        ['call_price']
    """

    bound_field = "amount"
    name = "spend for each person"

    amount: float
    _: KW_ONLY
    price: float | str | Mapping[Any, float | str]

    def __post_init__(self) -> None:
        check_number("Spend's amount", self.amount, 0)
        for price in self._prices():
            if np.ndim(price):
                raise InputError("A price that differs between people must be a column of X. Give its name.")
            if not isinstance(price, str):
                check_number("A price, unless it is the name of a column,", price, 0)
            elif cell.as_number(price) is not None:  # once saved, it would be read as that number
                raise InputError(
                    f"The price {price!r} could be a number or the name of a column. Give it as a number, or "
                    "rename the column."
                )

    @property
    def columns(self) -> list[str]:
        return [price for price in self._prices() if isinstance(price, str)]

    def uses(self, people: People) -> np.ndarray:
        labels = people.coding.labels
        if isinstance(self.price, Mapping):
            prices = {find_label("Each key of price", key, labels): one for key, one in self.price.items()}
        else:
            people.coding.require_control("One price for every treatment")
            prices = dict.fromkeys(range(1, len(labels)), self.price)
        unpriced = [k for k in range(len(labels)) if k not in prices]
        if len(unpriced) > 1 or (people.coding.control_known and any(unpriced)):
            raise InputError(
                f"Spend has no price for {cell.listed(labels[k] for k in unpriced if k)}. Give one for each "
                "arm but the control, 0 if it is free."
            )
        return np.column_stack([people.price(prices.get(k, 0.0)) for k in range(len(labels))])[None]

    def _prices(self) -> list[float | str]:
        return list(self.price.values()) if isinstance(self.price, Mapping) else [self.price]


@dataclass(frozen=True)
class Share(Limit):
    """A limit on the share of people who get one arm, such as a clinic's places.

    Args:
        arm: The arm's label. A limit on the control makes sure that enough people are treated.
        share: The largest share, from 0 to 1.
    """

    bound_field = "share"
    is_share = True

    arm: Hashable
    share: float

    def __post_init__(self) -> None:
        check_number("Share's share", self.share, 0, 1)

    @property
    def name(self) -> str:
        return f"share given {self.arm}"

    def uses(self, people: People) -> np.ndarray:
        return people.alike(people.arms == find_label("Share's arm", self.arm, people.coding.labels))


@dataclass(frozen=True)
class Budget(Limit):
    """What ``budget=`` means: a limit on the share of people who get any arm but the control."""

    bound_field = "share"
    is_share = True
    name = "share treated"

    share: float

    def __post_init__(self) -> None:
        check_number("budget, a share such as 0.2,", self.share, 0, 1)

    def uses(self, people: People) -> np.ndarray:
        people.coding.require_control("A budget")
        return people.alike(people.arms > 0)


@dataclass(frozen=True)
class Harm(Limit):
    """A limit on a side effect.

    Args:
        column: The column of X that holds it, as a number for which higher is worse, such as 1 for a bleed.
            It is an outcome: never a covariate, and not needed to decide.
        increase: The most by which its mean over everyone may exceed its mean under the control.
    """

    bound_field = "increase"
    exact = False

    column: str
    increase: float

    def __post_init__(self) -> None:
        _check_name("Harm", self.column)
        check_number("Harm's increase", self.increase, -np.inf)

    @property
    def name(self) -> str:
        return f"increase in {self.column}"

    def uses(self, people: People) -> np.ndarray:
        people.coding.require_control("A limit on harm")
        return people.harms[self.column][None]


@dataclass(frozen=True)
class Parity(Limit):
    """A limit on how unevenly groups are treated.

    Args:
        column: The column of X that holds the groups. Someone with a missing value is in none. A rule that
            ``tailor=`` keeps from reading it meets the limit through the other covariates.
        gap: The widest gap between two groups' shares who get any arm but the control.
    """

    bound_field = "gap"
    is_share = True
    exact = False

    column: str
    gap: float

    def __post_init__(self) -> None:
        _check_name("Parity", self.column)
        check_number("Parity's gap", self.gap, 0, 1)

    @property
    def name(self) -> str:
        return f"gap in the share treated by {self.column}"

    @property
    def columns(self) -> list[str]:
        return [self.column]

    def uses(self, people: People) -> np.ndarray:
        people.coding.require_control("Parity")
        groups = self._groups(people)
        gaps = [one - other for one, other in permutations(groups, 2)] or [np.zeros(len(people.weight))]
        return np.array(gaps)[:, :, None] * (people.arms > 0)

    def used(self, people: People, arms: np.ndarray) -> np.ndarray:
        groups, treated = self._groups(people), arms > 0
        shares = np.average(groups * treated, axis=1, weights=people.weight)
        # Centred, since chance in the groups' sizes does not move their shares.
        terms = groups * (treated - shares[:, None]) + shares[:, None]
        return terms[shares.argmax()] - terms[shares.argmin()]

    def _groups(self, people: People) -> np.ndarray:
        """For each group, 1 / its share of the people for a member, and 0 for anyone else."""
        codes, labels = cell.read_labels(f"Column {self.column!r}", people.columns[self.column])
        if not 1 <= len(labels) <= _MOST_GROUPS:
            raise InputError(
                f"Parity compares up to {_MOST_GROUPS} groups, but {self.column!r} has {len(labels):,} "
                "values. Give it a column that puts people into a few groups."
            )
        members = codes == np.arange(len(labels))[:, None]
        sizes = np.average(members, axis=1, weights=people.weight)
        return members[sizes > 0] / sizes[sizes > 0, None]


# What a caller may give as ``limits``: objects, or the mappings of a config.
Limits = Sequence[Limit | Mapping[str, Any]] | Limit | Mapping[str, Any] | None

_KINDS: dict[str, type[Limit]] = {
    kind.__name__.lower(): kind for kind in (Spend, Share, Harm, Parity, Budget)
}


def read_limits(limits: Limits, budget: float | None = None) -> tuple[Limit, ...]:
    """The checked limits, from objects or from their ``to_dict`` forms, after the budget if there is one.

    Example:
        >>> read_limits([{"share": "0.1", "arm": "call"}], budget=0.5)
        (Budget(share=0.5), Share(arm='call', share=0.1))
    """
    listed = limits if isinstance(limits, list | tuple) else [] if limits is None else [limits]
    given = [] if budget is None else [Budget(budget)]
    return (*given, *(limit if isinstance(limit, Limit) else _from_dict(limit) for limit in listed))


def dump_limits(limits: Limits, budget: float | None = None) -> list[dict[str, Any]]:
    """The limits as JSON values, which ``read_limits`` takes."""
    return [limit.to_dict() for limit in read_limits(limits, budget)]


def harm_columns(limits: Limits) -> list[str]:
    """The columns of X that the limits take as outcomes."""
    return list(dict.fromkeys(limit.column for limit in read_limits(limits) if isinstance(limit, Harm)))


def stacked(limits: Sequence[Limit], people: People) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The uses of all the limits, their bounds, and the position in ``limits`` of each."""
    tables = [limit.uses(people) for limit in limits]
    owners = np.repeat(np.arange(len(limits)), [len(table) for table in tables])
    uses = tables[0] if len(tables) == 1 else np.concatenate(tables)
    return uses, np.array([limit.bound for limit in limits])[owners], owners


def refuse_conflicts(limits: Sequence[Limit], people: People) -> None:
    """Refuse limits that no decisions can meet, and name a set of them from which none can be spared."""

    def possible(some: Sequence[Limit]) -> bool:
        return not some or can_meet(*stacked(some, people)[:2], people.weight)

    if possible(limits):
        return
    needed = list(limits)
    for limit in limits:
        others = [other for other in needed if other is not limit]
        if not possible(others):
            needed = others
    ending = ". Loosen it." if len(needed) == 1 else " together. Loosen one of them."
    raise InputError(f"No decisions for these people can meet {' and '.join(map(str, needed))}{ending}")


def affordable_arms(limits: Sequence[Limit], people: People) -> np.ndarray:
    """For each arm, whether giving it to everyone keeps the limits."""
    uses, bounds, _ = stacked(limits, people)
    means = np.average(uses, axis=1, weights=people.weight)
    return np.asarray(within(means, bounds[:, None]).all(axis=0))


def lottery_scale(limits: Sequence[Limit], people: People, arms: np.ndarray) -> float:
    """What to multiply the decisions' shares of the treatments by, so that at random they cost as much.

    It is 1 unless prices differ between people, of whom a rule can choose the cheap ones.
    """
    weight, scales = people.weight / people.weight.sum(), []
    shares = np.bincount(arms, weight, len(people.arms))
    for limit in limits:
        if isinstance(limit, Spend) and limit.columns:
            prices = limit.uses(people)[0]
            extra = prices - prices[:, :1]
            if (at_random := weight @ extra @ shares) > 0:
                scales.append(np.clip(weight @ picked(extra, arms) / at_random, 0, 1 / shares[1:].sum()))
    return float(min(scales, default=1))


def _from_dict(entry: Any) -> Limit:
    names = [name for name in _KINDS if name in entry] if isinstance(entry, Mapping) else []
    if len(names) != 1:
        raise InputError(
            "Each limit must be a Spend, a Share, a Harm or a Parity from odrl_torch.limits, or in a config "
            f"a mapping with one of the keys spend, share, harm and parity, but got {entry!r}."
        )
    name, kind = names[0], _KINDS[names[0]]
    keys = [name, *(each.name for each in fields(kind) if each.name != kind.bound_field)]
    if set(entry) != set(keys):
        raise InputError(
            f"A limit on {name} takes the keys {cell.listed(keys)}, but got {cell.listed(entry)}."
        )
    arguments = {key: _as_number(entry[key]) if key == "price" else entry[key] for key in keys[1:]}
    return kind(**{kind.bound_field: _as_number(entry[name])}, **arguments)


def _as_number(value: object) -> object:
    """A config's text as a number, wherever it reads as one."""
    if isinstance(value, Mapping):
        return {key: _as_number(item) for key, item in value.items()}
    number = cell.as_number(value) if isinstance(value, str) else None
    return value if number is None else number


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {cell.as_text(key): _plain(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _check_name(kind: str, column: object) -> None:
    if not isinstance(column, str):
        raise InputError(f"{kind} takes the name of a column of X, but got a {type(column).__name__}.")
