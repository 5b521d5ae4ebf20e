"""How often the 95% intervals of ``evaluate`` and ``cross_evaluate`` hold the truth."""

from functools import cache
from typing import Any

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.designs import Draw, draw
from benchmarks.runner import FRESH, Benchmark, Measures
from odrl_torch import ODRL
from odrl_torch.evaluation import Estimate, Evaluation, cross_evaluate
from odrl_torch.rules import TreeRule

FITTED_ROWS, TRUTH_ROWS, REFIT_TRUTH_ROWS = 2000, 400_000, 20_000
DESIGNS = [
    *("plain", "weights", "three_arms", "budget", "200_rows", "rare_outcome"),
    *("20_clusters_treated", "3_clusters_treated", "within_10_clusters"),
]


def regressions(study: str) -> dict[str, Any]:
    """Nuisance models that are right for these designs, at a tenth of the default's cost."""
    outcome = LogisticRegression() if study == "rare_outcome" else LinearRegression()
    return {"propensity": LogisticRegression(), "outcome": outcome}


@cache
def fixed_rule(case: str) -> tuple[str, ODRL, dict[str, float]]:
    """A case's study, one rule that is fitted to it, and that rule's true values and gains."""
    study, budget = ("plain", 0.2) if case == "budget" else (case, None)
    data, fresh = draw(study, 2 * FRESH, FITTED_ROWS), draw(study, 3 * FRESH, TRUTH_ROWS)
    rule, nuisance = ("tree", "net") if case == "limited_overlap" else ("linear", regressions(study))
    policy = ODRL(rule, nuisance, budget=budget, random_state=0)
    policy.fit(data.X, data.y, treatment=data.arm, **data.columns)
    return study, policy, truths(fresh, np.eye(fresh.means.shape[1])[policy.predict(fresh.X)])


def held_out(case: str, seed: int) -> Measures:
    study, policy, truth = fixed_rule(case)
    data = draw(study, seed)
    options = {"nuisance": policy.nuisance, "random_state": seed, **data.columns}
    return measures(policy.evaluate(data.X, data.y, treatment=data.arm, **options), truth)


def refitted(study: str, seed: int) -> Measures:
    """The rule is the exact tree on raw gains, which always finds some split."""
    data, fresh = draw(study, seed), draw(study, seed, REFIT_TRUTH_ROWS)
    policy = ODRL(TreeRule(), regressions(study), random_state=seed, denoise=False)
    report = cross_evaluate(policy, data.X, data.y, treatment=data.arm)
    given = np.mean([np.eye(2)[fit.predict(fresh.X)] for fit in report.refits], axis=0)
    return measures(report, truths(fresh, given))


def truths(fresh: Draw, given: np.ndarray) -> dict[str, float]:
    """The true figures of a rule that gives each row each arm in these shares."""
    weight = fresh.columns.get("sample_weight", np.ones(len(given)))
    overlap = weight / (1 / fresh.propensity).sum(axis=1)
    own = (given * fresh.means).sum(axis=1)
    rivals = {f"always {k}": mean for k, mean in enumerate(fresh.means.T)}
    found = {f"overlap {name}": np.average(own - mean, weights=overlap) for name, mean in rivals.items()}
    rivals["observed"] = (fresh.propensity * fresh.means).sum(axis=1)
    rivals["random allocation"] = fresh.means @ np.average(given, 0, weight)
    return found | {name: np.average(mean, weights=weight) for name, mean in {"rule": own, **rivals}.items()}


def measures(report: Evaluation, truth: dict[str, float]) -> dict[str, float]:
    """Whether each of the report's intervals covers."""
    found = {"value": covers(report.estimate, truth["rule"])}
    for name, gain in report.contrasts.items():
        found[f"gain over {name}"] = covers(gain, truth["rule"] - truth[name])
    for name, gain in report.overlap_gains.items():
        found[f"overlap gain over {name}"] = covers(gain, truth[f"overlap {name}"])
    return found | {"claims a gain": report.beats_constants}


def covers(estimate: Estimate, truth: float) -> bool:
    return estimate.ci[0] - 1e-9 <= truth <= estimate.ci[1] + 1e-9


HELD_OUT = Benchmark("coverage", held_out, DESIGNS, 400)
DEFAULT_NUISANCES = Benchmark("coverage-overlap", held_out, ["limited_overlap"], 200)
REFITTED = Benchmark("coverage-refits", refitted, ["no_effect"], 60)
