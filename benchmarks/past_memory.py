"""The default fit on a table on disk: its private memory, time and regret, beside a tenth of the rows.

    python -m benchmarks.past_memory                    # 20,000,000 x 50; Linux, and 10 GB of disk
    python -m benchmarks.past_memory --rows 2000000 --cases parquet memmap memory

The rows are sorted by arm. Each case runs in a process of its own, whose RssAnon is read 50 times a second.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

SEED = 10_000
COLUMNS = 50
NAMES = [f"x{j}" for j in range(COLUMNS)]
TEST_ROWS = 100_000
CASES = ("parquet/10", "memory/10", "parquet", "evaluate", "memmap", "memory")


def effect(x: np.ndarray) -> np.ndarray:
    return x[:, 0] * x[:, 1] + np.sin(2 * x[:, 2]) + 0.5 * x[:, 3]


def parts(n_rows: int) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Covariates, outcomes and their arm, with the controls first.

    Half are treated, and they have a higher x0 and x4, so that the propensity is logistic in those.
    """
    rng, step = np.random.default_rng([SEED, n_rows]), min(n_rows // 2, 200_000)
    for start in range(0, n_rows, step):
        arm = int(start >= n_rows // 2)
        x = rng.standard_normal((min(step, n_rows - start), COLUMNS), np.float32)
        x[:, [0, 4]] += 0.5 * arm - 0.25
        yield x, x[:, 0] + np.abs(x[:, 4]) + arm * effect(x) + rng.standard_normal(len(x), np.float32), arm


def write_parquet(path: Path, n_rows: int) -> None:
    path.mkdir()
    for k, (x, y, arm) in enumerate(parts(n_rows)):
        table = pd.DataFrame(x, columns=NAMES).assign(y=y, arm=("control", "drug")[arm])
        table.to_parquet(path / f"{k:05}.parquet", use_dictionary=["arm"], compression=None)


def write_arrays(path: Path, n_rows: int) -> None:
    path.mkdir()
    X, rest = np.lib.format.open_memmap(path / "X.npy", "w+", np.float32, (n_rows, COLUMNS)), []
    for x, y, arm in parts(n_rows):
        start = sum(map(len, rest))
        X[start : start + len(x)] = x
        rest.append(np.column_stack([y, np.full_like(y, arm)]))
    np.save(path / "rest.npy", np.concatenate(rest))


def fit_arrays(path: Path, model: Path, mapped: bool) -> None:
    from odrl_torch import ODRL

    X, (y, arm) = np.load(path / "X.npy", mmap_mode="r" if mapped else None), np.load(path / "rest.npy").T
    ODRL(random_state=SEED).fit(X, y, treatment=arm.astype(np.int8)).save(model)


def watch(*arguments: object) -> tuple[float, float, float]:
    """A Python command's peak private memory in GB, and its wall and CPU seconds."""
    start, peak = time.perf_counter(), 0
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            found = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak = max(peak, int(found[1]) if found else 0)
            time.sleep(0.02)
    if ended[1]:
        raise SystemExit(f"{arguments} failed.")
    return peak * 1024 / 1e9, time.perf_counter() - start, ended[2].ru_utime + ended[2].ru_stime


def regret(model: Path) -> float:
    from odrl_torch import ODRL

    rng = np.random.default_rng(SEED + 1)
    x = rng.standard_normal((TEST_ROWS, COLUMNS), np.float32)
    x[:, [0, 4]] += rng.choice([-0.25, 0.25], (TEST_ROWS, 1))
    treated = ODRL.load(model).decision_function(pd.DataFrame(x, columns=NAMES)) >= 0
    return float(np.mean(np.abs(effect(x)) * (treated != (effect(x) > 0))))


def run_case(case: str, n_rows: int, folder: Path) -> str:
    way, tenth = case.removesuffix("/10"), case.endswith("/10")
    n_rows //= 10 if tenth else 1
    on_command_line = way in ("parquet", "evaluate")
    data = folder / f"{'parquet' if on_command_line else 'arrays'}-{n_rows}"
    if not data.exists():
        (write_parquet if on_command_line else write_arrays)(data, n_rows)
    out = folder / f"run-{case.replace('/', '-')}"
    if way == "parquet":
        flags = ("--treatment", "arm", "--outcome", "y", "--seed", SEED, "--quiet", "--out", out)
        spent, model = watch("-m", "odrl_torch.cli", "fit", data, *flags), out
    elif way == "evaluate":  # the rule of a tenth as many rows, on the whole table
        spent, model = watch("-m", "odrl_torch.cli", "evaluate", folder / "run-parquet-10", data), None
    else:
        spent, model = watch("-m", "benchmarks.past_memory", "--child", way, data, out), out
    memory, wall, cpu = spent
    lost = "" if model is None else f"{regret(model):.5f}"
    return f"| {way} | {n_rows:,} | {memory:.2f} | {wall:.0f} | {cpu:.0f} | {lost} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, help="evaluate needs parquet/10")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        fit_arrays(Path(args.child[1]), Path(args.child[2]), args.child[0] == "memmap")
        return
    print("| Way in | Rows | Private memory, GB | Wall, s | CPU, s | Regret |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for case in args.cases:
            print(run_case(case, args.rows, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
