"""Survival curves under a rule, and a check of the model of censoring or of missing outcomes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from odrl_torch.inference.decisions import RULE, Basis
from odrl_torch.problems.censored import CensoredProblem
from odrl_torch.problems.nuisances import RARELY_COMPLETE
from odrl_torch.problems.rows import ScoredRows
from odrl_torch.problems.scores import doubly_robust_scores


def survival_table(basis: Basis) -> pd.DataFrame | None:
    """Doubly robust survival under the rule and under each arm, or None where the outcome is no time.

    Each time is estimated alone, so a curve need not fall at every step. Costs are not counted.
    """
    rows, details = basis.rows, basis.rows.nuisances.details
    if "survived" not in details:
        return None
    records = []
    for j, time in enumerate(details["curve_times"]):
        outcome, means = details["survived"][:, j], details["survival"][:, :, j]
        scores = doubly_robust_scores(outcome, rows.study.arm, rows.propensity, means, clip=rows.clip)
        for name, rule in ({RULE: basis.rule} | basis.constants).items():
            estimate = rows.sampling.mean(rule.pick(scores))
            if basis.intervals.withheld:
                estimate = replace(estimate, std_error=np.inf)
            records.append((name, time, *np.clip([estimate.value, *estimate.ci], 0, 1)))
    return pd.DataFrame(records, columns=["rule", "time", "survival", "low", "high"])


def follow_up_table(rows: ScoredRows) -> pd.DataFrame | None:
    """By arm, how many outcomes are unknown and how well that is modelled; or None if all are known.

    A known outcome is weighted by the inverse of its chance of being known, and an unknown one by 0. If the
    model of that chance is right, the ``mean_weight`` is 1 in every arm.
    """
    details, problem = rows.nuisances.details, rows.problem
    if "completion_weight" not in details or details["completion_weight"].all():
        return None
    records = []
    for k, label in enumerate(rows.study.coding.labels):
        given = rows.study.arm == k
        sampling = rows.sampling.take(given)
        chance, weight = details["chance_complete"][given], details["completion_weight"][given]
        mean = sampling.mean(weight)
        records.append(
            {
                "arm": label,
                "rows": int(given.sum()),
                "unknown": int((weight == 0).sum()),
                "lowest_chance": chance.min(),
                "median_chance": np.median(chance),
                "share_rare": sampling.weight @ (chance < RARELY_COMPLETE),
                "mean_weight": mean.value,
                "std_error": mean.std_error,
                "low": mean.ci[0],
                "high": mean.ci[1],
            }
        )
    table = pd.DataFrame(records)
    if isinstance(problem, CensoredProblem):
        table.insert(2, "events", problem.facts()["events_by_arm"])
    return table
