"""Regret and effect error of each rule class, on the paper's simulations and on further problems."""

import numpy as np

from benchmarks import runner
from benchmarks.peers import FRESH_ROWS, errors
from benchmarks.problems import CASES, PAPER, draw, fresh_rows, weights_of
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
    study, test = draw(problem, seed), fresh_rows(problem, seed, 20_000 if problem in PAPER else FRESH_ROWS)
    policy = ODRL(RULES[name](problem) if name else "net", random_state=seed)
    policy.fit(study.X, study.y, treatment=study.treatment, sample_weight=weights_of(study))
    treats, effect = policy.predict(test.X) > 0, policy.effect(test.X)
    measures = errors(test, treats, effect)
    measures |= {"share treated": np.mean(treats), "signs differ": np.mean(treats != (effect >= 0))}
    if isinstance(policy.rule_, NetRule):
        net = policy.rule_.net_
        measures["covariates"] = len(policy.rule_.covariates_in_use_)
        measures["nonzero share"] = net.count_nonzero().sum() / sum(p.numel() for p in net.parameters())
    return measures


if __name__ == "__main__":
    runner.main("accuracy", replicate, [*CASES, *(f"{name}:{dgp}" for name in RULES for dgp in PAPER)], 100)
