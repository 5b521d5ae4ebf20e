"""Run seeded replications in parallel, keep each as it finishes, and report Monte Carlo errors."""

import argparse
import io
import json
import logging
import multiprocessing
import os
import subprocess
import sys
import tarfile
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

Measures = dict[str, float]
Replicate = Callable[[str, int], Measures]

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
FIRST_SEED = 10_000  # seeds below 1000 are for tuning, and are never reported
FRESH = 1_000_000  # added to a seed, to draw the rows on which a rule is judged
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def summarise(frame: pd.DataFrame) -> None:
    """Print each measure's mean by case, with its Monte Carlo standard error in brackets."""
    by_case = frame.drop(columns="seed").groupby("case", sort=False)
    means, errors = by_case.mean(), by_case.sem()
    cells = means.map("{:.4g}".format) + errors.map(" ({:.2g})".format).where(errors.notna(), "")
    cells = cells.where(means.notna(), "").assign(replications=by_case.size())
    print((cells.T if cells.shape[1] > cells.shape[0] else cells).to_string())


def ratio_of_means(top: pd.Series, bottom: pd.Series) -> tuple[float, float]:
    """The ratio, and its standard error where the two are paired by draw."""
    scale = bottom.mean() or np.nan
    ratio = top.mean() / scale
    return ratio, (top - ratio * bottom).sem() / scale


def geometric_mean(ratios: Sequence[tuple[float, float]]) -> str:
    """Of independent ratios, each with its standard error. Those that are 0 or undefined are left out."""
    ratio, error = np.reshape([pair for pair in ratios if pair[0] > 0], (-1, 2)).T
    mean = np.exp(np.log(ratio).mean())
    return f"{mean:.3f} ({mean * np.linalg.norm(error / ratio) / len(ratio):.3f}) over {len(ratio)} cases"


@dataclass(frozen=True)
class Benchmark:
    """One table of the manual.

    Attributes:
        replicate: Measures the library, on one case and seed.
        peers: Measures other learners on the same draw. Their results are kept apart, since they outlast
            a change to the library.
        quiet: Whether it reads the clock, and so must have the machine to itself.
    """

    name: str
    replicate: Replicate
    cases: Sequence[str]
    replications: int
    report: Callable[[pd.DataFrame], None] = summarise
    first_seed: int = FIRST_SEED
    peers: Replicate | None = None
    quiet: bool = False

    @property
    def keys(self) -> list[tuple[str, int]]:
        seeds = range(self.first_seed, self.first_seed + self.replications)
        return [(case, seed) for seed in seeds for case in self.cases]

    def logs(self, folder: Path) -> dict[Path, Replicate]:
        own = {folder / f"{self.name}.jsonl": self.replicate}
        return own | ({folder / f"{self.name}-peers.jsonl": self.peers} if self.peers else {})

    def results(self, folder: Path) -> pd.DataFrame:
        """A row for each case and seed that has been measured."""
        own, *others = map(_read, self.logs(folder))
        peers = others[0] if others else {}
        return pd.DataFrame([own[key] | peers.get(key, {}) for key in self.keys if key in own])


class Job(NamedTuple):
    benchmark: Benchmark
    log: Path
    replicate: Replicate
    key: tuple[str, int]


