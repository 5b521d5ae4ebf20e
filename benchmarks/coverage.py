"""How often the 95% intervals of ``evaluate`` hold the truth, in each design that the library offers.

Each case fits five rules once, and evaluates them in turn on fresh samples. The truth comes from 400,000
rows. Each replication's first stage is kept beside the results, so that after a change to the intervals only
``coverage.jsonl`` need be deleted.

A case's nuisances are "net", the default, or "glm": plain linear and logistic regressions, which are right
for these designs at a tenth of the cost.
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import runner
from benchmarks.designs import Draw, draw
from odrl_torch import ODRL
from odrl_torch.evaluation import Estimate, Evaluation
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.nuisances import Nuisances

RULES, TRUTH_ROWS = 5, 400_000


class Case(NamedTuple):
    study: str
    nuisance: str = "glm"
    rule: str = "linear"
    budget: float | None = None


CASES = {
    "plain": Case("plain"),
    "budget": Case("plain", budget=0.2),
    "weights": Case("weights"),
    "three_arms": Case("three_arms"),
    "200_rows": Case("200_rows"),
    "rare_outcome": Case("rare_outcome"),
    "limited_overlap": Case("limited_overlap", "net", "tree"),
    **{f"{k}_clusters_treated": Case(f"{k}_clusters_treated") for k in (3, 5, 10, 20)},
    "3_clusters_estimated": Case("3_clusters_estimated"),
    "within_10_clusters": Case("within_10_clusters"),
}


def models(study: str, name: str) -> Any:
    """The ``nuisance`` argument that a name stands for."""
    outcome = LogisticRegression() if study == "rare_outcome" else LinearRegression()
    return {"propensity": LogisticRegression(), "outcome": outcome} if name == "glm" else name


def replicate(name: str, seed: int) -> dict[str, float]:
    case, data = CASES[name], draw(CASES[name].study, seed)
    policy, truth = fitted(name, seed % RULES)
    options = {"nuisance": models(case.study, case.nuisance), "random_state": seed, **data.columns}
    with stored(results() / "first_stages" / f"{case.study}-{case.nuisance}" / f"{seed}.npz"):
        return measures(policy.evaluate(data.X, data.y, treatment=data.arm, **options), truth)


@cache
def fitted(name: str, index: int) -> tuple[ODRL, dict[str, float]]:
    """One of a case's rules, and its true values and gains."""
    case = CASES[name]
    data, fresh = draw(case.study, 2_000_000 + index, 2000), draw(case.study, 3_000_000, TRUTH_ROWS)
    nuisance = "net" if case.study == "limited_overlap" else models(case.study, "glm")
    policy = ODRL(case.rule, nuisance, budget=case.budget, random_state=index)
    policy.fit(data.X, data.y, treatment=data.arm, **data.columns)
    return policy, truths(fresh, np.eye(fresh.means.shape[1])[policy.predict(fresh.X)])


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
        found[f"value of {name}"] = covers(report.baselines[name], truth[name])
    for name, gain in report.overlap_gains.items():
        found[f"overlap gain over {name}"] = covers(gain, truth[f"overlap {name}"])
    return found | {"claims a gain": report.beats_constants}


def covers(estimate: Estimate, truth: float) -> bool:
    return estimate.ci[0] - 1e-9 <= truth <= estimate.ci[1] + 1e-9


@contextmanager
def stored(path: Path) -> Iterator[None]:
    """Let an evaluation take its first stage from ``path``, or leave it there."""

    def once(*args: Any, **options: Any) -> Nuisances:
        if not path.exists():
            found, unfinished = vars(cross_fit(*args, **options)), path.with_suffix(".part.npz")
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(
                unfinished, **{k: found[k] for k in ("propensity", "outcome_mean", "arm_means", "folds")}
            )
            unfinished.replace(path)
        with np.load(path) as arrays:
            return Nuisances(**arrays)

    with patch("odrl_torch.problems.rows.cross_fit", once):
        yield


@cache
def results() -> Path:
    """The runner's folder. Workers inherit the command line."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--results", type=Path, default=runner.RESULTS)
    return parser.parse_known_args()[0].results


if __name__ == "__main__":
    runner.main("coverage", replicate, list(CASES), default_replications=500)
