"""The regret and effect error of the default, beside its peers. It reads real covariates in ODRL_DATA_DIR."""

import numpy as np
import pandas as pd

from benchmarks import peers, problems
from benchmarks.peers import Effects, errors, study_and_test
from benchmarks.random_problems import FAMILIES, FIRST_UNSEEN
from benchmarks.runner import Benchmark, Measures, geometric_mean, ratio_of_means, summarise
from odrl_torch import ODRL

NO_RATIO = "one_arm"  # treating everyone has no regret there, so a ratio would be 0 / 0


def replicate(problem: str, seed: int) -> Measures:
    study, test = study_and_test(problem, seed)
    policy = ODRL(random_state=seed)
    policy.fit(study.X, study.y, treatment=study.treatment, sample_weight=problems.weights_of(study))
    # The releases lack one or both of these methods.
    effect = policy.effect(test.X) if hasattr(policy, "effect") else np.nan
    interval = np.array(policy.effect_interval(test.X)) if hasattr(policy, "effect_interval") else None
    return errors(test, policy.predict(test.X) > 0, Effects(effect, interval))


def weak_effect(rows: str, seed: int) -> Measures:
    """A long trial of 20 covariates, in which the effect is 0.02 (x0 - x7) and the noise is standard."""
    rng = np.random.default_rng(seed)
    x, fresh = (rng.standard_normal((n, 20), np.float32) for n in (int(rows), 50_000))
    effect, fresh_effect = (0.02 * (part[:, 0] - part[:, 7]) for part in (x, fresh))
    treatment = rng.integers(2, size=len(x))
    y = x[:, 1] + treatment * effect + rng.standard_normal(len(x))
    wrong = ODRL(random_state=seed).fit(x, y, treatment=treatment).predict(fresh) != (fresh_effect > 0)
    return {"share of the best gain": 1 - np.abs(fresh_effect) @ wrong / np.maximum(fresh_effect, 0).sum()}


def beside_peers(frame: pd.DataFrame) -> None:
    """Each learner's means, and then ours over the best peer's in each case and over each peer's."""
    summarise(frame)
    names = [name for name in peers.PEERS if f"{name} regret" in frame]
    if not names:
        return
    for measure in ("regret", "rmse"):
        columns, ratios = [f"{name} {measure}" for name in names], {}
        for case, draws in frame[frame["case"] != NO_RATIO].groupby("case", sort=False):
            theirs = draws[columns].assign(best=draws[draws[columns].mean().idxmin()])
            ratios[case] = {name: ratio_of_means(draws[measure], one) for name, one in theirs.items()}
            print("{} over the best peer's, {}: {:.2f} ({:.2f})".format(measure, case, *ratios[case]["best"]))
        for name in (*columns, "best"):
            print(f"{measure} over {name}: {geometric_mean([one[name] for one in ratios.values()])}")
    means = frame.groupby("case").mean()
    for prefix in (name.removesuffix("coverage") for name in frame if name.endswith("coverage")):
        held, width = means[f"{prefix}coverage"].mean(), means[f"{prefix}width"] / means[f"{prefix}rmse"]
        print(f"{prefix}intervals held {held:.1%} of effects, and were {width.mean():.1f} RMSEs wide")


UNSEEN = Benchmark("unseen", replicate, FAMILIES, 12, beside_peers, FIRST_UNSEEN, peers.replicate)
SIMULATIONS = Benchmark("simulations", replicate, problems.PAPER, 24)
FIXED = Benchmark("fixed", replicate, problems.FURTHER, 8, beside_peers, peers=peers.replicate)
LARGE = Benchmark("fixed-large", replicate, problems.LARGE, 3, beside_peers, peers=peers.replicate)
WEAK = Benchmark("weak-effect", weak_effect, ["300000"], 5)
