"""Bring the state of a policy in an earlier format up to the present one, a version at a time."""

from collections.abc import Callable, Iterator
from typing import Any

from odrl_torch.checks.drift import profile_of_design
from odrl_torch.data.design import Design
from odrl_torch.data.features import restore_schema
from odrl_torch.persistence.storage import FORMAT_VERSION
from odrl_torch.policy.scorer import State


def migrate(state: State, version: int) -> State:
    """The state of a policy or a regime, as the present format would hold it."""
    if "regime" in state:
        for stage in state["regime"]:
            stage["policies"] = [migrate(policy, version) for policy in stage["policies"]]
        return state
    for step in range(version, FORMAT_VERSION):
        state = _STEPS[step](state)
    return state


def _from_1(state: State) -> State:
    """In format 1 a rule may read every covariate, outcomes are complete, and there are no effects."""
    for rule in _fitted_rules(state["rule"]):
        if rule["rule_class"] == "pairwise":
            rule["fitted"]["unit"] = 1.0
    return state | {"tailor": None, "question": {}, "effects": []}


def _from_2(state: State) -> State:
    """In format 2 each arm's effect is a net, and only a design tells how the training rows were spread."""
    schema, profile = restore_schema(state["schema"]), None
    fits = [rule["fitted"] for rule in _fitted_rules([state["effects"], state["rule"]])]
    if designs := [fit["design"] for fit in fits if fit.get("design")]:
        inputs = schema if state["tailor"] is None else schema.select(state["tailor"])
        profile = profile_of_design(Design.from_dict(designs[0]), inputs)
    effects = {"scorers": state["effects"]} if state["effects"] else None
    return state | {"effects": effects, "profile": profile}


def _fitted_rules(value: Any) -> Iterator[State]:
    """Every fitted rule within a saved one, itself included."""
    if isinstance(value, dict):
        if "rule_class" in value and "fitted" in value:
            yield value
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from _fitted_rules(item)


_STEPS: dict[int, Callable[[State], State]] = {1: _from_1, 2: _from_2}
