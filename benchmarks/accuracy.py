"""Regret and effect error of each rule class, on the paper's simulations and on further problems."""

import numpy as np

from benchmarks import runner
from benchmarks.peers import Effects, errors, study_and_test
from benchmarks.problems import CASES, PAPER, weights_of
from benchmarks.random_problems import FAMILIES
from odrl_torch import ODRL
from odrl_torch.rules import KernelRule, LinearRule, NetRule

RULES = {
    "tree": lambda case: "tree",
    "linear": lambda case: "linear",
    "auto": lambda case: "auto",
    "zero_one": lambda case: LinearRule("zero_one"),
    # As in the paper, the kernel is linear where the boundary is.
    "kernel_hinge": lambda case: KernelRule("linear" if case == "dgp3" else "gaussian", loss="hinge"),
    "kernel_logistic": lambda case: KernelRule("linear" if case == "dgp3" else "gaussian", loss="logistic"),
}


def replicate(case: str, seed: int) -> dict[str, float]:
    """A case is a problem, such as ``step@300``, for the net, or else such as ``tree:dgp2``."""
    name, _, problem = case.rpartition(":")
    study, test = study_and_test(problem, seed)
    policy = ODRL(RULES[name](problem) if name else "net", random_state=seed)
    policy.fit(study.X, study.y, treatment=study.treatment, sample_weight=weights_of(study))
    treats, effect = policy.predict(test.X) > 0, policy.effect(test.X)
    measures = errors(test, treats, Effects(effect, np.array(policy.effect_interval(test.X))))
    measures |= {"share treated": np.mean(treats), "signs differ": np.mean(treats != (effect >= 0))}
    if isinstance(policy.rule_, NetRule):
        net = policy.rule_.net_
        measures["covariates"] = len(policy.rule_.covariates_in_use_)
        measures["nonzero share"] = net.count_nonzero().sum() / sum(p.numel() for p in net.parameters())
    return measures


if __name__ == "__main__":
    by_class = [f"{name}:{dgp}" for name in RULES for dgp in PAPER]
    runner.main("accuracy", replicate, [*CASES, *FAMILIES, *by_class], 100)
