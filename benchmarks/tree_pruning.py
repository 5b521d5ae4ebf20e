"""Pruned and optimal trees, on denoised and on raw gains: how often each is the true tree, and regret.

The trials have 700 rows, 10 uniform covariates, a fair coin for treatment, noise of standard deviation 1 and
linear nuisances. The paper's simulations have 1,000 rows and the default nuisances.
"""

import numpy as np
import pandas as pd

from benchmarks import runner
from odrl_torch import ODRL, CrossFitDataModule
from odrl_torch.datasets.simulations import Simulation, simulate
from odrl_torch.rules import TreeRule

EFFECTS = {
    "step": lambda X: np.sign(X.x1),
    "none": lambda X: 0 * X.x1,
    "same": lambda X: 0 * X.x1 + 3 * 2 / np.sqrt(700),  # three standard errors
    "weak_step": lambda X: 0.35 * np.sign(X.x1),
    "slope": lambda X: X.x1 + X.x2,
}
TRUE_COLUMNS = {
    "step": {"x1"},
    "none": set(),
    "same": set(),
    "weak_step": {"x1"},
    "dgp2": {"x1", "x2", "x3"},
    "dgp4": {"u", "v"},
}
TRUE_LEAVES = {"step": 2, "none": 1, "same": 1, "weak_step": 2, "dgp2": 4, "dgp4": 4}
TEST_ROWS = 20_000


def draw(case: str, n: int, seed: int) -> Simulation:
    """Rows of a trial, or of one of the paper's simulations."""
    if case not in EFFECTS:
        return simulate(int(case.removeprefix("dgp")), n, random_state=seed)
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 10)), columns=[f"x{j}" for j in range(1, 11)])
    effect = EFFECTS[case](X).to_numpy()
    return Simulation.draw(X, np.full(n, 0.5), X.x3.to_numpy(), effect, rng.normal(size=n), rng)


def replicate(case: str, seed: int) -> dict[str, float]:
    """A tree is the true one if it has the true number of leaves and splits on the true columns."""
    trial = case in EFFECTS
    study, test = draw(case, 700 if trial else 1000, seed), draw(case, TEST_ROWS, seed + 1_000_000)
    nuisance = "linear" if trial else "net"
    data = CrossFitDataModule(
        study.X, study.y, treatment=study.treatment, nuisance=nuisance, random_state=seed
    )

    measures = {}
    for name, denoise in (("pruned", True), ("optimal", True), ("pruned raw", False), ("optimal raw", False)):
        rule = ODRL(TreeRule(prune="pruned" in name), denoise=denoise).fit(data).rule_
        leaves = rule.to_dict()["leaves"]
        columns = {text.split()[0] for leaf in leaves for text in leaf["conditions"]}
        measures[f"{name}: regret"] = test.regret(rule.predict(test.X))
        measures[f"{name}: leaves"] = len(leaves)
        if case in TRUE_LEAVES:
            measures[f"{name}: true tree"] = (len(leaves), columns) == (TRUE_LEAVES[case], TRUE_COLUMNS[case])
    if case == "same":
        measures["default: given the worse arm"] = np.mean(ODRL().fit(data).predict(test.X) < 0)
    return measures


if __name__ == "__main__":
    runner.main("tree_pruning", replicate, [*EFFECTS, "dgp2", "dgp4"], 40)
