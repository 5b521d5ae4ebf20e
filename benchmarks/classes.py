"""What each rule class costs in regret and time, and what pruning and caution do in a trial."""

import time

import numpy as np
import pandas as pd
from lightning.pytorch import Trainer

from benchmarks import problems
from benchmarks.random_problems import FAMILIES, FIRST_UNSEEN, draw_problem
from benchmarks.runner import FRESH, Benchmark, Measures, geometric_mean, ratio_of_means, summarise
from odrl_torch import ODRL, CrossFitDataModule, ODRLModule
from odrl_torch.callbacks import MagnitudePruning, WeightClipping
from odrl_torch.datasets import Simulation
from odrl_torch.rules import TreeRule

ROWS, TRIAL_ROWS, FRESH_ROWS = 1000, 700, 20_000
SILENT = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)
EFFECTS = {
    "same": lambda X: 0 * X.x1 + 3 * 2 / np.sqrt(TRIAL_ROWS),  # three standard errors
    "none": lambda X: 0 * X.x1,
    "step": lambda X: np.sign(X.x1),
    "weak_step": lambda X: 0.35 * np.sign(X.x1),
    "slope": lambda X: X.x1 + X.x2,
}


def readme_example(data: CrossFitDataModule, seed: int) -> ODRL:
    module = ODRLModule(n_features=data.n_features, random_state=seed)
    callbacks = [MagnitudePruning(max_nonzero=300), WeightClipping()]
    Trainer(max_epochs=40, callbacks=callbacks, **SILENT).fit(module, data)
    return ODRL.from_module(module)


def each_class(case: str, seed: int) -> Measures:
    """Regret, and the processor's seconds once the first stage is ready."""
    if case in FAMILIES:
        study, fresh = draw_problem(case, seed, ROWS)
    else:
        study, fresh = problems.draw(case, seed, ROWS), problems.fresh_rows(case, seed)
    data = CrossFitDataModule(study.X, study.y, treatment=study.treatment, random_state=seed)
    ODRL(TreeRule(depth=1)).fit(data)  # fits the first stage
    measures = {}
    for rule in ("net", "tree", "linear", "kernel", "auto"):
        start = time.process_time()
        policy = ODRL(rule).fit(data)
        measures[f"seconds {rule}"] = time.process_time() - start
        measures[f"regret {rule}"] = fresh.regret(policy.predict(fresh.X))
    others = {"net, raw gains": ODRL(denoise=False).fit(data), "Lightning": readme_example(data, seed)}
    return measures | {f"regret {name}": fresh.regret(one.predict(fresh.X)) for name, one in others.items()}


def over_the_default(frame: pd.DataFrame) -> None:
    summarise(frame)
    families = frame[frame["case"].isin(FAMILIES)].groupby("case")
    for name in frame.filter(like="regret") if len(families) else ():
        ratios = [ratio_of_means(draws[name], draws["regret net"]) for _, draws in families]
        print(f"Random problems, {name} over the default's: {geometric_mean(ratios)}")
    print(frame.filter(like="seconds").median().round(2).to_string())


def trial(effect: str, n: int, seed: int) -> Simulation:
    """Ten uniform covariates, a fair coin for the treatment, and noise of standard deviation 1."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 10)), columns=[f"x{j}" for j in range(1, 11)])
    tau = EFFECTS[effect](X).to_numpy()
    return Simulation.draw(X, np.full(n, 0.5), X.x3.to_numpy(), tau, rng.normal(size=n), rng)


def pruning_and_caution(effect: str, seed: int) -> Measures:
    study, fresh = trial(effect, TRIAL_ROWS, seed), trial(effect, FRESH_ROWS, seed + FRESH)
    data = CrossFitDataModule(
        study.X, study.y, treatment=study.treatment, nuisance="linear", random_state=seed
    )
    measures = {}
    for name, rule in (("pruned", "tree"), ("unpruned", TreeRule())):
        tree = ODRL(rule).fit(data).rule_
        leaves = len(tree.to_dict()["leaves"])
        measures |= {f"{name}: leaves": leaves, f"{name}: one leaf": leaves == 1}
        measures[f"{name}: regret"] = fresh.regret(tree.predict(fresh.X))

    baseline = 1 if effect == "same" else -1
    decisions = ODRL(baseline=baseline).fit(data).predict(fresh.X)
    measures["cautious: moved"] = np.mean(decisions != baseline)
    if possible := fresh.regret(np.full(FRESH_ROWS, baseline)):
        measures["cautious: gain kept"] = 1 - fresh.regret(decisions) / possible
    if effect == "same":
        measures["default: given the worse arm"] = np.mean(ODRL().fit(data).predict(fresh.X) < 0)
    return measures


CLASSES = Benchmark("classes", each_class, [*FAMILIES, *problems.PAPER], 3, over_the_default, FIRST_UNSEEN)
ONE_BETTER_ARM = Benchmark("one-better-arm", pruning_and_caution, ["same"], 40)
TRIALS = Benchmark("trials", pruning_and_caution, ["none", "step", "weak_step", "slope"], 15)
