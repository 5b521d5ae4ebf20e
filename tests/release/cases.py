"""The fits and the public interface that `tests/fixtures/release1` records."""

import importlib
import inspect

import numpy as np
import pandas as pd

from odrl_torch import ODRL
from odrl_torch.cli.options import COMMANDS, options_of
from odrl_torch.rules import AutoRule, KernelRule, LinearRule, NetRule, TreeRule

RULES = {
    "net": NetRule(hidden=(4, 4), penalty=1.0, n_folds=2),
    "tree": TreeRule(2),
    "linear": LinearRule(),
    "kernel": KernelRule(n_landmarks=12),
    "auto": AutoRule([TreeRule(1), LinearRule()]),
}
DESIGNS = ("plain", "arms", "budget", "clusters")  # the last also has weights and a cost
CASES = [f"{rule}-{design}" for rule in RULES for design in DESIGNS] + ["linear-arms-budget"]
MODULES = ("", ".rules", ".evaluation", ".report", ".callbacks", ".functional", ".nn", ".metrics")
MODULES += (".datasets", ".errors")


def study(case, seed, n=400):
    """The covariates, the outcome and the keywords of a confounded study."""
    rng = np.random.RandomState(seed)  # unlike a Generator's, its stream is fixed for ever
    X = pd.DataFrame({"age": rng.uniform(20, 80, n).round(1), "dose": rng.normal(size=n).round(3)})
    X["region"] = rng.choice(["north", "south", "west"], n)
    labels = np.array(["none", "call", "sms"] if "arms" in case else ["none", "sms"])
    arm = np.where(rng.uniform(size=n) < 0.45 - 0.15 * np.tanh(X["dose"]), 0, rng.randint(1, len(labels), n))
    effects = np.column_stack([np.zeros(n), (X["age"] - 45) / 15, X["dose"] + (X["region"] == "south")])
    y = X["dose"].to_numpy() + effects[np.arange(n), arm] + rng.normal(0, 0.5, n)
    X.loc[rng.uniform(size=n) < 0.05, "dose"] = np.nan
    keywords = {"treatment": labels[arm]}
    if "clusters" in case:
        keywords |= {"groups": np.arange(n) // 8, "sample_weight": rng.uniform(0.5, 2, n), "cost": 0.1}
    return X, y, keywords


def fit(case):
    X, y, keywords = study(case, 0)
    budget = 0.25 if "budget" in case else None
    policy = ODRL(RULES[case.partition("-")[0]], "linear", budget=budget, random_state=0)
    return policy.fit(X, y, **keywords)


def outputs(case, policy):
    """All that a user can read from a fitted policy, as JSON values."""
    X, y, keywords = study(case, 1)
    report, shown = policy.evaluate(X, y, **keywords), X.iloc[:60]
    return {
        "decisions": policy.predict(shown).tolist(),
        "scores": policy.decision_function(shown).tolist(),
        "rationed": policy.predict(shown, budget=0.1).tolist() if "budget" in case else None,
        "description": policy.describe(),
        "evaluation": report.to_dict(),
        "text": str(report),
    }


def interface():
    """Each public name's arguments as [name, kind, default], and each command's settings."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"odrl_torch{suffix}")
        for name in module.__all__:
            found |= _members(f"odrl_torch{suffix}.{name}", getattr(module, name))
    for command in COMMANDS:
        options = options_of(command).items()
        found[f"odrl {command}"] = [[name, o.kind.__name__, repr(o.default)] for name, o in options]
    return found


def _members(path, value):
    found = {path: _arguments(value)}
    if inspect.isclass(value):
        ours = [kind for kind in value.__mro__ if kind.__module__.startswith("odrl_torch")]
        names = {name for kind in ours for name in vars(kind) if not name.startswith(("_", "set_"))}
        found |= {f"{path}.{name}": _arguments(getattr(value, name)) for name in sorted(names)}
    return found


def _arguments(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, repr(p.default)] for p in parameters]
