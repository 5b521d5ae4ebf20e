"""Bring the state of a policy in an earlier format up to the present one, a version at a time."""

from collections.abc import Callable, Iterator
from typing import Any

from odrl_torch.persistence.storage import FORMAT_VERSION

State = dict[str, Any]


def migrate(state: State, version: int) -> State:
    """The state as the present format would hold it."""
    for step in range(version, FORMAT_VERSION):
        state = _STEPS[step](state)
    return state


def _from_1(state: State) -> State:
    """In format 1 a rule may read every covariate, outcomes are complete, and there are no effects."""
    for rule in _fitted_rules(state["rule"]):
        if rule["rule_class"] == "pairwise":
            rule["fitted"]["unit"] = 1.0
    return state | {"tailor": None, "question": {}, "effects": []}


def _fitted_rules(value: Any) -> Iterator[State]:
    """Every fitted rule within a saved one, itself included."""
    if isinstance(value, dict):
        if "rule_class" in value and "fitted" in value:
            yield value
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from _fitted_rules(item)


_STEPS: dict[int, Callable[[State], State]] = {1: _from_1}
