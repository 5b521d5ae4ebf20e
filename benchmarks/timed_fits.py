"""Time default fits with whichever odrl_torch is on the path. ``benchmarks.speed`` runs this as a script."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from odrl_torch import ODRL


def timed_fit(path: Path) -> dict[str, float]:
    """Seconds by the clock and of the processor, and the regret, on the study in one file."""
    x, y, treatment, new, effect = np.load(path).values()
    wall, processor = time.perf_counter(), time.process_time()
    policy = ODRL(random_state=0, accelerator="cpu").fit(x, y, treatment=treatment)
    times = {"wall": time.perf_counter() - wall, "processor": time.process_time() - processor}
    return times | {"regret": float(np.mean(np.abs(effect) * ((policy.predict(new) > 0) != (effect >= 0))))}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(timed_fit(Path(line.strip()))), flush=True)
