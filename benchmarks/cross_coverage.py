"""How often the intervals of ``cross_evaluate`` hold the refitted rules' mean value, and claim a false gain.

A case is ``<rule>:<study>``. The net is the default policy, with the default nuisances. The others use plain
regressions as nuisances, and the tree is the exact one of depth 2, which always finds some split in
raw gains.
"""

import numpy as np

from benchmarks import runner
from benchmarks.coverage import measures, models, truths
from benchmarks.designs import draw
from odrl_torch import ODRL
from odrl_torch.evaluation import cross_evaluate
from odrl_torch.rules import TreeRule

CASES = [
    "tree:no_effect",
    "tree:strong_effect",
    "linear:no_effect",
    "net:200_rows_no_effect",
]
TRUTH_ROWS = 20_000


def replicate(case: str, seed: int) -> dict[str, float]:
    rule, study = case.split(":")
    data, fresh = draw(study, seed), draw(study, seed, TRUTH_ROWS)
    nuisance = "net" if rule == "net" else models(study, "glm")
    policy = ODRL(TreeRule() if rule == "tree" else rule, nuisance, random_state=seed, denoise=rule != "tree")
    report = cross_evaluate(policy, data.X, data.y, treatment=data.arm)
    given = np.mean([np.eye(2)[fit.predict(fresh.X)] for fit in report.refits], axis=0)
    return measures(report, truths(fresh, given))


if __name__ == "__main__":
    runner.main("cross_coverage", replicate, CASES, default_replications=100)
