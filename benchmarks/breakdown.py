"""Where the processor time of a default fit goes, on one thread: a tree of the library's functions.

With ``--device`` the fit also runs on the simulated GPU of the tests, which needs Linux and g++. The tree is
then of the work that stays on the CPU: the gaps of over a millisecond between the device's operations. The
shorter gaps, in which Python only issues those operations, are added up apart.
"""

import argparse
import signal
import time
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from types import FrameType

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import odrl_torch
from benchmarks.problems import wide
from benchmarks.runner import FIRST_SEED
from odrl_torch.datasets import Simulation
from tests.gpu import simulated

COLUMNS = 30
INTERVAL = 0.005  # seconds between looks at the stack
PACKAGE = f"{Path(odrl_torch.__file__).parent}/"
Calls = tuple[str, ...]


def profile(work: Callable[[], object], clock: Callable[[], float]) -> Counter[Calls]:
    """The seconds of ``clock`` that pass within each chain of the library's functions."""
    seconds, last = Counter(), clock()

    def note(_: int, frame: FrameType | None) -> None:
        nonlocal last
        passed, calls = clock() - last, []
        while frame is not None:
            if frame.f_code.co_filename.startswith(PACKAGE):
                calls.insert(0, f"{frame.f_code.co_filename.removeprefix(PACKAGE)}: {frame.f_code.co_name}")
            frame = frame.f_back
        for depth in range(len(calls) + 1):
            seconds[tuple(calls[:depth])] += passed
        last = clock()

    signal.signal(signal.SIGPROF, note)
    signal.setitimer(signal.ITIMER_PROF, INTERVAL, INTERVAL)
    work()
    signal.setitimer(signal.ITIMER_PROF, 0)
    return seconds


def print_tree(seconds: Counter[Calls], least: float, parent: Calls = (), indent: str = "") -> None:
    """Leaves out what takes under the share ``least``, and functions that only pass the work on."""
    children = [calls for calls, _ in seconds.most_common() if calls and calls[:-1] == parent]
    for calls in children:
        share = seconds[calls] / seconds[()]
        below = max((spent for other, spent in seconds.items() if other[:-1] == calls), default=0)
        if share < least:
            return
        if below > 0.97 * seconds[calls]:
            print_tree(seconds, least, calls, indent)
        else:
            print(f"{seconds[calls]:7.2f} s {share:4.0%}  {indent}{calls[-1]}")
            print_tree(seconds, least, calls, indent + "  ")


def fit(study: Simulation, accelerator: str) -> None:
    policy = odrl_torch.ODRL(random_state=FIRST_SEED, accelerator=accelerator)
    policy.fit(study.X, study.y, treatment=study.treatment)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=300_000)
    parser.add_argument("--device", action="store_true")
    parser.add_argument("--cpu-seconds", type=float, help="of the fit without a device, to save running it")
    parser.add_argument("--least", type=float, default=0.015, help="the smallest share to print")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    torch.set_num_threads(1)
    device = simulated.install("cuda") if args.device else None
    first, study = (wide(n, np.random.default_rng(FIRST_SEED), COLUMNS) for n in (100, args.rows))

    whole = args.cpu_seconds
    if whole is None:
        fit(first, "cpu")  # imports and first calls are not part of a fit
        seconds = profile(lambda: fit(study, "cpu"), time.process_time)
        whole = seconds[()]
        print(f"A fit of {args.rows:,} rows takes {whole:.2f} s on the CPU.")
        print_tree(seconds, args.least)
    if device:
        fit(first, "cuda")
        start = time.process_time() - device.busy_seconds()
        seconds = profile(lambda: fit(study, "cuda"), device.computing_seconds)
        computing = seconds[()]
        issuing = time.process_time() - device.busy_seconds() - start - computing
        print(
            f"\nBeside a device, the CPU computes for {computing:.2f} s, or {computing / whole:.1%} of that."
        )
        print(f"It issues the device's operations for another {issuing:.2f} s, or {issuing / whole:.1%}.")
        print_tree(seconds, args.least)


if __name__ == "__main__":
    main()
