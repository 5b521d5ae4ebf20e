"""How often the 95% intervals cover the truth, and how often a gain is claimed where there is none.

A case is ``<design>:<problem>``, at n = 1000:

- ``held_out`` fits a rule to one sample and calls ``evaluate`` on another. The cheap rule is little
  better than chance on DGP 1, so ``covers_best_rule`` also checks the interval for the true optimal rule.
- ``cross`` calls ``cross_evaluate`` on one sample. Its truth is the mean value of the refitted rules.
  ``covers_final`` asks whether the interval also covers the value of the rule fitted to all the rows.
- ``clusters40`` and ``clusters10`` are ``held_out`` with that many clusters of unequal size, which share a
  shift in the outcome and in the effect. ``covers_unclustered`` is what ignoring them would give.

What is measured is the interval, so the evaluation always uses the default nuisance nets, while the rule is
a cheap one: a linear score or a tree, fitted with linear nuisances. ``cross_net`` refits the default policy
instead, at many times the cost. The truth comes from 50,000 fresh rows.
"""

from dataclasses import replace

import numpy as np

from benchmarks import runner
from benchmarks.problems import draw, fresh_rows
from odrl_torch import ODRL
from odrl_torch.datasets.simulations import Simulation
from odrl_torch.evaluation import Evaluation, cross_evaluate, estimate_mean

PROBLEMS = ["dgp1", "dgp2", "dgp3", "dgp4", "no_effect"]
CASES = [f"{design}:{problem}" for design in ("held_out", "cross") for problem in PROBLEMS]
CASES += ["clusters40:dgp3", "clusters10:dgp3", "cross_net:no_effect"]
TRUTH_ROWS = 50_000
NUISANCE = "net"


def cheap_policy(problem: str, seed: int) -> ODRL:
    """With no effect the rule is a tree, which always finds some split."""
    return ODRL(
        rule="linear" if problem in ("dgp1", "dgp3") else "tree", nuisance="linear", random_state=seed
    )


def replicate(case: str, seed: int) -> dict[str, float]:
    design, problem = case.split(":")
    data, fresh = draw(problem, seed), fresh_rows(problem, seed, TRUTH_ROWS)
    policy = ODRL(random_state=seed) if design == "cross_net" else cheap_policy(problem, seed)
    policy.fit(data.X, data.y, treatment=data.treatment)
    final = fresh.value(policy.predict(fresh.X))

    if design.startswith("cross"):
        report = cross_evaluate(policy, data.X, data.y, treatment=data.treatment, nuisance=NUISANCE)
        truth = np.mean([fresh.value(fit.predict(fresh.X)) for fit in report.refits])
        return measures(report, truth, fresh) | {"covers_final": covers(report.ci, final)}

    test = draw(problem, seed + 2_000_000)
    if design == "held_out":
        best = {"best": np.where(test.tau >= 0, 1, -1)}
        report = policy.evaluate(test.X, test.y, treatment=test.treatment, compare=best, nuisance=NUISANCE)
        optimum = fresh.value(np.where(fresh.tau >= 0, 1, -1))
        return measures(report, final, fresh) | {
            "covers_best_rule": covers(report.baselines["best"].ci, optimum)
        }

    test, groups = clustered(test, int(design.removeprefix("clusters")), seed)
    report = policy.evaluate(test.X, test.y, treatment=test.treatment, groups=groups, nuisance=NUISANCE)
    unclustered = estimate_mean(report.row_values)
    return measures(report, final, fresh) | {"covers_unclustered": covers(unclustered.ci, final)}


def clustered(data: Simulation, n_clusters: int, seed: int) -> tuple[Simulation, np.ndarray]:
    """Add shifts that have mean 0 and owe nothing to the covariates, so that no rule's value changes."""
    rng = np.random.default_rng([seed, n_clusters])
    groups = rng.choice(n_clusters, len(data.y), p=rng.dirichlet(np.full(n_clusters, 4.0)))
    shift, effect = rng.standard_normal((2, n_clusters))[:, groups]
    return replace(data, y=data.y + shift + effect * (data.treatment > 0)), groups


def measures(report: Evaluation, truth: float, fresh: Simulation) -> dict[str, float]:
    gains = {arm: truth - fresh.value(np.full(len(fresh.y), arm)) for arm in (-1, 1)}
    return {
        "covers": covers(report.ci, truth),
        "covers_gain_over_none": covers(report.contrasts["always -1"].ci, gains[-1]),
        "covers_gain_over_all": covers(report.contrasts["always 1"].ci, gains[1]),
        "claims_gain": report.beats_constants,
        "error": report.value - truth,
        "std_error": report.std_error,
        "warns_of_overlap": any(note.startswith("Limited overlap") for note in report.notes),
    }


def covers(interval: tuple[float, float], truth: float) -> bool:
    return interval[0] - 1e-12 <= truth <= interval[1] + 1e-12


if __name__ == "__main__":
    runner.main("coverage", replicate, CASES, default_replications=300)