def run(
    benchmarks: Sequence[Benchmark], folder: Path, workers: int, library: Path = ROOT, peers: bool = True
) -> None:
    """Compute what ``folder`` lacks, in order, and report each benchmark as it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    jobs = []
    for benchmark in benchmarks:
        for log, replicate in list(benchmark.logs(folder).items())[: 2 if peers else 1]:
            done = _read(log)
            jobs += [Job(benchmark, log, replicate, key) for key in benchmark.keys if key not in done]
    left = {one.name: sum(job.benchmark is one for job in jobs) for one in benchmarks}
    for benchmark in benchmarks:
        if not left[benchmark.name]:
            report(benchmark, folder)
    failures = 0
    for job, outcome in _outcomes(jobs, workers, library):
        try:
            row = outcome()
        except Exception:  # a long queue should outlive one broken benchmark
            print(f"{job.benchmark.name} failed on {job.key}:\n{traceback.format_exc()}", file=sys.stderr)
            failures += 1
            continue
        with job.log.open("a") as file:
            file.write("\n" + json.dumps(row))  # the break comes first, in case a kill left half a line
        left[job.benchmark.name] -= 1
        if not left[job.benchmark.name]:
            report(job.benchmark, folder)
    if failures:
        raise SystemExit(f"{failures} replications failed, so their benchmarks were not reported.")


def report(benchmark: Benchmark, folder: Path) -> None:
    frame = benchmark.results(folder)
    print(f"\n{benchmark.name}: {len(frame)} of {len(benchmark.keys)} replications")
    if len(frame):
        benchmark.report(frame)
    sys.stdout.flush()


def options(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cases", nargs="+", help="in place of the benchmark's own")
    parser.add_argument("--replications", type=int)
    parser.add_argument("--first-seed", type=int, help="below 1000 when you are tuning")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="processes, of one thread each")
    parser.add_argument("--results", type=Path, default=RESULTS, help="empty it after changing the library")
    return parser


def configured(benchmark: Benchmark, args: argparse.Namespace) -> Benchmark:
    given = {name: getattr(args, name) for name in ("cases", "replications", "first_seed")}
    return replace(benchmark, **{name: value for name, value in given.items() if value is not None})


def main(name: str, replicate: Replicate, cases: Sequence[str], replications: int) -> pd.DataFrame:
    """Run one benchmark as its own command line asks, and return its rows."""
    args = options(f"The {name} benchmark. Run it again to resume.").parse_args()
    benchmark = configured(Benchmark(name, replicate, cases, replications), args)
    run([benchmark], args.results, args.workers)
    return benchmark.results(args.results)


def release(commit: str) -> Path:
    """A folder that holds the odrl_torch of a commit, and nothing else."""
    folder = RESULTS / "releases" / commit
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "odrl_torch"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def processes(count: int, library: Path = ROOT, one_thread: bool = True) -> ProcessPoolExecutor:
    """New processes, which import the odrl_torch in ``library``."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _prepare, (library, one_thread))


def _prepare(library: Path, one_thread: bool) -> None:
    sys.path.insert(0, str(library))
    if not Path(found := find_spec("odrl_torch").origin).is_relative_to(library / "odrl_torch"):
        raise RuntimeError(f"This process should measure the library in {library}, but has loaded {found}.")
    if one_thread:
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # for the libraries that are yet to load
        threadpool_limits(1)
    warnings.simplefilter("ignore")


def _read(log: Path) -> dict[tuple[str, int], dict]:
    lines = log.read_text().splitlines() if log.exists() else []
    rows = [json.loads(line) for line in lines if line.endswith("}")]
    return {(row["case"], row["seed"]): row for row in rows}


def _outcomes(jobs: list[Job], workers: int, library: Path) -> Iterator[tuple[Job, Callable[[], dict]]]:
    """The quiet jobs run first, in this process. So do all the others if there are no workers."""
    for job in jobs:
        if job.benchmark.quiet or not workers:
            yield job, partial(_measure, job.replicate, *job.key)
    if workers:
        pool = processes(workers, library)
        try:
            shared = [job for job in jobs if not job.benchmark.quiet]
            futures = {pool.submit(_measure, job.replicate, *job.key): job for job in shared}
            for future in as_completed(futures):
                yield futures[future], future.result
        finally:
            pool.shutdown(cancel_futures=True)


def _measure(replicate: Replicate, case: str, seed: int) -> dict:
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # overlap warnings are expected, hundreds of times
        measures = replicate(case, seed)
    return {"case": case, "seed": seed, **{name: float(value) for name, value in measures.items()}}
