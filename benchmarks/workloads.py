"""The work that ``speed`` times. Each function runs in a process that may hold the release's library."""

import contextlib
import io
import json
import time
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.special import expit

import odrl_torch
from benchmarks import problems
from benchmarks.runner import FRESH, Measures
from odrl_torch import ODRL, cli
from odrl_torch.datasets import Simulation
from odrl_torch.evaluation import Evaluation, cross_evaluate
from odrl_torch.report import html_report

Result = TypeVar("Result")

COLUMNS, DISK_COLUMNS, BOUNDARY_COLUMNS = 30, 50, 20
SMALL_FIT, FRESH_ROWS, BLOCK = 2000, 200_000, 50_000


def timed(work: Callable[[], Result]) -> tuple[Result, Measures]:
    start, processor = time.perf_counter(), time.process_time()
    result = work()
    return result, {"seconds": time.perf_counter() - start, "processor": time.process_time() - processor}


def long_study(rows: int, seed: int) -> Simulation:
    return problems.wide(rows, np.random.default_rng(seed), COLUMNS)


def fitted(study: Simulation, seed: int, rule: str = "net", accelerator: str = "cpu") -> ODRL:
    policy = ODRL(rule, random_state=seed, accelerator=accelerator)
    return policy.fit(study.X, study.y, treatment=study.treatment)


def write_up(report: Evaluation) -> None:
    """A report computes each part when it is first asked for, so this asks for them all."""
    str(report), json.dumps(report.to_dict()), html_report(report)


def warm_up(evaluating: bool = False) -> Measures:
    """Imports and first calls are no part of what is timed."""
    study, new = long_study(100, 0), long_study(200, 1)
    policy = fitted(study, 0)
    if evaluating:
        write_up(policy.evaluate(new.X, new.y, treatment=new.treatment, nuisance="linear"))
    return {}


def small_fit(case: str, seed: int) -> Measures:
    study = problems.draw(case, seed)
    return timed(lambda: fitted(study, seed))[1]


def long_fit(rows: int, seed: int) -> Measures:
    study, fresh = long_study(rows, seed), long_study(FRESH_ROWS, seed + FRESH)
    policy, spent = timed(lambda: fitted(study, seed))
    return spent | {"regret": fresh.regret(policy.predict(fresh.X))}


def evaluation(rows: int, seed: int) -> Measures:
    policy, new = fitted(long_study(SMALL_FIT, seed), seed), long_study(rows, seed + FRESH)
    return timed(lambda: write_up(policy.evaluate(new.X, new.y, treatment=new.treatment)))[1]


def refits(case: str, seed: int) -> Measures:
    """Cross-evaluation in default fits, and a rule from a ready DataModule in whole fits of that rule."""
    study = problems.draw(case, seed)
    arguments = {"X": study.X, "y": study.y, "treatment": study.treatment}
    data = odrl_torch.CrossFitDataModule(**arguments, random_state=seed)
    ODRL("tree").fit(data)

    def seconds(work: Callable[..., object], *given: object) -> float:
        return timed(lambda: work(*given))[1]["seconds"]

    crossed = seconds(lambda: str(cross_evaluate(ODRL(random_state=seed), **arguments)))
    measures = {"cross_evaluate": crossed / seconds(fitted, study, seed)}
    for rule in ("tree", "linear"):
        measures[rule] = seconds(ODRL(rule).fit, data) / seconds(fitted, study, seed, rule)
    return measures


def one_row(folder: Path, seed: int) -> Measures:
    """Also leaves a model and its 1,000 rows in ``folder``."""
    study = problems.draw("dgp1", seed)
    policy, row = fitted(study, seed), study.X.iloc[[0]]
    policy.save(folder / "model", overwrite=True)
    study.X.to_csv(folder / "rows.csv", index=False)
    return {"one row, ms": 1000 * min(timeit.repeat(lambda: policy.predict(row), number=200, repeat=9)) / 200}


def command(*arguments: object) -> Measures:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
        status, spent = timed(lambda: cli.main(list(map(str, arguments))))
    if status:
        raise RuntimeError(errors.getvalue())
    return spent


def boundary_effect(x: np.ndarray) -> np.ndarray:
    return x[:, 0] * x[:, 1] + np.sin(2 * x[:, 2]) + 0.5 * x[:, 3]


