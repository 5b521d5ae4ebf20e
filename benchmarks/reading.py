"""Reading a CSV, beside ``pandas.read_csv``: python -m benchmarks.reading"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from odrl_torch.tables.table import TableFile

SEED = 10_000
COLUMNS = 32


def tables(n_rows: int) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(SEED)
    numbers = pd.DataFrame(rng.normal(size=(n_rows, COLUMNS))).add_prefix("x")
    mixed = numbers.round(3).mask(rng.random(numbers.shape) < 0.02)
    for name in mixed.columns[:4]:
        mixed[name] = rng.choice(["north", "south", "east", "Paris, FR"], n_rows)
    for name in mixed.columns[4:12]:
        mixed[name] = rng.integers(0, 120, n_rows)
    untidy = mixed.replace("east", "far\neast")
    untidy.iloc[::1000] = np.nan
    clean = {"17 digits": numbers, "4 decimals": numbers.round(4), "labels, counts, 2% missing": mixed}
    return clean | {"the same, with empty rows and line breaks in cells": untidy}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=300_000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    print("| Cells | pandas, CPU s | TableFile, CPU s | Ratio, CPU | Ratio, wall |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for title, table in tables(args.rows).items():
            # Writing is far slower than reading, so a tenth of the rows is written ten times.
            header, _, body = table.iloc[: args.rows // 10].to_csv(index=False).partition("\n")
            path.write_text(header + "\n" + 10 * body)
            names = list(table)
            readers = (lambda: pd.read_csv(path), lambda names=names: TableFile(path, names).read(names))
            seconds = np.empty((args.repeats, 2, 2))
            for repeat, k in np.ndindex(args.repeats, 2):
                start = np.array([time.process_time(), time.perf_counter()])
                readers[k]()
                seconds[repeat, k] = [time.process_time(), time.perf_counter()] - start
            theirs, ours = seconds.min(axis=0)
            cpu, wall = ours / theirs
            print(f"| {title} | {theirs[0]:.2f} | {ours[0]:.2f} | {cpu:.2f} | {wall:.2f} |")


if __name__ == "__main__":
    main()
