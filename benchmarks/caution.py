"""How many people a cautious rule moves off the baseline, and how much of the best rule's gain it keeps."""

import numpy as np

from benchmarks import runner
from benchmarks.tree_pruning import TEST_ROWS, draw
from odrl_torch import ODRL, CrossFitDataModule

ROWS = 700
# In "none" nothing is lost or gained by a move, and in "same" every move loses.
BASELINES = {"none": -1, "same": 1, "step": -1, "slope": -1}


def replicate(case: str, seed: int) -> dict[str, float]:
    study, test = draw(case, ROWS, seed), draw(case, TEST_ROWS, seed + 1_000_000)
    data = CrossFitDataModule(
        study.X, study.y, treatment=study.treatment, nuisance="linear", random_state=seed
    )
    baseline = BASELINES[case]
    decisions = ODRL(baseline=baseline).fit(data).predict(test.X)
    possible = test.regret(np.full(TEST_ROWS, baseline))
    kept = 1 - test.regret(decisions) / possible if possible else np.nan
    return {"moved": np.mean(decisions != baseline), "gain kept": kept}


if __name__ == "__main__":
    runner.main("caution", replicate, list(BASELINES), 20)
