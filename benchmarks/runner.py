"""Run seeded replications in parallel, keep each as it finishes, and report Monte Carlo errors."""

import argparse
import json
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

Replicate = Callable[[str, int], dict[str, float]]

RESULTS = Path(__file__).parent / "results"
FIRST_SEED = 10_000  # seeds below 1000 are for tuning, and are never reported
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def run(
    name: str,
    replicate: Replicate,
    cases: Sequence[str],
    replications: int,
    workers: int = 1,
    first_seed: int = FIRST_SEED,
    folder: Path = RESULTS,
) -> pd.DataFrame:
    """Return one row for each case and seed, computing only those that ``folder`` does not hold."""
    log = folder / f"{name}.jsonl"
    rows = _read(log)
    wanted = [(case, seed) for seed in range(first_seed, first_seed + replications) for case in cases]
    missing = [key for key in wanted if key not in rows]
    folder.mkdir(parents=True, exist_ok=True)
    for row in _compute(replicate, missing, workers):
        rows[row["case"], row["seed"]] = row
        with log.open("a") as file:
            file.write("\n" + json.dumps(row))  # the break comes first, in case a kill left half a line
    return pd.DataFrame([rows[key] for key in wanted])


def summarise(frame: pd.DataFrame) -> None:
    """Print each measure's mean by case, with its Monte Carlo standard error in brackets."""
    by_case = frame.drop(columns="seed").astype({"case": str}).groupby("case", sort=False)
    means, errors = by_case.mean(), by_case.sem()
    cells = means.map("{:.4f}".format) + errors.map(" ({:.4f})".format)
    cells = cells.where(means.notna(), "").assign(replications=by_case.size())
    print((cells.T if cells.shape[1] > cells.shape[0] else cells).to_string())


def main(name: str, replicate: Replicate, cases: Sequence[str], default_replications: int) -> pd.DataFrame:
    """Run and summarise a benchmark as its command line asks."""
    parser = argparse.ArgumentParser(description=f"The {name} benchmark. Run it again to resume.")
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--replications", type=int, default=default_replications)
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="processes, of one thread each")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--results", type=Path, default=RESULTS, help="empty it after changing the library")
    args = parser.parse_args()
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # read by the workers as they start
    frame = run(name, replicate, args.cases, args.replications, args.workers, args.first_seed, args.results)
    summarise(frame)
    return frame


def _read(log: Path) -> dict[tuple[str, int], dict]:
    lines = log.read_text().splitlines() if log.exists() else []
    rows = [json.loads(line) for line in lines if line.endswith("}")]
    return {(row["case"], row["seed"]): row for row in rows}


def _compute(replicate: Replicate, keys: list[tuple[str, int]], workers: int) -> Iterable[dict]:
    """With no workers, the replications run in this process."""
    if workers == 0 or not keys:
        yield from map(partial(_one, replicate), keys)
        return
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        yield from pool.imap_unordered(partial(_one, replicate), keys)


def _one(replicate: Replicate, key: tuple[str, int]) -> dict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # overlap warnings are expected, hundreds of times
        measures = replicate(*key)
    return {"case": key[0], "seed": key[1], **{name: float(value) for name, value in measures.items()}}
