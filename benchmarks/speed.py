"""Time and memory beside the release and grf, as ratios within one run. The memory figures need Linux."""

import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import wait
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from benchmarks import peers, problems, runner, workloads
from benchmarks.runner import Benchmark, Measures
from benchmarks.workloads import timed
from odrl_torch.tables.table import TableFile

RELEASE = "590fac9"
LIBRARIES = ("ours", "release")
GROWTH_ROWS, CSV_ROWS, START_UPS = 20_000, 100_000, 7


def library(name: str) -> Path:
    return runner.ROOT if name == "ours" else runner.release(RELEASE)


class Process:
    """A process with one of the libraries, whose memory is read 50 times a second while it works."""

    def __init__(self, name: str = "ours", one_thread: bool = False) -> None:
        self._pool = runner.processes(1, library(name), one_thread)
        self._status = Path(f"/proc/{self._pool.submit(os.getpid).result()}/status")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()

    def memory(self) -> np.ndarray:
        """In GB: the private memory, and all that is resident, which takes in the pages of mapped files."""
        status = self._status.read_text()
        return (
            np.array([int(re.search(rf"{key}:\s*(\d+)", status)[1]) for key in ("RssAnon", "VmRSS")])
            * 1024e-9
        )

    def run(self, work: Callable[..., Measures], *arguments: object) -> Measures:
        future, peak = self._pool.submit(work, *arguments), self.memory()
        while not wait([future], timeout=0.02).done:
            peak = np.maximum(peak, self.memory())
        return future.result() | {"private GB": peak[0], "resident GB": peak[1]}


@cache
def warm(name: str) -> Process:
    """One that has made a first fit, and is kept for all the timings that need no figure of memory."""
    process = Process(name)
    process.run(workloads.warm_up)
    return process


def side_by_side(measure: Callable[[str], Measures], *kept: str) -> Measures:
    """The libraries take turns."""
    ours, theirs = map(measure, LIBRARIES)
    measures = {}
    for key in kept:
        measures |= {key: ours[key], f"{key}, release": theirs[key], f"{key}, ratio": ours[key] / theirs[key]}
    return measures


def small_fit(case: str, seed: int) -> Measures:
    measures = side_by_side(lambda name: warm(name).run(workloads.small_fit, case, seed), "seconds")
    if shutil.which("Rscript"):
        theirs = peers.grf_seconds(problems.draw(case, seed), seed)
        measures |= {"seconds, grf": theirs, "over grf": measures["seconds"] / theirs}
    return measures


def long_fit(rows: str, seed: int) -> Measures:
    return side_by_side(lambda name: warm(name).run(workloads.long_fit, int(rows), seed), "seconds", "regret")


def refits(case: str, seed: int) -> Measures:
    measures = warm("ours").run(workloads.refits, case, seed)
    return {name: value for name, value in measures.items() if not name.endswith("GB")}


def evaluation(rows: str, seed: int) -> Measures:
    def measure(name: str) -> Measures:
        with Process(name) as process:
            process.run(workloads.warm_up, True)
            return process.run(workloads.evaluation, int(rows), seed)

    return side_by_side(measure, "seconds", "private GB", "resident GB")


