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

from threadpoolctl import threadpool_limits

import odrl_torch
from benchmarks import runner
from benchmarks.runner import FIRST_SEED, Benchmark, Measures
from benchmarks.workloads import fitted, long_study

INTERVAL = 0.005  # seconds between looks at the stack
PACKAGE = f"{Path(odrl_torch.__file__).parent}/"
LEAST = 0.015  # the smallest share of the time that is printed
# Time counts towards the innermost of these folders that is on the stack.
FOLDERS = {
    "nuisance/": "nuisances",
    "effects/": "effect model",
    "policy/effects": "effect model",
    "rules/": "rule",
}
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


def print_tree(seconds: Counter[Calls], parent: Calls = (), indent: str = "") -> None:
    """Leaves out what takes little time, and functions that only pass the work on."""
    children = [calls for calls, _ in seconds.most_common() if calls and calls[:-1] == parent]
    for calls in children:
        share = seconds[calls] / seconds[()]
        below = max((spent for other, spent in seconds.items() if other[:-1] == calls), default=0)
        if share < LEAST:
            return
        if below > 0.97 * seconds[calls]:
            print_tree(seconds, calls, indent)
        else:
            print(f"{seconds[calls]:7.2f} s {share:4.0%}  {indent}{calls[-1]}")
            print_tree(seconds, calls, indent + "  ")


def on_cpu(rows: int, seed: int) -> Counter[Calls]:
    study = long_study(rows, seed)
    fitted(long_study(100, seed), seed)  # imports and first calls are not part of a fit
    seconds = profile(lambda: fitted(study, seed), time.process_time)
    print(f"\nA fit of {rows:,} rows takes {seconds[()]:.2f} s on the CPU.")
    print_tree(seconds)
    return seconds


def on_device(rows: int, seed: int, whole: float | None = None) -> Measures:
    """It needs a process that has not loaded Lightning. ``whole`` is the time of a fit on the CPU."""
    from tests.gpu import simulated

    device, study = simulated.install("cuda"), long_study(rows, seed)
    whole = whole or on_cpu(rows, seed)[()]
    fitted(long_study(100, seed), seed, accelerator="cuda")
    start = time.process_time() - device.busy_seconds()
    seconds = profile(lambda: fitted(study, seed, accelerator="cuda"), device.computing_seconds)
    computing = seconds[()]
    issuing = time.process_time() - device.busy_seconds() - start - computing
    print(f"\nBeside a device, the CPU computes for {computing:.2f} s, or {computing / whole:.1%} of that.")
    print(f"It issues the device's operations for another {issuing:.2f} s, or {issuing / whole:.1%}.")
    print_tree(seconds)
    return {"seconds on the CPU": whole, "computing": computing / whole, "issuing": issuing / whole}


def parts(rows: str, seed: int) -> Measures:
    seconds, shares = on_cpu(int(rows), seed), Counter()
    for calls, spent in seconds.items():
        own = spent - sum(inner for other, inner in seconds.items() if other and other[:-1] == calls)
        found = [part for call in calls for folder, part in FOLDERS.items() if call.startswith(folder)]
        shares[found[-1] if found else "the rest"] += own / seconds[()]
    return {"processor": seconds[()], **shares}


def device_share(rows: str, seed: int) -> Measures:
    with runner.processes(1) as pool:
        return pool.submit(on_device, int(rows), seed).result()


PARTS = Benchmark("breakdown", parts, ["1000", "500000"], 1)
DEVICE = Benchmark("device", device_share, ["300000"], 1)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=300_000)
    parser.add_argument("--device", action="store_true")
    parser.add_argument("--cpu-seconds", type=float, help="of the fit without a device, to save running it")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        if args.device:
            on_device(args.rows, FIRST_SEED, args.cpu_seconds)
        else:
            on_cpu(args.rows, FIRST_SEED)
