"""Speed and memory of the default fit, as ratios within one run. Run it on a quiet machine.

``python -m benchmarks.speed small long --release FOLDER`` compares it with the odrl_torch in that folder,
such as an unpacked earlier release.
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.model_selection import cross_val_predict

from benchmarks.problems import PAPER, draw, wide
from benchmarks.runner import FIRST_SEED
from odrl_torch import ODRL
from odrl_torch.datasets import Simulation

OTHER_CLASSES = ("tree", "linear", "kernel", "auto")
HERE = Path(__file__).resolve().parent


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def fit(study: Simulation, rule: str = "net") -> ODRL:
    policy = ODRL(rule, random_state=0, accelerator="cpu")
    return policy.fit(study.X, study.y, treatment=study.treatment)


def big_study(n: int, seed: int = FIRST_SEED) -> Simulation:
    return wide(n, np.random.default_rng(seed), p=50)


@contextmanager
def fitter(library: Path, folder: Path) -> Iterator[Callable[[Simulation, Simulation], dict[str, float]]]:
    """Times fits in a process of its own, which imports the odrl_torch in ``library``."""
    command = [sys.executable, "-P", str(HERE / "timed_fits.py")]
    environment = os.environ | {"PYTHONPATH": str(library.resolve())}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as process:

        def timed(study: Simulation, test: Simulation) -> dict[str, float]:
            np.savez(folder / "study.npz", study.X, study.y, study.treatment, test.X, test.tau)
            print(folder / "study.npz", file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        timed(*[draw("dgp3", 0, 100)] * 2)  # imports and first calls are not part of a fit
        yield timed


def beside_release(release: Path, studies: dict[str, list[tuple[Simulation, Simulation]]]) -> None:
    """Print the median times of both libraries, which take turns, and their ratios."""
    with (
        tempfile.TemporaryDirectory() as name,
        fitter(HERE.parent, Path(name)) as ours,
        fitter(release, Path(name)) as theirs,
    ):
        for case, pairs in studies.items():
            turns = [(ours(*pair), theirs(*pair)) for pair in pairs]
            new, old = (pd.DataFrame(side).median() for side in zip(*turns, strict=True))
            print(
                f"{case}: {new.wall:.2f} s against {old.wall:.2f} s, "
                f"a ratio of {new.wall / old.wall:.2f} "
                f"({new.processor / old.processor:.2f} in processor time); "
                f"regret {new.regret:.5f} against {old.regret:.5f}"
            )


def small(release: Path) -> None:
    """The default fit on 1,000 rows."""
    seeds = range(FIRST_SEED, FIRST_SEED + 3)
    beside_release(release, {case: [(draw(case, s), draw(case, 0)) for s in seeds] for case in PAPER})


def long(release: Path) -> None:
    """The default fit on 300,000 rows of 30 covariates."""
    rng = np.random.default_rng(FIRST_SEED)
    beside_release(release, {"300,000 x 30": [(wide(300_000, rng, 30), wide(50_000, rng, 30))]})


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


def classes() -> None:
    """The cost of a whole fit with each rule class, in default fits."""
    fit(draw("dgp3", 0, 100), "auto")
    for case in (*PAPER, "binary@10000", "binary@100000"):
        study = draw(case, FIRST_SEED)
        default = seconds(partial(fit, study))
        costs = [f"{name} {seconds(partial(fit, study, name)) / default:.2f}" for name in OTHER_CLASSES]
        print(f"{case}: the default takes {default:.1f} s, and in default fits {', '.join(costs)}")


if __name__ == "__main__":
    compared = {part.__name__: part for part in (small, long)}
    alone = {part.__name__: part for part in (large, classes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=[*compared, *alone])
    parser.add_argument("--release", type=Path, help="a folder that holds the odrl_torch to compare with")
    args = parser.parse_args()
    if compared.keys() & args.parts and not (args.release and (args.release / "odrl_torch").is_dir()):
        parser.error("small and long need --release, a folder that holds odrl_torch/")
    warnings.simplefilter("ignore")
    if alone.keys() & args.parts:
        fit(draw("dgp3", 0, 100))  # imports and first calls are not part of a fit
    for name in args.parts:
        compared[name](args.release) if name in compared else alone[name]()
