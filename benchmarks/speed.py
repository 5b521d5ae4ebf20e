"""Speed and memory of the default fit, as ratios within one run. Run it on a quiet machine.

With a GPU, ``python -m benchmarks.speed gpu`` compares it with the CPU.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.model_selection import cross_val_predict

from benchmarks.forest import fit_forest
from benchmarks.problems import PAPER, draw, wide
from benchmarks.runner import FIRST_SEED
from odrl_torch import ODRL
from odrl_torch.datasets import Simulation
from odrl_torch.nn.schedule import batch_size_for, steps_for
from odrl_torch.rules import NetRule
from odrl_torch.rules.net.selection import list_candidates
from odrl_torch.rules.net.training import Stack, train
from odrl_torch.rules.sample import Run
from odrl_torch.training.batches import Rows
from odrl_torch.training.trainer import trainer_options

OTHER_CLASSES = ("tree", "linear", "kernel", "auto")


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def fit(study: Simulation, rule: str | NetRule = "net", accelerator: str = "cpu") -> ODRL:
    policy = ODRL(rule, random_state=0, accelerator=accelerator)
    return policy.fit(study.X, study.y, treatment=study.treatment)


def big_study(n: int, seed: int = FIRST_SEED) -> Simulation:
    return wide(n, np.random.default_rng(seed), p=50)


def small() -> None:
    """The default fit at n = 1000 beside EconML's causal forest, taking turns."""
    fit_forest(draw("dgp3", 0, 100), 0)
    for case in PAPER:
        studies = [draw(case, FIRST_SEED + turn) for turn in range(3)]
        times = [(seconds(partial(fit, study)), seconds(partial(fit_forest, study, 0))) for study in studies]
        ours, theirs = map(statistics.median, zip(*times, strict=True))
        print(f"{case}: {ours:.2f} s against {theirs:.2f} s for the forest, a ratio of {ours / theirs:.2f}")


def matmul_rate() -> float:
    """The best rate of a large float32 product, in operations a second."""
    square = torch.rand(2048, 2048)
    return 2 * 2048**3 / min(seconds(lambda: square @ square) for _ in range(5))


def stack() -> None:
    """The default stack beside its members trained one at a time, through the same Trainer."""
    study = draw("dgp1", FIRST_SEED)
    (n, p), residual = study.X.shape, study.treatment - (2 * study.pi - 1)
    x = torch.tensor(study.X.to_numpy(), dtype=torch.float32)
    rows = Rows.pack(x, residual * (study.y - study.m), None, residual**2, np.arange(n) % 5)
    rule = NetRule()
    whole = Stack(
        list_candidates(None, rule.loss, True), list(range(5)), {"hidden": rule.hidden}, rule.keep, None, 0
    )
    members = [replace(whole, candidates=[c], held_out=[k]) for c in whole.candidates for k in whole.held_out]

    def time_of(part: Stack) -> float:
        return seconds(lambda: train(part, rows, trainer_options(None, "cpu"), Run()))

    together, apart = statistics.median(time_of(whole) for _ in range(3)), sum(map(time_of, members))
    weights = np.dot([p, *rule.hidden], [*rule.hidden, 1])
    rate, peak = 6 * weights * len(members) * batch_size_for(n) * steps_for(n) / together, matmul_rate()
    print(
        f"{len(members)} members: {together:.2f} s stacked, {apart:.1f} s apart, {apart / together:.1f} times"
    )
    print(
        f"{rate / 1e9:.1f} GFLOP/s, {rate / peak:.0%} of this machine's {peak / 1e9:.0f} for a large product"
    )


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measured_fit(n: int) -> tuple[float, float, float]:
    """Seconds, peak memory over the input's size (the input included), and regret. It needs a new process."""
    warnings.simplefilter("ignore")
    fit(draw("dgp3", 0, 100))
    baseline, study = peak_bytes(), big_study(n)
    start, policy = time.perf_counter(), fit(study)
    elapsed, memory = time.perf_counter() - start, (peak_bytes() - baseline) / (study.X.size * 8)
    test = big_study(50_000, FIRST_SEED + 1)
    return elapsed, memory, test.regret(policy.predict(test.X))


def large(n: int = 1_000_000) -> None:
    """The default fit on 50 covariates, beside cross-fitting its two nuisances alone by boosting."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        sizes = [n // 100, n // 10, n]
        results = pool.map(measured_fit, sizes, chunksize=1)
    for size, (elapsed, _, regret) in zip(sizes, results, strict=True):
        print(f"{size:,} rows: {elapsed:.1f} s, regret {regret:.5f}")
    ours, memory, _ = results[-1]
    print(f"Ten times the rows took {ours / results[-2][0]:.1f} times as long")
    print(f"Peak memory above the imports, input included: {memory:.2f} times the input")
    study = big_study(n)
    crossed = partial(cross_val_predict, X=study.X, cv=5)
    theirs = seconds(
        lambda: crossed(HistGradientBoostingClassifier(), y=study.treatment, method="predict_proba")
    )
    theirs += seconds(lambda: crossed(HistGradientBoostingRegressor(), y=study.y))
    print(f"Boosted nuisances alone: {theirs:.1f} s, so the ratio is {ours / theirs:.2f}")


def gpu() -> None:
    """The default fit on the CPU, on the GPU, and on the GPU in mixed precision."""
    if not torch.cuda.is_available():
        raise SystemExit("This part needs a CUDA device, and torch finds none.")
    fit(big_study(200), accelerator="cuda")
    test = big_study(50_000, FIRST_SEED + 1)
    for n in (1000, 100_000, 1_000_000):
        study = big_study(n)
        for accelerator, precision in (("cpu", "32-true"), ("cuda", "32-true"), ("cuda", "bf16-mixed")):
            start, policy = (
                time.perf_counter(),
                fit(study, NetRule(trainer={"precision": precision}), accelerator),
            )
            elapsed = time.perf_counter() - start
            regret = test.regret(policy.predict(test.X))
            print(f"{n:,} rows, {accelerator} {precision}: {elapsed:.1f} s, regret {regret:.5f}")


def classes() -> None:
    """The cost of a whole fit with each rule class, in default fits."""
    fit(draw("dgp3", 0, 100), "auto")
    for case in (*PAPER, "binary@10000", "binary@100000"):
        study = draw(case, FIRST_SEED)
        default = seconds(partial(fit, study))
        costs = [f"{name} {seconds(partial(fit, study, name)) / default:.2f}" for name in OTHER_CLASSES]
        print(f"{case}: the default takes {default:.1f} s, and in default fits {', '.join(costs)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (small, stack, large, classes, gpu)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    chosen = parser.parse_args().parts
    warnings.simplefilter("ignore")
    fit(draw("dgp3", 0, 100))  # imports and first calls are not part of a fit
    for name in chosen:
        parts[name]()
