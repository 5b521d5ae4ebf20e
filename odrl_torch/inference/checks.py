"""Checks on the nuisances that every estimate rests on: overlap, balance and calibration."""

import numpy as np
import pandas as pd

from odrl_torch.data.design import Design
from odrl_torch.data.features import require_table
from odrl_torch.memory import row_blocks, spill
from odrl_torch.problems.rows import ScoredRows

CALIBRATION_BINS, ROWS_IN_A_BIN = 10, 30


def overlap_table(rows: ScoredRows, decisions: np.ndarray) -> pd.DataFrame:
    """For each arm, its rows, its propensities, and how many rows inverse weighting effectively leaves it."""
    study, weight = rows.study, rows.sampling.weight
    records = []
    for k, label in enumerate(study.coding.labels):
        chance, given = rows.propensity[:, k], study.arm == k
        inverse = weight[given] / np.maximum(chance[given], rows.clip)
        rare = chance < rows.rare
        records.append(
            {
                "arm": label,
                "rows": int(given.sum()),
                "effective_rows": inverse.sum() ** 2 / (inverse @ inverse),
                "lowest_propensity": chance.min(),
                "median_propensity": np.median(chance),
                "share_rare": weight @ rare,
                "share_rare_but_recommended": weight @ (rare & (decisions == k)),
            }
        )
    return pd.DataFrame(records)


def balance_table(rows: ScoredRows) -> pd.DataFrame:
    """Each column's largest difference between two arms' means, before and after overlap weighting.

    Both are in units of the pooled within-arm standard deviation before weighting.
    """
    study = rows.study
    table = require_table(study.covariates, "Balance")
    design = Design.fit(table)
    means, squares, totals = sums = np.zeros((3, 2 * study.n_arms, len(design.names)))
    for chunk in row_blocks(len(study), len(design.names)):
        before = (study.arm[chunk] == np.arange(study.n_arms)[:, None]) * rows.sampling.weight[chunk]
        weights = np.concatenate([before, before * rows.overlap_weight[chunk]])
        block = (design.transform(table.take(chunk)) - design.center) / design.scale
        means += weights @ block
        squares += weights @ block**2
        totals += weights.sum(axis=1, keepdims=True)
    means, squares = sums[:2] / np.maximum(totals, np.finfo(float).tiny)
    variance = (squares - means**2)[: study.n_arms].mean(axis=0)
    spread = np.sqrt(np.where(variance > 1e-12, variance, 1))  # a column that is constant within each arm
    raw, weighted = (np.ptp(part, axis=0) / spread for part in np.split(means, 2))
    balance = pd.DataFrame({"covariate": design.names, "before": raw, "after": weighted})
    return balance.sort_values("after", ascending=False, kind="stable", ignore_index=True)


def calibration_table(rows: ScoredRows) -> pd.DataFrame:
    """Mean predictions beside what happened, in bins of the prediction, for each nuisance model."""
    study = rows.study
    arms = range(1 if study.n_arms == 2 else 0, study.n_arms)
    models = {
        f"propensity of {study.coding.labels[k]}": (rows.propensity[:, k], study.arm == k) for k in arms
    }
    models["outcome"] = spill(rows.received(rows.arm_means)), study.outcome
    counted = spill(np.flatnonzero(rows.sampling.weight))
    n_bins = int(np.clip(len(counted) // ROWS_IN_A_BIN, 1, CALIBRATION_BINS))
    records = []
    for model, (predicted, observed) in models.items():
        edges = np.quantile(predicted[counted], np.arange(1, n_bins) / n_bins)
        bins = np.searchsorted(edges, predicted[counted]).astype(np.int8)
        for members in (counted[bins == b] for b in np.unique(bins)):
            sampling = rows.sampling.take(members)
            mean = sampling.mean(observed[members].astype(float))
            records.append((model, len(members), sampling.weight @ predicted[members], mean.value, *mean.ci))
    return pd.DataFrame(records, columns=["model", "rows", "predicted", "observed", "low", "high"])
