"""The default fit beside the best of four peers (the benchmarks extra) on each further problem."""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import accuracy, peers, runner
from benchmarks.problems import FURTHER, LARGE

TABLES = {"small": (FURTHER, 8), "large": (LARGE, 3)}  # the problems, and the replications of each
NO_RATIO = "one_arm"  # treating everyone has no regret there, so a ratio would be 0 / 0


def compare(ours: pd.DataFrame, theirs: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Each learner's mean, and ours over the best peer's with a standard error that is paired by draw."""
    rows = {}
    for problem, draws in ours.groupby("case", sort=False):
        own = draws.set_index("seed")[measure]
        others = pd.DataFrame(
            {
                peer: theirs[theirs.case == f"{peer}:{problem}"].set_index("seed")[measure]
                for peer in peers.PEERS
            }
        )
        best = others[others.mean().idxmin()]
        ratio = own.mean() / (best.mean() or np.nan)
        error = (own - ratio * best).sem() / (best.mean() or np.nan)
        rows[problem] = {"ours": own.mean(), **others.mean(), "ratio": ratio, "error": error}
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="processes, of one thread each")
    parser.add_argument(
        "--results", type=Path, default=runner.RESULTS, help="keeps the peers apart from ours"
    )
    args = parser.parse_args()
    os.environ.update(dict.fromkeys(runner.THREAD_VARIABLES, "1"))
    problems, replications = TABLES[args.table]
    cases = [f"{peer}:{problem}" for problem in problems for peer in peers.PEERS]
    ours = runner.run(
        "accuracy", accuracy.replicate, problems, replications, args.workers, folder=args.results
    )
    theirs = runner.run("peers", peers.replicate, cases, replications, args.workers, folder=args.results)
    for measure in ("regret", "rmse"):
        table = compare(ours, theirs, measure)
        ratios = table.ratio.drop(NO_RATIO, errors="ignore") if measure == "regret" else table.ratio
        print(f"\n{measure}\n{table.to_string(float_format='{:.5f}'.format)}")
        print(f"Geometric mean of the ratios: {np.exp(np.log(ratios).mean()):.2f}")


if __name__ == "__main__":
    main()
