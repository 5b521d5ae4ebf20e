"""Regret where customers' messages confound a simulated treatment.

It reads banking77.csv, with the columns text and category, in the folder ODRL_DATA_DIR.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.runner import Benchmark, Measures
from odrl_torch import ODRL

ROWS, FRESH_ROWS = 3000, 2000


def replicate(_: str, seed: int) -> Measures:
    """Transfers and top-ups are treated more and do better anyway. Treatment helps only messages on cards."""
    rng, table = np.random.default_rng(seed), pd.read_csv(Path(os.environ["ODRL_DATA_DIR"]) / "banking77.csv")
    table = table.iloc[rng.permutation(len(table))[: ROWS + FRESH_ROWS]]
    confounder = np.where(table.category.str.contains("transfer|top_up"), 1.0, -1.0)[:ROWS]
    effect, fresh_effect = np.split(np.where(table.category.str.contains("card"), 1.0, -0.6), [ROWS])
    treatment = rng.binomial(1, expit(confounder))
    y = 1.5 * confounder + treatment * effect + rng.normal(size=ROWS)
    policy = ODRL(text=["text"], random_state=seed).fit(table[["text"]][:ROWS], y, treatment=treatment)
    rules = {"regret": policy.predict(table[["text"]][ROWS:]), "treat no one": 0}
    return {name: np.mean(np.abs(fresh_effect) * (arm != (fresh_effect > 0))) for name, arm in rules.items()}


MESSAGES = Benchmark("text", replicate, ["banking77"], 3)
