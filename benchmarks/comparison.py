"""The default beside the best of its peers, on random problems or on the fixed ones.

``unseen`` draws a new problem for each seed, and reports by family. ``small`` and ``large`` take the fixed
problems, on which the defaults were developed. Both need ODRL_DATA_DIR, for the real covariates.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import accuracy, peers, runner
from benchmarks.problems import FURTHER, LARGE
from benchmarks.random_problems import FAMILIES, FIRST_UNSEEN

TABLES = {"unseen": (FAMILIES, 12), "small": (FURTHER, 8), "large": (LARGE, 3)}  # problems and replications
NO_RATIO = ["one_arm"]  # treating everyone has no regret there, so a ratio would be 0 / 0


def compare(ours: pd.DataFrame, theirs: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Each learner's mean, and ours over the best peer's with a standard error that is paired by draw."""
    rows = {}
    for problem, draws in ours.groupby("case", sort=False):
        own = draws.set_index("seed")[measure]
        by_peer = {peer: theirs[theirs.case == f"{peer}:{problem}"] for peer in peers.PEERS}
        others = pd.DataFrame({peer: found.set_index("seed")[measure] for peer, found in by_peer.items()})
        best = others[others.mean().idxmin()]
        ratio = own.mean() / (best.mean() or np.nan)
        error = (own - ratio * best).sem() / (best.mean() or np.nan)
        rows[problem] = {"ours": own.mean(), **others.mean(), "ratio": ratio, "error": error}
    return pd.DataFrame(rows).T


def intervals(draws: pd.DataFrame) -> pd.DataFrame:
    """By case, the share of true effects that 95% intervals hold, and their width over the error."""
    means = draws.dropna(subset="coverage").groupby("case", sort=False).mean()
    return pd.DataFrame({"coverage": means.coverage, "width over rmse": means.width / means.rmse})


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
    options = {"replications": replications, "workers": args.workers, "folder": args.results}
    options["first_seed"] = FIRST_UNSEEN if args.table == "unseen" else runner.FIRST_SEED
    ours = runner.run("accuracy", accuracy.replicate, problems, **options)
    theirs = runner.run("peers", peers.replicate, cases, **options)
    for measure in ("regret", "rmse"):
        table = compare(ours, theirs, measure)
        ratios = table.ratio.drop(NO_RATIO, errors="ignore") if measure == "regret" else table.ratio
        print(f"\n{measure}\n{table.to_string(float_format='{:.5f}'.format)}")
        print(f"Geometric mean of the ratios: {np.exp(np.log(ratios).mean()):.2f}")
    print(f"\n{intervals(pd.concat([ours, theirs])).to_string(float_format='{:.2f}'.format)}")


if __name__ == "__main__":
    main()