def blocks(rows: int, columns: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Covariates, outcomes and their arm. The treated half come last, and have a higher x0 and x4."""
    rng, step = np.random.default_rng([seed, rows]), min(rows // 2, BLOCK)
    for start in range(0, rows, step):
        arm = int(start >= rows // 2)
        x = rng.standard_normal((min(step, rows - start), columns), np.float32)
        x[:, [0, 4]] += 0.5 * arm - 0.25
        noise = rng.standard_normal(len(x), np.float32)
        yield x, x[:, 0] + np.abs(x[:, 4]) + arm * boundary_effect(x) + noise, arm


def write_parquet(folder: Path, rows: int, seed: int) -> None:
    folder.mkdir()
    for k, (x, y, arm) in enumerate(blocks(rows, DISK_COLUMNS, seed)):
        table = pd.DataFrame(x).add_prefix("x").assign(y=y, arm=("control", "drug")[arm])
        table.to_parquet(folder / f"{k:05}.parquet", use_dictionary=["arm"], compression=None)


def boundary(folder: Path, rows: int, seed: int) -> Measures:
    """The default fit from a memory-mapped array."""
    X = np.lib.format.open_memmap(folder / "X.npy", "w+", np.float32, (rows, BOUNDARY_COLUMNS))
    y, treatment, start = np.empty(rows, np.float32), np.empty(rows, np.int8), 0
    for x, outcome, arm in blocks(rows, BOUNDARY_COLUMNS, seed):
        part = slice(start, start := start + len(x))
        X[part], y[part], treatment[part] = x, outcome, arm
    policy, spent = timed(lambda: ODRL(random_state=seed).fit(X, y, treatment=treatment))
    fresh = np.concatenate([x for x, _, _ in blocks(FRESH_ROWS, BOUNDARY_COLUMNS, seed + FRESH)])
    effect = boundary_effect(fresh)
    lost = np.abs(effect) * (policy.predict(fresh) != (effect > 0))
    return spent | {"regret": lost.mean(), "its standard error": lost.std() / np.sqrt(FRESH_ROWS)}


def feature_study(feature: str, rows: int, seed: int) -> dict[str, object]:
    """The arguments of ``fit`` and ``evaluate``."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 10))).add_prefix("x")
    x, noise = X.to_numpy().T, rng.normal(size=rows)
    if feature == "doses":
        dose = rng.uniform(0, 2, rows)
        return {"X": X, "y": x[0] - 3 * (dose - 2 * expit(x[1])) ** 2 + noise, "treatment": dose}
    arm = rng.binomial(1, expit(0.5 * x[0]))
    study = {"X": X, "y": x[0] + arm * (x[1] + 0.3) + noise, "treatment": arm}
    if feature == "limits":
        X["bleed"] = rng.binomial(1, 0.03 + 0.2 * arm * expit(2 * x[2]))
    if feature == "competing risks":
        times = rng.exponential(size=(3, rows)) * np.exp([1 + 0 * noise, 0.5 * arm * x[1], 1 + 0.3 * x[0]])
        study |= {"y": times.min(axis=0), "event": times.argmin(axis=0)}
    return study


def feature_work(feature: str, rows: int, seed: int) -> Measures:
    """A fit and an evaluation of as many new rows. Subgroups belong to the evaluation alone."""
    from odrl_torch.limits import Harm, Spend  # the release has neither these nor doses

    policy = {
        "subgroups": ODRL(),
        "limits": ODRL(limits=[Spend(0.3, price=1.0), Harm("bleed", 0.02)]),
        "doses": odrl_torch.DoseODRL(),
        "competing risks": ODRL(horizon=1.0, cause=1, censored=0, target="incidence"),
    }[feature].set_params(random_state=seed)
    by = {"by": ["x1", "x2"]} if feature == "subgroups" else {}
    study = feature_study(feature, min(rows, SMALL_FIT) if by else rows, seed)
    new = feature_study(feature, rows, seed + FRESH)
    fitting = timed(lambda: policy.fit(**study))[1]["processor"]
    evaluating = timed(lambda: write_up(policy.evaluate(**new, **by)))[1]["processor"]
    return {"processor": evaluating + (0 if by else fitting)}
