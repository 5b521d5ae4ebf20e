"""Checks on the nuisances that every estimate rests on: overlap, balance and calibration."""

import numpy as np
import pandas as pd

from odrl_torch.data.design import Design
from odrl_torch.data.features import require_table
from odrl_torch.inference.basis import ArmBasis
from odrl_torch.inference.explain import joined, plain_tree, summary_tree
from odrl_torch.memory import row_blocks, spill
from odrl_torch.problems.nuisances import LIMITED_SHARE
from odrl_torch.problems.rows import ScoredRows
from odrl_torch.stats.estimate import Estimate, within

CALIBRATION_BINS, ROWS_IN_A_BIN = 10, 30
_WORTH_A_CONDITION = 0.03  # of the rows, which a second condition must put on the right side


def overlap_table(basis: ArmBasis) -> pd.DataFrame:
    """For each arm, its rows, its propensities, and how many rows inverse weighting effectively leaves it."""
    rows, study, weight, records = basis.rows, basis.study, basis.sampling.weight, []
    for k, label in enumerate(study.coding.labels):
        chance, given = rows.propensity[:, k], np.flatnonzero(study.arm == k)
        inverse = weight[given] / np.maximum(chance[given], rows.clip)
        rare = chance < rows.rare
        records.append(
            {
                "arm": label,
                "rows": len(given),
                "effective_rows": inverse.sum() ** 2 / (inverse @ inverse),
                "lowest_propensity": chance.min(),
                "median_propensity": np.median(chance),
                "share_rare": weight @ rare,
                "share_rare_but_recommended": weight @ (rare & (basis.rule.own == k)),
            }
        )
    return pd.DataFrame(records)


def lacking_overlap(basis: ArmBasis) -> pd.DataFrame:
    """Who rarely receives each arm, in words, with how many did, and how many would under the rule."""
    rows, study, weight = basis.rows, basis.study, basis.sampling.weight
    table, records = require_table(study.covariates, "A description of overlap"), []
    for k, label in enumerate(study.coding.labels):
        rare = rows.propensity[:, k] < rows.rare
        if weight @ rare <= LIMITED_SHARE:
            continue
        short, long = (summary_tree(basis, table, rare.astype(np.int8), 2, depth) for depth in (1, 2))
        describes = short.rule.to_dict()["tree"].get("column") is not None
        tree = short.rule if describes and long.fidelity - short.fidelity < _WORTH_A_CONDITION else long.rule
        ids = tree.apply(table)
        for leaf in plain_tree(tree, table)["leaves"]:
            if leaf["arm"]:
                inside = ids == leaf["leaf"]
                counts = (int(np.sum(inside & mask)) for mask in (True, study.arm == k, basis.shown == k))
                records.append((label, joined(leaf["conditions"]), *counts))
    return pd.DataFrame(records, columns=["arm", "conditions", "rows", "received", "recommended"])


def overlap_gains(basis: ArmBasis) -> dict[str, Estimate]:
    """The rule's gain over each other, with rows weighted by overlap. It never divides by a propensity."""
    rows, rule, sampling, found = basis.rows, basis.rule, basis.sampling, {}
    own, squares = spill(rule.pick(rows.overlap_benefits)), spill(rows.overlap_weight**2)
    largest = basis.bounds[1] - basis.bounds[0]
    for name, other in basis.rivals.items():
        optimistic = rule.optimistic or other.optimistic
        estimate = sampling.ratio(own - other.pick(rows.overlap_benefits), squares, optimistic)
        followed = (rule.own == basis.study.arm) != (other.own == basis.study.arm)
        leverage = followed * rows.overlap_weight / max(sampling.weight @ squares, 1e-300)
        found[name] = within(basis.intervals.calibrated(estimate, sampling, leverage), -largest, largest)
    return found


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
        bounds = rows.problem.bounds if model == "outcome" else (0, 1)
        edges = np.quantile(predicted[counted], np.arange(1, n_bins) / n_bins)
        bins = np.searchsorted(edges, predicted[counted]).astype(np.int8)
        for members in (counted[bins == b] for b in np.flatnonzero(np.bincount(bins))):
            sampling = rows.sampling.take(members)
            mean = within(sampling.mean(observed[members].astype(float)), *bounds)
            records.append((model, len(members), sampling.weight @ predicted[members], mean.value, *mean.ci))
    return pd.DataFrame(records, columns=["model", "rows", "predicted", "observed", "low", "high"])
