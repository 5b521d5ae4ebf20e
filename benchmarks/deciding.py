"""How quickly a fitted default policy decides, as ratios within one run. Run it on a quiet machine.

``python -m benchmarks.deciding --release FOLDER`` compares with the odrl_torch in that folder. Each library
fits its own policy to the same rows.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parents[1]
REPEATS = 5
FIT_AND_TIME_ONE_ROW = """
import timeit
from odrl_torch import ODRL
from odrl_torch.datasets import simulate

study = simulate(1, 1000, random_state=10_000)
policy = ODRL(random_state=0).fit(study.X, study.y, treatment=study.treatment)
policy.save("model", overwrite=True)
study.X.to_csv("rows.csv", index=False)
row = study.X.iloc[[0]]
print(min(timeit.repeat(lambda: policy.predict(row), number=100, repeat=5)) / 100)
"""


def python(library: Path, folder: str, *arguments: str) -> tuple[float, str]:
    """The seconds that a new process takes, and what it prints."""
    environment, start = os.environ | {"PYTHONPATH": str(library.resolve())}, time.perf_counter()
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True)
    return time.perf_counter() - start, done.stdout


def measure(library: Path) -> tuple[float, float, float]:
    """Seconds for one row in Python, for ``odrl predict`` on 1,000 rows, and for ``import pandas``."""
    with tempfile.TemporaryDirectory() as folder:
        one_row = float(python(library, folder, "-c", FIT_AND_TIME_ONE_ROW)[1])
        commands = ("-m", "odrl_torch.cli", "predict", "model", "rows.csv"), ("-c", "import pandas")
        turns = [[python(library, folder, *command)[0] for command in commands] for _ in range(REPEATS)]
    predict, pandas = map(statistics.median, zip(*turns, strict=True))
    return one_row, predict, pandas


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, required=True, help="a folder that holds odrl_torch/")
    ours, theirs = measure(HERE), measure(parser.parse_args().release)
    print(f"One row: {1e3 * ours[0]:.3f} ms against {1e3 * theirs[0]:.3f} ms, {ours[0] / theirs[0]:.3f}")
    for name, (_, predict, pandas) in {"ours": ours, "the release": theirs}.items():
        print(f"odrl predict, {name}: {predict:.2f} s, {predict / pandas:.2f} times import pandas")