def evaluation_from_disk(rows: str, seed: int) -> Measures:
    """``odrl evaluate``, which leaves a table on disk once it would take 256 MiB."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for k, (part, size) in enumerate(
            {"study": workloads.SMALL_FIT, "first": 500, "new": int(rows)}.items()
        ):
            workloads.write_parquet(folder / part, size, seed + k * runner.FRESH)

        def measure(name: str) -> Measures:
            flags = ("--treatment", "arm", "--outcome", "y", "--seed", seed, "--out", folder / name)
            with Process(name) as process:
                process.run(workloads.command, "fit", folder / "study", *flags)
                evaluate = (workloads.command, "evaluate", folder / name)
                process.run(*evaluate, folder / "first", "--out", folder / f"{name}-first")  # to warm up
                return process.run(*evaluate, folder / "new", "--out", folder / f"{name}-new")

        return side_by_side(measure, "seconds", "private GB")


def deciding(_: str, seed: int) -> Measures:
    def measure(name: str) -> Measures:
        with tempfile.TemporaryDirectory() as folder:

            def predict(*flags: str) -> str:
                command = [sys.executable, *flags, "-m", "odrl_torch.cli", "predict", "model", "rows.csv"]
                settings = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(library(name))}}
                return subprocess.run(command, **settings, capture_output=True, text=True, check=True).stderr

            measures = warm(name).run(workloads.one_row, Path(folder), seed)
            if re.search(r"\| +torch$", predict("-X", "importtime"), re.MULTILINE):
                raise AssertionError(f"odrl predict imported torch, in {library(name)}.")
            seconds = [timed(predict)[1]["seconds"] for _ in range(START_UPS)]
        return measures | {"odrl predict, seconds": statistics.median(seconds)}

    return side_by_side(measure, "one row, ms", "odrl predict, seconds")


def reading(case: str, seed: int) -> Measures:
    """Processor time over that of ``pandas.read_csv``, each the least of three readings of 32 columns."""
    rng, rows = np.random.default_rng(seed), CSV_ROWS // 10
    table = pd.DataFrame(rng.normal(size=(rows, 32))).add_prefix("x").round(4)
    if case != "numbers":
        table = table.round(3).mask(rng.random(table.shape) < 0.02)
        labels = ["north", "south", "Paris, FR", "far\neast" if case == "untidy" else "east"]
        table[table.columns[:4]] = rng.choice(labels, (rows, 4))
        table[table.columns[4:12]] = rng.integers(0, 120, (rows, 8))
    if case == "untidy":
        table.iloc[::1000] = np.nan
    header, _, body = table.to_csv(index=False).partition("\n")
    with tempfile.TemporaryDirectory() as folder:
        path, names = Path(folder, "table.csv"), list(table)
        path.write_text(header + "\n" + 10 * body)  # writing is far slower than reading
        readers = (lambda: TableFile(path, names).read(names), lambda: pd.read_csv(path))
        ours, theirs = np.min([[timed(read)[1]["processor"] for read in readers] for _ in range(3)], axis=0)
    return {"processor": ours, "over pandas": ours / theirs}


def boundary(rows: str, seed: int) -> Measures:
    with tempfile.TemporaryDirectory() as folder, Process(one_thread=True) as process:
        process.run(workloads.warm_up)
        return process.run(workloads.boundary, Path(folder), int(rows), seed)


def growth(feature: str, seed: int) -> Measures:
    """Processor time, and resident memory above that of a process which has done the same on 300 rows."""
    measures = {}
    with Process(one_thread=True) as process:
        process.run(workloads.feature_work, feature, 300, seed)
        idle = process.memory()[1]
        for rows in (GROWTH_ROWS, 10 * GROWTH_ROWS):
            spent = process.run(workloads.feature_work, feature, rows, seed)
            measures |= {f"processor, {rows}": spent["processor"], f"GB, {rows}": spent["resident GB"] - idle}
    return measures


TIMINGS = [
    Benchmark("small-fit", small_fit, problems.PAPER, 3, quiet=True),
    Benchmark("refits", refits, problems.PAPER, 2, quiet=True),
    Benchmark("deciding", deciding, ["dgp1"], 2, quiet=True),
    Benchmark("long-fit", long_fit, ["500000"], 2, quiet=True),
    Benchmark("evaluating", evaluation, ["500000"], 1, quiet=True),
    Benchmark("evaluating-from-disk", evaluation_from_disk, ["1500000"], 1, quiet=True),
    Benchmark("reading", reading, ["numbers", "mixed", "untidy"], 1, quiet=True),
]
BOUNDARY = Benchmark("boundary", boundary, ["100000", "1000000", "10000000"], 1)
GROWTH = Benchmark("growth", growth, ["subgroups", "limits", "doses", "competing risks"], 1)
