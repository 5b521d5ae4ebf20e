"""Rule classes by name, and any fitted rule to and from its saved state."""

import importlib
from typing import Any

import numpy as np
from sklearn.base import clone

from odrl_torch.data.schema import Schema
from odrl_torch.errors import InputError, ModelFileError, check_choice
from odrl_torch.rules.base import Rule, State

NAMES = ("net", "tree", "linear", "kernel", "auto")
_SAVED_NAMES = (*NAMES, "pairwise", "budget")  # the only modules that a model file can cause to be imported


def rule_class(name: str) -> type[Rule]:
    """The class that ``odrl_torch.rules.<name>`` defines."""
    return getattr(importlib.import_module(f"odrl_torch.rules.{name}"), f"{name.title()}Rule")


def make_rule(rule: str | Rule, seed: int) -> Rule:
    """An unfitted rule, which takes ``seed`` if it has none of its own."""
    if isinstance(rule, str):
        check_choice("rule", rule, NAMES)
        rule = rule_class(rule)()
    elif not isinstance(rule, Rule):
        raise InputError(
            f"rule must be one of {NAMES} or an object from odrl_torch.rules, such as TreeRule(depth=2), "
            f"but got {rule!r}."
        )
    fresh = clone(rule)
    return fresh.set_params(random_state=seed) if fresh.get_params().get("random_state", 0) is None else fresh


def dump_rule(rule: Rule) -> State:
    """A fitted rule's settings and state, without its schema."""
    return {**dump_setting(rule), "fitted": rule._state()}


def restore_rule(state: State, schema: Schema) -> Rule:
    """The inverse of ``dump_rule``."""
    rule = restore_setting(state)
    rule.schema_ = schema
    rule._restore(state["fitted"])
    return rule


def dump_setting(value: Any) -> Any:
    """A setting as JSON values. Objects that only training uses, such as callbacks, are left out."""
    if isinstance(value, Rule):
        if getattr(value, "name", None) not in _SAVED_NAMES or type(value) is not rule_class(value.name):
            raise InputError(
                f"Only the library's own rule classes can be saved, because loading runs no other code, but "
                f"got {type(value).__name__}."
            )
        return {"rule_class": value.name, "settings": dump_setting(value.get_params(deep=False))}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {str(key): dump_setting(item) for key, item in value.items() if _is_plain(item)}
    return [dump_setting(item) for item in value] if isinstance(value, list | tuple | range) else value


def restore_setting(value: Any) -> Any:
    """The inverse of ``dump_setting``. Sequences come back as tuples."""
    if isinstance(value, dict) and "rule_class" in value:
        if value["rule_class"] not in _SAVED_NAMES:
            raise ModelFileError(
                f"This model has the unknown rule class {value['rule_class']!r}. Upgrade odrl_torch."
            )
        kind, settings = rule_class(value["rule_class"]), restore_setting(value["settings"])
        if unknown := sorted(settings.keys() - set(kind._get_param_names())):
            raise ModelFileError(f"This model has the unknown settings {unknown}. Upgrade odrl_torch.")
        return kind(**settings)
    if isinstance(value, dict):
        return {key: restore_setting(item) for key, item in value.items()}
    return tuple(map(restore_setting, value)) if isinstance(value, list) else value


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | range):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | dict | Rule | np.ndarray | np.generic)
