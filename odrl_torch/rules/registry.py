"""Rule classes by name, and their settings to and from a saved model."""

import importlib
from typing import Any

from sklearn.base import clone

from odrl_torch.errors import InputError, ModelFileError, check_choice
from odrl_torch.policy.scorer import Scorer
from odrl_torch.rules.base import Rule, with_scorer
from odrl_torch.rules.released import SubclassScorer

NAMES = ("net", "tree", "linear", "kernel", "auto")
# Each saved name's module and class. A model file can cause no other import.
_CLASSES = {
    "net": ("net", "NetRule"),
    "module": ("net", "NetRule"),
    "tree": ("tree", "TreeRule"),
    "linear": ("linear", "LinearRule"),
    "kernel": ("kernel", "KernelRule"),
    "auto": ("auto", "AutoRule"),
    "pairwise": ("wrappers", "PairwiseRule"),
    "budget": ("wrappers", "BudgetRule"),
    "limited": ("wrappers", "BudgetRule"),
}


def rule_class(name: str) -> type[Rule]:
    """The class that is saved under ``name``."""
    if name not in _CLASSES:
        raise ModelFileError(f"This model has the unknown rule class {name!r}. Upgrade odrl_torch.")
    module, kind = _CLASSES[name]
    return getattr(importlib.import_module(f"odrl_torch.rules.{module}"), kind)


def named_rule(name: str) -> Rule:
    """The rule that ``ODRL(rule=name)`` means."""
    check_choice("rule", name, NAMES)
    rule = rule_class(name)()
    return rule.set_params(prune=True) if name == "tree" else rule


def make_rule(rule: str | Rule, seed: int) -> Rule:
    """An unfitted rule, which takes ``seed`` if it has none of its own."""
    if not isinstance(rule, str | Rule):
        raise InputError(
            f"rule must be one of {NAMES} or an object from odrl_torch.rules, such as TreeRule(depth=2), "
            f"but got {rule!r}."
        )
    fresh = named_rule(rule) if isinstance(rule, str) else clone(rule)
    return fresh.set_params(random_state=seed) if fresh.get_params().get("random_state", 0) is None else fresh


def fitted_rule(scorer: Scorer) -> Rule:
    """The fitted rule object around a scorer."""
    if isinstance(scorer, SubclassScorer):
        return scorer.rule
    return with_scorer(restore_setting({"rule_class": scorer.name, "settings": scorer.settings}), scorer)


def check_saveable(setting: object) -> None:
    """Refuse a user's own rule class, anywhere within a setting."""
    if isinstance(setting, Rule):
        if getattr(setting, "name", None) not in _CLASSES or type(setting) is not rule_class(setting.name):
            raise InputError(
                f"Only the library's own rule classes can be saved, because loading runs no other code, but "
                f"got {type(setting).__name__}."
            )
        setting = list(setting.get_params(deep=False).values())
    for item in setting if isinstance(setting, list | tuple) else ():
        check_saveable(item)


def restore_setting(value: Any) -> Any:
    """The inverse of ``dump_setting``. Sequences come back as tuples."""
    if isinstance(value, dict) and "rule_class" in value:
        kind, settings = rule_class(value["rule_class"]), restore_setting(value["settings"])
        try:
            return kind(**settings)
        except TypeError as error:
            raise ModelFileError(f"This model has unknown settings ({error}). Upgrade odrl_torch.") from error
    if isinstance(value, dict):
        return {key: restore_setting(item) for key, item in value.items()}
    return tuple(map(restore_setting, value)) if isinstance(value, list) else value
