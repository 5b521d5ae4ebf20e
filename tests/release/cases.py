"""The fits that each release's folder in `tests/fixtures` records. A case is named rule-design-design."""

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer
from torch import nn

from odrl_torch import ODRL, CrossFitDataModule, DynamicODRL, ODRLModule, Stage
from odrl_torch.nuisance import NuisanceNet
from odrl_torch.rules import AutoRule, KernelRule, LinearRule, NetRule, TreeRule

_DESIGNS = ("plain", "arms", "budget", "clusters")  # the last also has weights and a cost
POLICIES = {
    "release1": [
        *(f"{rule}-{design}" for rule in ("net", "tree", "linear", "kernel", "auto") for design in _DESIGNS),
        "linear-arms-budget",
    ],
    "release2": [
        *("default-plain", "net-arms", "net-budget", "kernel-plain", "auto-clusters", "pruned-plain"),
        *("tree-plain", "tree-arms-budget", "tree-budget", "tree-censored", "tree-tailored-lower"),
        *("linear-plain", "linear-arms", "linear-arms-budget", "linear-budget-clusters", "linear-tailored"),
        *("linear-censored", "linear-censored-survival", "linear-missing", "linear-labelled"),
        *("linear-doubly_robust", "own-plain", "own-budget", "own-images", "lightning-plain"),
    ],
}
REGIMES = ("tree-regime", "linear-regime", "linear-regime-lost", "net-regime")
CHECKPOINTS = ("built_in", "members", "own")

_SHORT = {"max_steps": 40}
_SETTINGS = {
    "budget": {"budget": 0.25},
    "tailored": {"tailor": ["age", "region"]},
    "lower": {"higher_is_better": False},
    "censored": {"horizon": 2.0},
    "survival": {"target": "survival"},
    "missing": {"missing_outcome": "model"},
    "labelled": {"good_outcome": "well"},
    "doubly_robust": {"objective": "doubly_robust"},
}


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
    if "censored" in case:
        death, exit_time = np.exp(y / 2), rng.exponential(5, n)
        y, keywords["event"] = np.minimum(death, exit_time), (death <= exit_time).astype(int)
    if "missing" in case:
        y = np.where(rng.uniform(size=n) < X["age"] / 250, np.nan, y)
    if "labelled" in case:
        y = np.where(y > 0, "well", "ill")
    if "images" in case:
        X = torch.tensor(effects[:, 1].reshape(-1, 1, 1, 1) + rng.normal(size=(n, 1, 4, 4))).float()
    return X, y, keywords


def own_net(case):
    """The user's module that a case needs, if any."""
    if not case.startswith("own"):
        return None
    with torch.random.fork_rng():
        torch.manual_seed(0)
        if "images" in case:
            return nn.Sequential(nn.Conv2d(1, 2, 3), nn.ReLU(), nn.Flatten(), nn.Linear(8, 1))
        return nn.Sequential(nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 1))


def rule(case):
    return {
        "default": "net",
        "net": NetRule(hidden=(4, 4), penalty=1.0, n_folds=2),
        "own": NetRule(net=own_net(case), trainer=_SHORT),
        "tree": TreeRule(2),
        "pruned": TreeRule(3, max_bins=8, prune=True),
        "linear": LinearRule(),
        "kernel": KernelRule(n_landmarks=12),
        "auto": AutoRule([TreeRule(1), LinearRule()]),
    }[case.partition("-")[0]]


def fit(case, **settings):
    X, y, keywords = study(case, 0)
    if case.startswith("lightning"):
        data = CrossFitDataModule(X, y, **keywords, nuisance="linear", random_state=0)
        module = new_module("built_in")
        trainer(max_epochs=6).fit(module, data)
        return ODRL.from_module(module, data)
    for design in case.split("-"):
        settings |= _SETTINGS.get(design, {})
    nuisance = NuisanceNet(own_net(case), trainer=_SHORT) if "images" in case else "linear"
    return ODRL(rule(case), nuisance, random_state=0, **settings).fit(X, y, **keywords)


def decisions(case, policy):
    """What a fitted policy gives for new rows, as JSON values."""
    shown = study(case, 1)[0][:60]
    return {
        "decisions": policy.predict(shown).tolist(),
        "scores": policy.decision_function(shown).tolist(),
        "rationed": policy.predict(shown, budget=0.1).tolist() if "budget" in case else None,
    }


def outputs(case, policy, effects=True):
    """All that a user can read from a fitted policy, as JSON values."""
    X, y, keywords = study(case, 1)
    found = decisions(case, policy) | {"description": policy.describe()}
    found |= {"summary": policy.summary_, "price": policy.price_}
    if "images" not in case:  # their evaluation trains nets, which no two machines do alike
        found["evaluation"] = policy.evaluate(X, y, **keywords).to_dict()
    if effects and "images" not in case:
        found["effects"] = policy.effect(X[:60]).tolist()
    return found


def two_stages(case, seed, n=500):
    """A trial in which those who do not respond to the first treatment get a second."""
    rng = np.random.RandomState(seed)
    table = pd.DataFrame({"x": rng.normal(size=n).round(3), "a1": rng.choice(["drug", "therapy"], n)})
    table["s"] = (table["x"] / 2 + rng.normal(size=n)).round(3)
    table["responded"] = (rng.uniform(size=n) < 0.25).astype(int)
    second = np.where(table["a1"] == "drug", rng.randint(3, size=n), rng.randint(2, size=n))
    table["a2"] = np.where(table["responded"], None, np.array(["stay", "switch", "add"])[second])
    table["y"] = (table["a1"] == "drug") * table["x"] + (table["a2"] == "switch") * table["s"]
    table["y"] += 0.5 * (table["a2"] == "add") + rng.normal(0, 0.5, n)
    if "lost" in case:
        table.loc[(rng.uniform(size=n) < 0.15) & (table["responded"] == 0), ["a2", "y"]] = None
    return table


def fit_regime(case, **settings):
    later = {"eligible": {"responded": 0}, "open_to": {"add": {"a1": "drug"}}, "control": "stay"}
    if "lost" in case:
        later["blank"] = "lost"
    stages = [Stage("a1", ["x"], propensity=0.5, control="therapy"), Stage("a2", ["s"], **later)]
    regime = DynamicODRL(stages, rule=rule(case), nuisance="linear", random_state=0, **settings)
    return regime.fit(two_stages(case, 0), "y")


def regime_decisions(case, regime):
    shown = two_stages(case, 1)[:60]
    return {stage: regime.predict(shown, stage).tolist() for stage in ("a1", "a2")}


def regime_outputs(case, regime):
    return {
        "decisions": regime_decisions(case, regime),
        "description": regime.describe(),
        "evaluation": regime.evaluate(two_stages(case, 1), "y").to_dict(),
    }


def new_module(name):
    if name == "own":
        return ODRLModule(net=own_net("own"))
    stack = {"members": 2, "ramps": [True, False]} if name == "members" else {}
    return ODRLModule(6, hidden=(4, 4), random_state=0, **stack)


def datamodule():
    X, y, keywords = study("plain", 0)
    return CrossFitDataModule(X, y, **keywords, nuisance="linear", random_state=0)


def trainer(**settings):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(accelerator="cpu", **dict.fromkeys(quiet, False), **settings)


def module_outputs(module, data):
    shown = study("plain", 1)[0][:60]
    return {"scores": module(data.transform(shown)).tolist(), "z": data.z[:60].tolist()}
